//! What `%{NAME}` stands for, in a condition or in an operator's value.

use std::borrow::Cow;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};

use super::{Findings, words};
use crate::syntax::{cookies, lookup_name, number, path_and_parameters};
use ringroad_plugins::{Connection, Fields, Hook, Result, Transaction, Url};

type Read = dyn Fn(Hook, &Transaction) -> Option<Vec<u8>> + Send + Sync;

pub struct Variable(Kind, Box<Read>);

/// Which tests suit a variable.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    /// A URL's path, without its first slash.
    Path,
    Url,
    Number,
    Address,
    Truth,
}

/// A text with variables in it.
pub struct Template {
    /// Each with the text before it.
    variables: Vec<(String, Variable)>,
    end: String,
}

pub struct FileCheck {
    pub path: PathBuf,
    pub exists: AtomicBool,
}

impl Template {
    pub fn parse(mut text: &str, findings: &mut Findings) -> Result<Self> {
        let mut variables = Vec::new();
        while let Some(start) = text.find("%{") {
            let (name, rest) = words::variable_at_start(&text[start..])?;
            variables.push((text[..start].into(), Variable::parse(name, findings)?));
            text = rest;
        }
        if text.contains("%<") {
            findings.warnings.push("%<…> is not expanded; use %{…}".into());
        }
        Ok(Self { variables, end: text.into() })
    }

    pub fn is_fixed(&self) -> bool {
        self.variables.is_empty()
    }

    pub fn expand(&self, hook: Hook, transaction: &Transaction) -> Cow<'_, [u8]> {
        if self.is_fixed() {
            return self.end.as_bytes().into();
        }
        let mut text = Vec::new();
        for (before, variable) in &self.variables {
            text.extend_from_slice(before.as_bytes());
            text.extend_from_slice(&variable.value(hook, transaction));
        }
        text.extend_from_slice(self.end.as_bytes());
        text.into()
    }
}

impl Variable {
    pub fn kind(&self) -> Kind {
        self.0
    }

    /// Empty if there is no such thing yet.
    pub fn value(&self, hook: Hook, transaction: &Transaction) -> Vec<u8> {
        self.1(hook, transaction).unwrap_or_default()
    }

    pub fn parse(whole: &str, findings: &mut Findings) -> Result<Self> {
        let (name, part) = whole.split_once(':').unwrap_or((whole, ""));
        let (own, unknown) = (part.to_owned(), || format!("%{{{whole}}} is unknown"));
        let truth = |is_true| if is_true { "TRUE" } else { "FALSE" };
        Ok(match (name, part) {
            ("TRUE" | "FALSE", "") => {
                let is_true = name == "TRUE";
                shown(Kind::Truth, move |_| Some(truth(is_true)))
            }
            ("INTERNAL-TRANSACTION" | "INTERNAL-TXN", "") => {
                shown(Kind::Truth, move |it| Some(truth(it.connection().is_internal)))
            }
            ("ACCESS", _) => {
                let path = PathBuf::from(part);
                let check = Arc::new(FileCheck { exists: path.exists().into(), path });
                findings.file_checks.push(check.clone());
                shown(Kind::Truth, move |_| Some(if check.exists.load(Relaxed) { "OK" } else { "NOT OK" }))
            }
            ("HEADER" | "CLIENT-HEADER" | "COOKIE", "") => return Err(format!("expected %{{{name}:NAME}}").into()),
            ("HEADER", _) => text(move |hook, it| with_fields(hook, it, |fields| fields.get(&own).map(Into::into))),
            ("CLIENT-HEADER", _) => text(move |_, it| it.request().fields.get(&own).map(Into::into)),
            ("COOKIE", _) => text(move |_, it| {
                cookies(&it.request().fields)
                    .find(|(name, _)| *name == own.as_bytes())?
                    .1
                    .get(own.len() + 1..)
                    .map(Into::into)
            }),
            ("METHOD", "") => text(|_, it| Some(it.request().method().into())),
            ("STATUS", "") => shown(Kind::Number, |it| Some(it.response().or_else(|| it.server_response())?.status())),
            ("CACHE", "") => shown(Kind::Text, |it| Some(lookup_name(it.lookup()))),
            ("URL" | "CLIENT-URL" | "FROM-URL" | "TO-URL", _) => {
                let kind = match part {
                    "PATH" => Kind::Path,
                    "" | "URL" => Kind::Url,
                    _ => Kind::Text,
                };
                let part = url_part(part).ok_or_else(unknown)?;
                let Self(_, read) = match name {
                    "URL" => text(move |_, it| {
                        Some(it.server_request().map_or_else(|| part(&it.request().url), |it| part(&it.url)))
                    }),
                    "CLIENT-URL" => text(move |_, it| Some(part(&it.pristine_url()))),
                    "FROM-URL" => text(move |_, it| Some(part(&it.rule()?.from))),
                    _ => text(move |_, it| Some(part(&it.rule()?.to))),
                };
                Self(kind, read)
            }
            ("IP", "CLIENT") | ("INBOUND", "REMOTE-ADDR") => {
                shown(Kind::Address, |it| Some(it.connection().client.ip()))
            }
            ("IP", "INBOUND") | ("INBOUND", "LOCAL-ADDR") => {
                shown(Kind::Address, |it| Some(it.connection().local.ip()))
            }
            ("IP", "SERVER") => shown(Kind::Address, |it| Some(it.server()?.address.ip())),
            ("IP", "OUTBOUND") => shown(Kind::Address, |it| Some(it.server()?.local?.ip())),
            ("INBOUND", _) => {
                let fact = inbound(part).ok_or_else(unknown)?;
                shown(Kind::Text, move |it| fact(it.connection()))
            }
            ("CIDR", _) => {
                let (v4, v6) = part.split_once([',', '/', ':']).unwrap_or((part, ""));
                let bits = |text: &str, usual, most| if text.is_empty() { Ok(usual) } else { number(text, 0..=most) };
                let (v4, v6) = (bits(v4, 24, 32)?, bits(v6, 48, 128)?);
                shown(Kind::Text, move |it| network(it.connection().client.ip(), v4, v6))
            }
            ("NEXT-HOP", "HOST") => shown(Kind::Text, |it| Some(it.server()?.name)),
            ("NEXT-HOP", "PORT") => shown(Kind::Text, |it| Some(it.server()?.address.port())),
            ("TXN-COUNT", "") => shown(Kind::Number, |it| Some(it.connection().transactions)),
            ("ID", "REQUEST") => shown(Kind::Number, |it| Some(it.id())),
            ("ID", "PROCESS") => shown(Kind::Text, |it| Some(it.core().process_uuid())),
            ("ID", "UNIQUE") => shown(Kind::Text, |it| Some(format!("{}-{}", it.core().process_uuid(), it.id()))),
            ("RANDOM", _) => {
                let limit = number(part, 1..=u64::MAX)?;
                shown(Kind::Number, move |_| Some(fastrand::u64(..limit)))
            }
            ("NOW", _) => {
                let (part, zone) = (time_part(part).ok_or_else(unknown)?, TimeZone::system());
                shown(Kind::Number, move |_| Some(part(&Timestamp::now().to_zoned(zone.clone()))))
            }
            ("TCP-INFO", "") => {
                findings.warnings.push("%{TCP-INFO} is not implemented, and is always \"-\"".into());
                shown(Kind::Text, |_| Some("-"))
            }
            ("GEO" | "DBM" | "SSN-TXN-COUNT", _) => return Err(format!("%{{{name}}} is not implemented").into()),
            _ => return Err(unknown().into()),
        })
    }
}

