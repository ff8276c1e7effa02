//! Messages for the operator.

use ringroad_plugins::{Result, debug, escape_controls, is_debugging};

use super::{Api, Call, Role};
use crate::loaded::Place;

const USUAL_TAG: &str = "ts_lua";

pub(super) fn define(api: &mut Api) {
    api.define("debug", |call| {
        let is_tagged = !call.value(2).is_nil();
        let tag = is_tagged.then(|| call.text(1)).transpose()?;
        let (tag, message) = (tag.as_deref().unwrap_or(USUAL_TAG), 1 + usize::from(is_tagged));
        if call.is_trial() || is_debugging(&*call.records()?, tag) {
            let client = call.transaction().ok().map(|transaction| transaction.connection().client.ip());
            say(call, message, |text| debug(tag, client, text))?;
        }
        Ok(())
    });
    api.define("is_debug_tag_set", |call| {
        let tag = if call.value(1).is_nil() { USUAL_TAG.into() } else { call.text(1)? };
        Ok(is_debugging(&*call.records()?, &tag))
    });
    for name in ["status", "note"] {
        api.define(name, |call| say(call, 1, |text| tracing::info!("{text}")));
    }
    api.define("warning", |call| say(call, 1, |text| tracing::warn!("{text}")));
    api.define("error", |call| say(call, 1, |text| tracing::error!("{text}")));
    api.define("own.printable", |call| {
        let text = call.value(1).as_string().map(|text| text.to_string_lossy()).unwrap_or_default();
        Ok(escape_controls(&text).into_owned())
    });
    // These end Traffic Server. Here they end the script's part in one transaction.
    for name in ["alert", "fatal", "emergency"] {
        api.define::<()>(name, |call| Err(call.text(1)?.into()));
    }
}

/// A message that is not a string is named by its type: a slip in logging should not fail a request.
fn say(call: &Call<'_>, position: usize, write: impl FnOnce(&str)) -> Result<()> {
    let text = call.text(position).unwrap_or_else(|_| match call.value(position).as_boolean() {
        Some(truth) => truth.to_string(),
        None => call.value(position).type_name().into(),
    });
    match call.role() {
        Some(Role::Loading(Place::Trial { last_words, .. })) => _ = last_words.replace(Some(text)),
        _ => write(&text),
    }
    Ok(())
}
