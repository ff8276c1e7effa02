//! The lines that act.

use std::cell::RefMut;
use std::time::Duration;

use super::Findings;
use super::cookies::{self, Change};
use super::variable::Template;
use super::words::Flags;
use crate::syntax::{number, path_and_parameters, switch};
use ringroad_plugins::{
    Bytes, Fields, Hook, Mark, Metric, Overrides, Record, Request, Response, Result, Scheme, Timeout, Transaction, Url,
};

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
    SetBody(Bytes),
    Redirect { status: u16, location: Template, appends_query: bool },
    SetDestination { part: Part, value: Template, appends_query: bool },
    RemoveDestination(Part),
    Override(Overrides),
    SetRecord(String, Template),
    SetTimeout(Timeout, Duration),
    Switch(fn(&Transaction, bool), bool),
    MarkClient(Mark),
    Count(Metric),
}

#[derive(Clone, Copy)]
pub enum Part {
    Url,
    Scheme,
    Host,
    Port,
    Path,
    Query,
}

impl Operator {
    pub fn parse(words: &[String], flags: Flags, hook: Hook, findings: &mut Findings) -> Result<Self> {
        let word = |position: usize| words.get(position).map_or("", String::as_str);
        let (name, first, rest) = (word(0), word(1), words.get(2..).unwrap_or_default().join(" "));
        let (appends_query, all) = (flags.appends_query, words.get(1..).unwrap_or_default().join(" "));
        let field = || Fields::default().set(first, "").map(|()| first.to_owned());
        let mut value = || Template::parse(&rest, findings);
        let operator = match name {
            "no-op" => Self::Nothing,
            "set-header" => Self::SetField(field()?, value()?),
            "add-header" => Self::AddField(field()?, value()?),
            "rm-header" => Self::RemoveField(field()?),
            "set-cookie" => Self::Cookie(Change::Set, field()?, value()?),
            "add-cookie" => Self::Cookie(Change::Add, field()?, value()?),
            "rm-cookie" => Self::Cookie(Change::Remove, field()?, value()?),
            "set-status" => Self::SetStatus(number(first, 200..=999)?),
            "set-status-reason" => Self::SetReason(Template::parse(&all, findings)?),
            "set-body" => Self::SetBody(all.into()),
            "set-redirect" if rest.is_empty() => return Err("expected set-redirect STATUS URL".into()),
            "set-redirect" => Self::Redirect { status: number(first, 300..=399)?, location: value()?, appends_query },
            "set-destination" => Self::SetDestination { part: Part::named(first)?, value: value()?, appends_query },
            "rm-destination" => match Part::named(first)? {
                part @ (Part::Port | Part::Path | Part::Query) => Self::RemoveDestination(part),
                _ => return Err("only PORT, PATH and QUERY can be removed".into()),
            },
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
            "skip-remap" => Self::of_control("SKIP_REMAP", switch(first)?, hook, findings)?,
            "set-debug" => Self::Switch(Transaction::set_debugged, true),
            "set-http-cntl" => Self::of_control(&first.to_ascii_uppercase(), switch(&rest)?, hook, findings)?,
            "set-conn-dscp" => Self::MarkClient(Mark::TypeOfService(number(first, 0..=63)? << 2)),
            "set-conn-mark" => Self::MarkClient(Mark::Firewall(number(first, 0..=u32::MAX)?)),
            "counter" => Self::Count(Metric::named(first)?),
            _ => return Err(format!("the operator {name:?} is unknown").into()),
        };
        let takes_one =
            matches!(operator, Self::RemoveField(_) | Self::RemoveDestination(_) | Self::SetStatus(_) | Self::Count(_));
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
            return Ok(Self::Nothing);
        }
        Ok(operator)
    }

    /// Whether the operator with these words refuses or routes requests, or protects what they or their responses hold.
    pub fn is_guard(words: &[String]) -> bool {
        let first = words.get(1).map(|word| word.to_ascii_lowercase()).unwrap_or_default();
        match words.first().map_or("", String::as_str) {
            "set-status" | "set-redirect" | "set-destination" | "rm-destination" | "rm-header" | "rm-cookie" => true,
            "set-header" | "add-header" => GUARDING_HEADERS.iter().any(|start| first.starts_with(start)),
            "set-config" => first.starts_with("proxy.config.http.cache.") || first.starts_with("proxy.config.ssl."),
            "set-http-cntl" => first == "server_no_store",
            _ => false,
        }
    }

    fn of_record(name: &str, text: &str, findings: &mut Findings) -> Result<Self> {
        let (value, mut overrides) = (Template::parse(text, findings)?, Overrides::default());
        let sample = Record::find(name).filter(|_| !value.is_fixed()).map_or(text, |record| record.default);
        Ok(match overrides.add(name, sample)? {
            Some(why) => {
                findings.warnings.push(why);
                Self::Nothing
            }
            None if value.is_fixed() => Self::Override(overrides),
            None => Self::SetRecord(name.into(), value),
        })
    }

    fn of_control(name: &str, is_on: bool, hook: Hook, findings: &mut Findings) -> Result<Self> {
        let why = match name {
            "LOGGING" if hook < Hook::Close => return Ok(Self::Switch(Transaction::set_logged, is_on)),
            "SERVER_NO_STORE" if hook < Hook::SendResponse => {
                return Ok(Self::Switch(Transaction::set_no_store, is_on));
            }
            "SKIP_REMAP" if hook < Hook::Remap => return Ok(Self::Switch(Transaction::skip_remap, is_on)),
            "TXN_DEBUG" => return Ok(Self::Switch(Transaction::set_debugged, is_on)),
            "LOGGING" | "SERVER_NO_STORE" | "SKIP_REMAP" => "has no effect at this hook",
            "INTERCEPT_RETRY" | "REQ_CACHEABLE" | "RESP_CACHEABLE" => "is not implemented, and has no effect",
            _ => return Err(format!("the control {name:?} is unknown").into()),
        };
        let list = if name == "SERVER_NO_STORE" && is_on { &mut findings.flaws } else { &mut findings.warnings };
        list.push(format!("{name} {why}"));
        Ok(Self::Nothing)
    }

    fn acts_at(&self, hook: Hook) -> bool {
        match self {
            Self::Nothing | Self::Count(_) | Self::Switch(..) => true,
            Self::SetDestination { part: Part::Scheme | Part::Host | Part::Port, .. }
            | Self::RemoveDestination(Part::Port) => hook < Hook::SendRequest,
            Self::Cookie(..) | Self::SetDestination { .. } | Self::RemoveDestination(_) => hook <= Hook::SendRequest,
            Self::SetReason(_) => matches!(hook, Hook::ReadResponse | Hook::SendResponse),
            _ => hook < Hook::Close,
        }
    }

    pub fn apply(&self, hook: Hook, transaction: &Transaction) -> Result<()> {
        let fields = || match response(hook, transaction) {
            Some(response) => RefMut::map(response, |response| &mut response.fields),
            None => RefMut::map(request(transaction), |request| &mut request.fields),
        };
        // As in Traffic Server, a value that comes out empty changes nothing.
        let expand = |value| Some(Template::expand(value, hook, transaction)).filter(|text| !text.is_empty());
        match self {
            Self::Nothing => {}
            Self::SetField(name, value) => expand(value).into_iter().try_for_each(|it| fields().set(name, it))?,
            Self::AddField(name, value) => expand(value).into_iter().try_for_each(|it| fields().append(name, it))?,
            Self::RemoveField(name) => fields().remove(name),
            Self::Cookie(change, name, value) => {
                let value = value.expand(hook, transaction);
                cookies::change(&mut fields(), *change, name, &value)?;
            }
            Self::SetStatus(status) => match response(hook, transaction) {
                Some(mut response) => response.set_status(*status),
                None => transaction.set_status(*status),
            },
            Self::SetReason(reason) => {
                expand(reason).zip(response(hook, transaction)).into_iter().for_each(|(it, mut to)| to.set_reason(it));
            }
            Self::SetBody(_) if hook == Hook::SendResponse && !transaction.is_own_reply() => {}
            Self::SetBody(body) => transaction.set_error_body("text/html", body.clone()),
            Self::Redirect { status, location, appends_query } => {
                let mut location = location.expand(hook, transaction).into_owned();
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
            Self::RemoveDestination(part) => part.set(&mut request(transaction).url, b"", false)?,
            Self::Override(overrides) => overrides.apply(transaction)?,
            Self::SetRecord(name, value) => {
                transaction.override_record(name, &String::from_utf8_lossy(&value.expand(hook, transaction)))?;
            }
            Self::SetTimeout(timeout, limit) => transaction.set_timeout(*timeout, *limit),
            Self::Switch(set, is_on) => set(transaction, *is_on),
            Self::MarkClient(mark) => {
                transaction
                    .mark_client(*mark)
                    .unwrap_or_else(|why| tracing::warn!(throttled = true, "header_rewrite.so: {why}"));
            }
            Self::Count(metric) => metric.add(1),
        }
        Ok(())
    }
}

