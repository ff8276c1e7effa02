//! The lines that act.

use std::cell::RefMut;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ringroad_plugins::{
    Bytes, Flow, Hook, Mark, Metric, NestedPlugin, Overrides, Record, Request, Response, Result, Timeout, Transaction,
    Url,
};

use super::call::{Call, Control, Controls, Slot};
use super::cookies::{self, Change};
use super::findings::Findings;
use super::urls::{Edit, Part};
use super::variable::Template;
use super::words::{self, Flags};
use crate::syntax::{first_word, header_name, number, switch};

const LARGEST_FETCHED_BYTES: usize = 1 << 20;

/// The beginnings of the names of headers that say who a client is, who may store a response, or what it may do.
const GUARDING_HEADERS: [&str; 13] = [
    "authorization",
    "cache-control",
    "cdn-cache-control",
    "content-security-policy",
    "cookie",
    "forwarded",
    "host",
    "proxy-authorization",
    "strict-transport-security",
    "vary",
    "x-forwarded-",
    "x-frame-options",
    "x-real-ip",
];

pub enum Operator {
    Nothing,
    SetField(String, Template),
    AddField(String, Template),
    RemoveField(String),
    Cookie(Change, String, Template),
    SetStatus(u16),
    SetReason(Template),
    /// With its type.
    SetBody(Template, String),
    SetBodyFromFile(Bytes, String),
    Redirect {
        status: u16,
        location: Template,
        appends_query: bool,
    },
    SetDestination {
        part: Part,
        value: Template,
        appends_query: bool,
    },
    EditDestination(Edit),
    SetKey(Part, Template),
    EditKey(Edit),
    /// Without a segment, it drops those that have been added.
    AddToKey(Option<Template>),
    Override(Overrides),
    SetRecord(String, Template),
    SetTimeout(Timeout, Duration),
    Switch(Control, bool),
    SetControl(String, String),
    SetState(Slot, Template),
    SetClient(Template),
    SetStrategy(Template),
    SetCongestionControl(String),
    MarkClient(Mark),
    Count(Metric),
}

/// An operator that may have to wait.
pub enum WaitingOperator {
    /// With the type that replaces the fetched one's.
    BodyFrom(Template, Option<String>),
    Run(Arc<NestedPlugin>),
}

