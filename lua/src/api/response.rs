//! The first lines of the three responses, and replies of the proxy's own.

use std::cell::{Ref, RefMut};

use ringroad_plugins::{Response, Result, Transaction};

use super::fields::Message;
use super::request::{version_of, version_text};
use super::{Api, Call};

const BODY_TYPE: &str = "text/html";

impl Message {
    pub fn response(self, transaction: &Transaction) -> Option<Ref<'_, Response>> {
        match self {
            Self::ServerResponse => transaction.server_response(),
            Self::CachedResponse => transaction.cached_response(),
            _ => transaction.response(),
        }
    }

    pub fn response_mut(self, transaction: &Transaction) -> Option<RefMut<'_, Response>> {
        match self {
            Self::ServerResponse => transaction.server_response_mut(),
            Self::CachedResponse => None,
            _ => transaction.response_mut(),
        }
    }

    pub fn change_response(self, call: &Call<'_>, change: impl FnOnce(&mut Response) -> Result<()>) -> Result<()> {
        self.response_mut(call.transaction()?).map_or_else(|| self.ignore_change(call), |mut it| change(&mut it))
    }
}

pub(super) fn define(api: &mut Api) {
    for message in [Message::ServerResponse, Message::CachedResponse, Message::ClientResponse] {
        let owner = message.name();
        api.define(format!("{owner}.get_status"), move |call| {
            Ok(message.response(call.transaction()?).map(|it| it.status()))
        });
        api.define(format!("{owner}.get_version"), move |call| {
            Ok(message.response(call.transaction()?).map(|it| version_text(it.version)))
        });
        if message == Message::CachedResponse {
            continue;
        }
        api.define(format!("{owner}.set_status"), move |call| {
            message.change_response(call, |response| status(call).map(|status| response.set_status(status)))
        });
        api.define(format!("{owner}.set_version"), move |call| {
            message.change_response(call, |response| version_of(&call.bytes(1)?).map(|it| response.version = it))
        });
    }
    api.define("server_response.get_maxage", |call| {
        Ok(call
            .transaction()?
            .server_response()
            .map(|it| seconds(&it, "s-maxage").or(seconds(&it, "max-age")).unwrap_or(-1)))
    });
    api.define("client_response.set_error_resp", |call| {
        Message::ClientResponse.change_response(call, |response| {
            response.set_status(status(call)?);
            let body =
                call.optional_bytes(2)?.map_or_else(|| [response.reason(), b"\n"].concat(), |body| body.to_vec());
            call.transaction().map(|transaction| transaction.set_error_body(BODY_TYPE, body))
        })
    });
    api.define("http.set_resp", |call| {
        let (transaction, body) = (call.transaction()?, call.optional_bytes(2)?);
        transaction.set_status(status(call)?);
        body.into_iter().for_each(|body| transaction.set_error_body(BODY_TYPE, body.to_vec()));
        Ok(())
    });
    api.define("http.set_retstatus", |call| {
        call.transaction()?.set_status(status(call)?);
        Ok(())
    });
    api.define("http.set_retbody", |call| {
        call.transaction()?.set_error_body(BODY_TYPE, call.bytes(1)?.to_vec());
        Ok(())
    });
}

fn status(call: &Call<'_>) -> Result<u16> {
    let status = call.integer(1).ok().filter(|status| (200..1000).contains(status));
    Ok(status.ok_or("the status must be a number from 200 to 999")?)
}

fn seconds(response: &Response, directive: &str) -> Option<i64> {
    response.fields.members("Cache-Control").find_map(|member| {
        let (name, value) = str::from_utf8(member).ok()?.split_once('=')?;
        value.trim_matches('"').parse().ok().filter(|_| name.eq_ignore_ascii_case(directive))
    })
}