impl Part {
    fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "URL" => Self::Url,
            "SCHEME" => Self::Scheme,
            "HOST" => Self::Host,
            "PORT" => Self::Port,
            "PATH" => Self::Path,
            "QUERY" => Self::Query,
            _ => return Err(format!("expected URL, SCHEME, HOST, PORT, PATH or QUERY, not {name:?}").into()),
        })
    }

    fn set(self, url: &mut Url, value: &[u8], appends_query: bool) -> Result<()> {
        let joined = |mark: &[u8], old: &[u8]| if old.is_empty() { value.into() } else { [value, mark, old].concat() };
        match self {
            Self::Url => *url = Url::parse(value)?,
            Self::Scheme if value.eq_ignore_ascii_case(b"http") => url.set_scheme(Scheme::Http),
            Self::Scheme if value.eq_ignore_ascii_case(b"https") => url.set_scheme(Scheme::Https),
            Self::Scheme => return Err("a destination's scheme is http or https".into()),
            Self::Host => url.set_host(value)?,
            Self::Port if value.is_empty() => url.set_port(0),
            Self::Port => url.set_port(number(&String::from_utf8_lossy(value), 1..=u16::MAX)?),
            Self::Path => url.set_path([&b"/"[..], &joined(b";", path_and_parameters(url).1)].concat()),
            Self::Query => url.set_query(joined(b"&", url.query().filter(|_| appends_query).unwrap_or_default())),
        }
        Ok(())
    }
}

/// The one for the origin, once there is one.
fn request(transaction: &Transaction) -> RefMut<'_, Request> {
    transaction.server_request_mut().unwrap_or_else(|| transaction.request_mut())
}

/// The one that the hook is about, if it is about one.
fn response(hook: Hook, transaction: &Transaction) -> Option<RefMut<'_, Response>> {
    match hook {
        Hook::ReadResponse => transaction.server_response_mut(),
        Hook::SendResponse => transaction.response_mut(),
        _ => None,
    }
}