impl Operator {
    /// Nothing if there is no such operator.
    pub fn parse(words: &[String], flags: Flags, hook: Hook, findings: &mut Findings<'_, '_>) -> Result<Option<Self>> {
        let word = |position: usize| words.get(position).map_or("", String::as_str);
        let (name, first, rest) = (word(0), word(1), words.get(2..).unwrap_or_default().join(" "));
        let (appends_query, all) = (flags.appends_query, words.get(1..).unwrap_or_default().join(" "));
        let field = || header_name(first);
        let slot = name.strip_prefix("set-").and_then(|name| Slot::named(&name.to_ascii_uppercase(), first));
        let removal = || match (Part::named(first)?, &*rest) {
            (Part::Query, names) if !names.is_empty() => Result::<_>::Ok(Edit::Filter {
                names: names.split(',').map(|it| it.trim().into()).collect(),
                keeps: flags.ignores_case,
            }),
            (part, _) => Ok(Edit::Clear(part)),
        };
        let kind = Some(word(2)).filter(|it| words.len() == 3 && it.contains('/') && !it.contains(['<', '%']));
        let mut value = || Template::parse(&rest, findings);
        let operator = match name {
            "no-op" => Self::Nothing,
            "set-header" => Self::SetField(field()?, value()),
            "add-header" => Self::AddField(field()?, value()),
            "rm-header" => Self::RemoveField(field()?),
            "set-cookie" => Self::Cookie(Change::Set, field()?, value()),
            "add-cookie" => Self::Cookie(Change::Add, field()?, value()),
            "rm-cookie" => Self::Cookie(Change::Remove, field()?, value()),
            "set-status" => Self::SetStatus(number(first, 200..=999)?),
            "set-status-reason" => Self::SetReason(Template::parse(&all, findings)),
            "set-body" => Self::SetBody(
                Template::parse(kind.map_or(&all, |_| first), findings),
                kind.unwrap_or("text/html").into(),
            ),
            "set-body-from-file" => {
                let path = Path::new(findings.file).with_file_name("").join(first);
                Self::SetBodyFromFile(
                    findings.setup.read(&path.to_string_lossy())?.into(),
                    kind.unwrap_or("text/html").into(),
                )
            }
            "set-redirect" if rest.is_empty() => return Err("expected set-redirect STATUS URL".into()),
            "set-redirect" => {
                let (location, status) = (value(), number(first, 300..=399));
                findings.warnings.extend(status.as_ref().err().map(|why| format!("302 is sent: {why}")));
                Self::Redirect { status: status.unwrap_or(302), location, appends_query }
            }
            "set-destination" => Self::SetDestination { part: Part::named(first)?, value: value(), appends_query },
            "rm-destination" | "rm-cache-key" if !["PORT", "PATH", "QUERY"].contains(&first) => {
                findings.flaws.push("only PORT, PATH and QUERY can be removed".into());
                Self::Nothing
            }
            "rm-destination" => Self::EditDestination(removal()?),
            "rm-cache-key" => Self::EditKey(removal()?),
            "sort-destination" | "sort-cache-key" if first != "QUERY" => return Err("only QUERY can be sorted".into()),
            "sort-destination" => Self::EditDestination(Edit::SortQuery),
            "sort-cache-key" => Self::EditKey(Edit::SortQuery),
            "set-cache-key" => Self::SetKey(Part::named(first)?, value()),
            "add-cache-key" => Self::AddToKey(Some(Template::parse(&all, findings))),
            "clear-cache-key" => Self::AddToKey(None),
            "set-config" => Self::of_record(first, &rest, findings)?,
            "set-timeout-out" | "timeout-out" => {
                let kinds = [
                    ("active", Timeout::Active),
                    ("inactive", Timeout::NoActivity),
                    ("connect", Timeout::Connect),
                    ("dns", Timeout::Dns),
                ];
                let (_, kind) =
                    kinds.iter().find(|(name, _)| *name == first).ok_or("expected active, inactive, connect or dns")?;
                Self::SetTimeout(*kind, Duration::from_millis(number(&rest, 0..=u32::MAX.into())?))
            }
            "skip-remap" => Self::Switch(Control::SkipRemap, switch(first).unwrap_or(false)),
            "set-debug" => Self::Switch(Control::Debug, true),
            "set-http-cntl" => Self::Switch(Control::named(first)?, switch(&rest)?),
            "set-plugin-cntl" => {
                Controls::default().set(first, &rest).map(|()| Self::SetControl(first.into(), rest.clone()))?
            }
            "set-effective-address" => Self::SetClient(Template::parse(&all, findings)),
            "set-next-hop-strategy" => Self::SetStrategy(Template::parse(&all, findings)),
            "set-cc-alg" => Self::SetCongestionControl(first.into()),
            "set-conn-dscp" => Self::MarkClient(Mark::TypeOfService(number(first, 0..=63)? << 2)),
            "set-conn-mark" => Self::MarkClient(Mark::Firewall(number(first, 0..=u32::MAX)?)),
            "counter" => Self::Count(Metric::named(first)?),
            _ => {
                let Some(slot) = slot.transpose()? else { return Ok(None) };
                let value = value();
                if value.is_fixed() {
                    state_value(slot, &rest)?;
                }
                Self::SetState(slot, value)
            }
        };
        let takes_one = matches!(operator, Self::RemoveField(_) | Self::SetStatus(_) | Self::Count(_));
        if takes_one && !rest.is_empty() {
            let list = if name == "rm-header" { &mut findings.flaws } else { &mut findings.warnings };
            list.push(format!("{name} takes one word; {rest:?} is ignored"));
        }
        if matches!(name, "rm-header" | "rm-cookie") && first.contains(['*', '\'', '|']) {
            findings.flaws.push(format!("{name} takes one exact name, and none is {first:?}"));
        }
        if !operator.acts_at(hook) {
            let list = if Self::is_guard(words) { &mut findings.flaws } else { &mut findings.warnings };
            list.push(format!("{name} has no effect at this hook"));
            return Ok(Some(Self::Nothing));
        }
        Ok(Some(operator))
    }