fn text(read: impl Fn(Hook, &Transaction) -> Option<Vec<u8>> + Send + Sync + 'static) -> Variable {
    Variable(Kind::Text, Box::new(read))
}

fn shown<T: ToString>(kind: Kind, read: impl Fn(&Transaction) -> Option<T> + Send + Sync + 'static) -> Variable {
    Variable(kind, Box::new(move |_, transaction| Some(read(transaction)?.to_string().into())))
}

/// Those of the message that the hook is about.
fn with_fields<T>(hook: Hook, transaction: &Transaction, read: impl FnOnce(&Fields) -> Option<T>) -> Option<T> {
    match hook {
        Hook::SendRequest => read(&transaction.server_request()?.fields),
        Hook::ReadResponse => read(&transaction.server_response()?.fields),
        Hook::SendResponse | Hook::Close => read(&transaction.response()?.fields),
        _ => read(&transaction.request().fields),
    }
}

fn url_part(name: &str) -> Option<fn(&Url) -> Vec<u8>> {
    Some(match name {
        "" | "URL" => Url::to_bytes,
        "SCHEME" => |url| url.scheme().as_str().into(),
        "HOST" => |url| url.host().into(),
        "PORT" => |url| url.port().to_string().into(),
        "PATH" => |url| path_and_parameters(url).0.into(),
        "MATRIX" => |url| path_and_parameters(url).1.into(),
        "QUERY" => |url| url.query().unwrap_or_default().into(),
        _ => return None,
    })
}

fn inbound(name: &str) -> Option<fn(Connection) -> Option<String>> {
    fn tag(connection: Connection, prefix: &str) -> Option<String> {
        connection.protocols.into_iter().find(|tag| tag.starts_with(prefix)).map(String::from)
    }
    Some(match name {
        "LOCAL-PORT" => |it| Some(it.local.port().to_string()),
        "REMOTE-PORT" => |it| Some(it.client.port().to_string()),
        "TLS" => |it| tag(it, "tls/"),
        "H2" => |it| tag(it, "h2"),
        "IPV4" => |it| tag(it, "ipv4"),
        "IPV6" => |it| tag(it, "ipv6"),
        "IP-FAMILY" => |it| tag(it, "ip"),
        "STACK" => |it| Some(it.protocols.join(",")),
        _ => return None,
    })
}

fn time_part(name: &str) -> Option<fn(&Zoned) -> i64> {
    Some(match name {
        "" | "EPOCH" => |now| now.timestamp().as_second(),
        "YEAR" => |now| now.year().into(),
        "MONTH" => |now| i64::from(now.month()) - 1,
        "DAY" => |now| now.day().into(),
        "HOUR" => |now| now.hour().into(),
        "MINUTE" => |now| now.minute().into(),
        "WEEKDAY" => |now| now.weekday().to_sunday_zero_offset().into(),
        "YEARDAY" => |now| i64::from(now.day_of_year()) - 1,
        _ => return None,
    })
}

fn network(address: IpAddr, v4_bits: u8, v6_bits: u8) -> Option<IpAddr> {
    Some(ipnet::IpNet::new(address, if address.is_ipv4() { v4_bits } else { v6_bits }).ok()?.network())
}