    /// Whether the operator with these words refuses or routes requests, or protects what they or their responses hold.
    pub fn is_guard(words: &[String]) -> bool {
        let first = words.get(1).map(|word| word.to_ascii_lowercase()).unwrap_or_default();
        match words.first().map_or("", String::as_str) {
            "set-status"
            | "set-redirect"
            | "set-destination"
            | "rm-destination"
            | "rm-header"
            | "rm-cookie"
            | "run-plugin"
            | "set-cache-key"
            | "add-cache-key"
            | "set-effective-address" => true,
            "set-header" | "add-header" => GUARDING_HEADERS.iter().any(|start| first.starts_with(start)),
            "set-config" => first.starts_with("proxy.config.http.cache.") || first.starts_with("proxy.config.ssl."),
            "set-http-cntl" => {
                first == "server_no_store" && words.get(2).is_some_and(|word| switch(word).unwrap_or(true))
            }
            // A guard may test it.
            name => name.starts_with("set-state-") || name.starts_with("set-session-"),
        }
    }

    fn of_record(name: &str, text: &str, findings: &mut Findings<'_, '_>) -> Result<Self> {
        let text = match first_word(text) {
            (kind @ ("INT" | "FLOAT" | "STRING"), value) if !value.is_empty() => {
                findings.warnings.push(format!("{kind} is ignored; Traffic Server would take it for the value"));
                value
            }
            _ => text,
        };
        let (value, mut overrides) = (Template::parse(text, findings), Overrides::default());
        let sample = Record::find(name).filter(|_| !value.is_fixed()).map_or(text, |record| record.default);
        let is_overridable = Record::find(name).is_some_and(|record| record.overridable);
        let added = overrides
            .add(name, sample)
            .or_else(|why| if is_overridable { Err(why) } else { Ok(Some(why.to_string())) });
        Ok(match added? {
            Some(why) if !is_overridable => {
                findings.flaws.push(why);
                Self::Nothing
            }
            Some(why) => {
                findings.warnings.push(why);
                Self::Nothing
            }
            None if value.is_fixed() => Self::Override(overrides),
            None => Self::SetRecord(name.into(), value),
        })
    }

    fn acts_at(&self, hook: Hook) -> bool {
        match self {
            Self::Nothing | Self::Count(_) | Self::SetState(..) | Self::SetControl(..) => true,
            // These are for the logs.
            Self::SetField(name, _) | Self::AddField(name, _) if name.starts_with('@') => true,
            Self::Switch(control, _) => control.acts_at(hook),
            Self::SetKey(..) | Self::EditKey(_) | Self::AddToKey(_) => matches!(hook, Hook::Remap | Hook::PostRemap),
            Self::SetStrategy(_) => hook < Hook::SendRequest,
            Self::SetDestination { part: Part::Scheme | Part::Host | Part::Port, .. }
            | Self::EditDestination(Edit::Clear(Part::Port)) => hook < Hook::SendRequest,
            Self::Cookie(..) | Self::SetDestination { .. } | Self::EditDestination(_) => hook <= Hook::SendRequest,
            Self::SetReason(_) => matches!(hook, Hook::ReadResponse | Hook::SendResponse),
            _ => hook < Hook::Close,
        }
    }

    pub fn apply(&self, call: &mut Call<'_>) -> Result<()> {
        let (hook, transaction) = (call.hook, call.transaction);
        let fields = || match response(hook, transaction) {
            Some(response) => RefMut::map(response, |response| &mut response.fields),
            None => RefMut::map(request(transaction), |request| &mut request.fields),
        };
        // As in Traffic Server, a value that comes out empty changes nothing.
        let expand = |value| Some(Template::expand(value, call)).filter(|text| !text.is_empty());
        match self {
            Self::Nothing => {}
            Self::SetField(name, value) => match expand(value) {
                Some(text) => fields().set(name, text)?,
                // Otherwise a client without a certificate could send the header itself.
                None if value.names_certificate() => fields().remove(name),
                None => {}
            },
            Self::AddField(name, value) => expand(value).into_iter().try_for_each(|it| fields().append(name, it))?,
            Self::RemoveField(name) => fields().remove(name),
            Self::Cookie(change, name, value) => {
                let value = value.expand(call);
                cookies::change(&mut fields(), *change, name, &value)?;
            }
            Self::SetStatus(status) => match response(hook, transaction) {
                Some(mut response) => response.set_status(*status),
                None => transaction.set_status(*status),
            },
            Self::SetReason(reason) => {
                expand(reason).zip(response(hook, transaction)).into_iter().for_each(|(it, mut to)| to.set_reason(it));
            }
            Self::SetBody(..) | Self::SetBodyFromFile(..)
                if hook == Hook::SendResponse && !transaction.is_own_reply() => {}
            Self::SetBody(body, kind) => transaction.set_error_body(kind, body.expand_as_text(call)),
            Self::SetBodyFromFile(body, kind) => transaction.set_error_body(kind, body.clone()),
            Self::Redirect { status, location, appends_query } => {
                let mut location = location.expand(call).into_owned();
                if let Some(query) =
                    transaction.request().url.query().filter(|query| *appends_query && !query.is_empty())
                {
                    location.push(if location.contains(&b'?') { b'&' } else { b'?' });
                    location.extend_from_slice(query);
                }
                match response(hook, transaction) {
                    Some(mut response) => {
                        response.set_status(*status);
                        response.fields.set("Location", location)?;
                    }
                    None => transaction.redirect(*status, location),
                }
            }
            Self::SetDestination { part, value, appends_query } => {
                expand(value)
                    .into_iter()
                    .try_for_each(|it| part.set(&mut request(transaction).url, &it, *appends_query))?;
            }
            Self::EditDestination(edit) => edit.apply(&mut request(transaction).url)?,
            Self::SetKey(part, value) => {
                let value = value.expand(call);
                part.set(&mut call.key_mut().0, &value, false)?;
            }
            Self::EditKey(edit) => edit.apply(&mut call.key_mut().0)?,
            Self::AddToKey(Some(segment)) => {
                let segment = segment.expand(call);
                call.key_mut().1.push(segment.into());
            }
            Self::AddToKey(None) => call.key.iter_mut().for_each(|key| key.1.clear()),
            Self::Override(overrides) => overrides.apply(transaction)?,
            Self::SetRecord(name, value) => {
                transaction.override_record(name, &String::from_utf8_lossy(&value.expand(call)))?;
            }
            Self::SetTimeout(timeout, limit) => transaction.set_timeout(*timeout, *limit),
            Self::Switch(control, is_on) => control.set(transaction, *is_on)?,
            Self::SetControl(name, value) => call.set_control(name, value)?,
            // As in Traffic Server, a value that does not fit changes nothing.
            Self::SetState(slot, value) => {
                _ = state_value(*slot, &String::from_utf8_lossy(&value.expand(call)))
                    .map(|it| slot.set(transaction, it));
            }
            Self::SetClient(address) => {
                if let Ok(address) = String::from_utf8_lossy(&address.expand(call)).parse() {
                    transaction.set_verified_client(address);
                    call.set_control("INBOUND_IP_SOURCE", "PLUGIN")?;
                }
            }
            Self::SetStrategy(name) => {
                let name = String::from_utf8_lossy(&name.expand(call)).into_owned();
                transaction.set_strategy(Some(&*name).filter(|name| !["", "null"].contains(name))).unwrap_or_else(warn);
            }
            Self::SetCongestionControl(name) => transaction.set_client_congestion_control(name).unwrap_or_else(warn),
            Self::MarkClient(mark) => transaction.mark_client(*mark).unwrap_or_else(warn),
            Self::Count(metric) => metric.add(1),
        }
        Ok(())
    }
}

impl WaitingOperator {
    /// Nothing if the words are those of another operator.
    pub fn parse(words: &[String], hook: Hook, findings: &mut Findings<'_, '_>) -> Result<Option<Self>> {
        Ok(Some(match (words.first().map_or("", String::as_str), words.get(1..).unwrap_or_default()) {
            ("set-body-from", [url, kind @ ..]) if hook == Hook::ReadResponse => {
                Self::BodyFrom(Template::parse(url, findings), kind.first().cloned())
            }
            ("run-plugin", [name, lines @ ..]) if hook == Hook::Remap => {
                let (line, mut arguments) = (lines.join(" "), Vec::new());
                let mut rest = line.trim();
                while !rest.is_empty() {
                    let (word, later) = words::next(rest)?;
                    arguments.push(word.trim_start_matches("@pparam=").to_owned());
                    rest = later;
                }
                let plugin = Arc::new(findings.setup.plugin(name, &arguments)?);
                findings.nested.push(plugin.clone());
                Self::Run(plugin)
            }
            ("set-body-from", _) => return Err("set-body-from takes a URL, at READ_RESPONSE_HDR_HOOK".into()),
            ("run-plugin", _) => return Err("run-plugin takes a plugin and its arguments, at REMAP_PSEUDO_HOOK".into()),
            _ => return Ok(None),
        }))
    }

    pub async fn apply(&self, call: &Call<'_>) -> Result<Flow> {
        let (url, kind) = match self {
            Self::Run(plugin) => return plugin.run(call).await,
            // The page itself may be under this rule.
            Self::BodyFrom(..) if call.is_internal() => return Ok(Flow::Continue),
            Self::BodyFrom(url, kind) => (Url::parse(url.expand(call))?, kind),
        };
        let status = call.server_response().map(|response| response.status()).filter(|status| *status >= 400);
        let fetch = async {
            let (response, mut body) = call.core().fetch(Request::new("GET", url)?, Bytes::new(), None).await?;
            Result::<_>::Ok((response, body.read_to_end(LARGEST_FETCHED_BYTES).await?))
        };
        match fetch.await {
            Ok((response, body)) => {
                let own = response.fields.get("Content-Type").map(|it| String::from_utf8_lossy(&it).into_owned());
                call.set_error_body(kind.as_deref().or(own.as_deref()).unwrap_or("text/html"), body);
                call.set_status(status.unwrap_or(500));
            }
            Err(why) => tracing::warn!(throttled = true, "header_rewrite.so: set-body-from has failed: {why}"),
        }
        Ok(Flow::Continue)
    }
}

fn state_value(slot: Slot, text: &str) -> Result<u16> {
    if slot.largest == 1 { switch(text).map(u16::from) } else { number(text, 0..=slot.largest) }
}

fn warn(why: ringroad_plugins::Error) {
    tracing::warn!(throttled = true, "header_rewrite.so: {why}");
}

/// The one for the origin, once there is one.
fn request(transaction: &Transaction) -> RefMut<'_, Request> {
    transaction.server_request_mut().unwrap_or_else(|| transaction.request_mut())
}

/// The one that the hook is about, if it is about one.
fn response(hook: Hook, transaction: &Transaction) -> Option<RefMut<'_, Response>> {
    match hook {
        Hook::ReadResponse => transaction.server_response_mut(),
        Hook::SendResponse | Hook::Close => transaction.response_mut(),
        _ => None,
    }
}
