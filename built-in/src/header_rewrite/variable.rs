//! What `%{NAME}` stands for, in a condition or in an operator's value.

use std::borrow::Cow;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};
use percent_encoding::percent_decode;

use super::call::{Call, Control, Slot};
use super::certificate;
use super::findings::{FileCheck, Findings};
use super::urls::Part;
use super::words::{self, Flags};
use crate::geo::Database;
use crate::syntax::{as_markup_text, cookies, lookup_name, number, query_pairs, value_among};
use ringroad_plugins::{Connection, Fields, Hook, Party, Result, TcpInfo, Transaction, Url};

type Read = dyn Fn(&Call<'_>) -> Option<Vec<u8>> + Send + Sync;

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
    /// A part of a certificate.
    Certificate,
}

/// A text with variables in it.
pub struct Template {
    /// Each with the text before it.
    variables: Vec<(String, Variable)>,
    end: String,
}

impl Template {
    pub fn parse(mut text: &str, findings: &mut Findings<'_, '_>) -> Self {
        let mut variables = Vec::new();
        while let Some(start) = text.find("%{") {
            let found = words::variable_at_start(&text[start..]);
            let Some((name, rest)) = findings.tolerate(found, "this %{ is plain text") else { break };
            let variable = Variable::parse(name, findings).transpose();
            let variable = variable.unwrap_or_else(|| Err(format!("%{{{name}}} is unknown").into()));
            let variable = findings.tolerate(variable, "it comes out empty").unwrap_or_else(|| self::text(|_| None));
            variables.push((text[..start].into(), variable));
            text = rest;
        }
        if text.contains("%<") {
            findings.warnings.push("%<…> is not expanded; use %{…}".into());
        }
        Self { variables, end: text.into() }
    }

    pub fn is_fixed(&self) -> bool {
        self.variables.is_empty()
    }

    pub fn names_certificate(&self) -> bool {
        self.variables.iter().any(|(_, variable)| variable.kind() == Kind::Certificate)
    }

    pub fn expand(&self, call: &Call<'_>) -> Cow<'_, [u8]> {
        if self.is_fixed() {
            return self.end.as_bytes().into();
        }
        self.expand_with(call, |value| value).into()
    }

    /// For a page, in which what a client has sent must not become markup.
    pub fn expand_as_text(&self, call: &Call<'_>) -> Vec<u8> {
        self.expand_with(call, |value| as_markup_text(&value))
    }

    fn expand_with(&self, call: &Call<'_>, escape: impl Fn(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
        let mut text = Vec::new();
        for (before, variable) in &self.variables {
            text.extend_from_slice(before.as_bytes());
            text.extend_from_slice(&escape(variable.value(call)));
        }
        text.extend_from_slice(self.end.as_bytes());
        text
    }
}

impl Variable {
    pub fn kind(&self) -> Kind {
        self.0
    }

    /// Empty if there is no such thing yet.
    pub fn value(&self, call: &Call<'_>) -> Vec<u8> {
        self.1(call).unwrap_or_default()
    }

    /// With `%XX` as the byte that it stands for.
    pub fn decoded(self) -> Self {
        let Self(kind, read) = self;
        Self(kind, Box::new(move |call| Some(percent_decode(&read(call)?).collect())))
    }

    /// Nothing if there is no such variable, and an error if it has no such part.
    pub fn parse(whole: &str, findings: &mut Findings<'_, '_>) -> Result<Option<Self>> {
        let (name, flags) = whole.find(" [").map_or((whole, ""), |at| whole.split_at(at));
        let flags = Flags::parse(flags);
        findings.flaws.extend(flags.flaw.map(Into::into));
        Ok(Self::named(name, findings)?.map(|variable| if flags.decodes { variable.decoded() } else { variable }))
    }

    fn named(whole: &str, findings: &mut Findings<'_, '_>) -> Result<Option<Self>> {
        let (name, part) = match whole {
            // The names of releases before 9.
            "PATH" | "QUERY" => ("CLIENT-URL", whole),
            "INCOMING-PORT" => ("INBOUND", "LOCAL-PORT"),
            "CLIENT-IP" => ("IP", "CLIENT"),
            // The parts that go without saying.
            "IP" => (whole, "CLIENT"),
            "ID" => (whole, "UNIQUE"),
            "INBOUND" => (whole, "STACK"),
            "LAST-CAPTURE" => (whole, "0"),
            _ => whole.split_once(':').unwrap_or((whole, "")),
        };
        let (own, unknown) = (part.to_owned(), || format!("%{{{whole}}} is unknown"));
        let truth = |is_true| if is_true { "TRUE" } else { "FALSE" };
        if let Some(slot) = Slot::named(name, part).transpose()? {
            return Ok(Some(match slot.largest {
                1 => shown(Kind::Truth, move |it| Some(truth(slot.get(it) == 1))),
                _ => shown(Kind::Number, move |it| Some(slot.get(it))),
            }));
        }
        Ok(Some(match (name, part) {
            ("TRUE" | "FALSE", _) => {
                let is_true = name == "TRUE";
                shown(Kind::Truth, move |_| Some(truth(is_true)))
            }
            ("INTERNAL-TRANSACTION" | "INTERNAL-TXN", _) => shown(Kind::Truth, move |it| Some(truth(it.is_internal()))),
            ("ACCESS", _) => {
                let path = PathBuf::from(part);
                let check = Arc::new(FileCheck { exists: path.exists().into(), path });
                findings.file_checks.push(check.clone());
                shown(Kind::Truth, move |_| Some(if check.exists.load(Relaxed) { "OK" } else { "NOT OK" }))
            }
            ("HEADER" | "CLIENT-HEADER" | "SERVER-HEADER" | "COOKIE", "") => {
                return Err(format!("expected %{{{name}:NAME}}").into());
            }
            ("HEADER", _) => text(move |it| with_fields(it.hook, it, |fields| fields.get(&own).map(Into::into))),
            ("CLIENT-HEADER", _) => text(move |it| it.request().fields.get(&own).map(Into::into)),
            ("COOKIE", _) => text(move |it| {
                cookies(&it.request().fields)
                    .find(|(name, _)| *name == own.as_bytes())?
                    .1
                    .get(own.len() + 1..)
                    .map(Into::into)
            }),
            ("METHOD", _) => text(|it| Some(it.request().method().into())),
            ("STATUS", _) => shown(Kind::Number, |it| Some(it.response().or_else(|| it.server_response())?.status())),
            ("CACHE", _) => shown(Kind::Text, |it| Some(lookup_name(it.lookup()))),
            ("SERVER-HEADER", _) => text(move |it| it.server_request()?.fields.get(&own).map(Into::into)),
            ("URL" | "CLIENT-URL" | "SERVER-URL" | "CACHE-URL" | "FROM-URL" | "TO-URL", _) => {
                let (part, parameter) =
                    part.split_once(':').map_or((part, None), |(part, it)| (part, Some(it.to_owned())));
                let part = Part::named(if part.is_empty() { "URL" } else { part })?;
                let of = move |url: &Url| match &parameter {
                    Some(name) => value_among(query_pairs(url), name.as_bytes()).map(Into::into),
                    None => Some(part.get(url)),
                };
                let Self(_, read) = match name {
                    "URL" => {
                        text(move |it| it.server_request().map_or_else(|| of(&it.request().url), |it| of(&it.url)))
                    }
                    "CLIENT-URL" => text(move |it| of(&it.pristine_url())),
                    "SERVER-URL" => text(move |it| of(&it.server_request()?.url)),
                    "CACHE-URL" => text(move |it| of(&it.key_url())),
                    "FROM-URL" => text(move |it| of(&it.rule()?.from)),
                    _ => text(move |it| of(&it.rule()?.to)),
                };
                match part {
                    Part::Path => Self(Kind::Path, read),
                    Part::Url => Self(Kind::Url, read),
                    _ => Self(Kind::Text, read),
                }
            }
            ("LAST-CAPTURE", _) => {
                let group = number(part, 0..=9)?;
                findings.keeps_captures = true;
                text(move |it| it.captures.as_ref()?.get(group).map(Into::into))
            }
            ("HTTP-CNTL", _) => {
                let control = Control::named(part)?;
                shown(Kind::Truth, move |it| Some(truth(control.is_on(it))))
            }
            ("GEO", _) => geo(part, findings).ok_or_else(unknown)?,
            ("IP", "CLIENT") | ("INBOUND", "REMOTE-ADDR") => shown(Kind::Address, |it| it.client_ip()),
            ("INBOUND", "REMOTE-PORT") => shown(Kind::Text, |it| Some(it.client_end()?.port())),
            ("IP", "INBOUND") | ("INBOUND", "LOCAL-ADDR") => {
                shown(Kind::Address, |it| Some(it.connection().local.ip()))
            }
            ("IP", "SERVER") => shown(Kind::Address, |it| Some(it.server()?.address.ip())),
            ("IP", "OUTBOUND") => shown(Kind::Address, |it| Some(it.server()?.local?.ip())),
            ("INBOUND" | "OUTBOUND", _) if part.contains("-CERT:") => {
                let (party, part) = match (name, part.split_once(':').unwrap_or_default()) {
                    ("INBOUND", ("CLIENT-CERT", part)) => (Party::Client, part),
                    ("INBOUND", ("SERVER-CERT", part)) => (Party::ProxyAsServer, part),
                    (_, ("CLIENT-CERT", part)) => (Party::ProxyAsClient, part),
                    (_, ("SERVER-CERT", part)) => (Party::Server, part),
                    _ => return Err(unknown().into()),
                };
                let read = certificate::part(part).ok_or_else(unknown)?;
                shown(Kind::Certificate, move |it| read(&it.certificate(party)?))
            }
            ("INBOUND", _) => {
                let fact = inbound(part).ok_or_else(unknown)?;
                shown(Kind::Text, move |it| fact(it.connection()))
            }
            ("CIDR", _) => {
                let (v4, v6) = part.split_once([',', '/', ':']).unwrap_or((part, ""));
                let bits = |text: &str, usual, most| if text.is_empty() { Ok(usual) } else { number(text, 0..=most) };
                let (v4, v6) = (bits(v4, 24, 32)?, bits(v6, 48, 128)?);
                shown(Kind::Text, move |it| network(it.client_ip()?, v4, v6))
            }
            ("NEXT-HOP", "HOST") => shown(Kind::Text, |it| Some(it.server()?.name)),
            ("NEXT-HOP", "PORT") => shown(Kind::Text, |it| Some(it.server()?.address.port())),
            ("NEXT-HOP", "STRATEGY") => shown(Kind::Text, |it| it.strategy()),
            ("SSN-TXN-COUNT", _) => shown(Kind::Number, |it| Some(it.server().map_or(0, |it| it.transactions))),
            ("TXN-COUNT", _) => shown(Kind::Number, |it| Some(it.connection().transactions)),
            ("ID", "REQUEST") => shown(Kind::Number, |it| Some(it.id())),
            ("ID", "PROCESS") => shown(Kind::Text, |it| Some(it.core().process_uuid())),
            ("ID", "UNIQUE") => shown(Kind::Text, |it| Some(format!("{}-{}", it.core().process_uuid(), it.id()))),
            ("RANDOM", _) => {
                let limit = number(part, 1..=i64::MAX)?;
                shown(Kind::Number, move |_| Some(fastrand::i64(0..limit)))
            }
            ("NOW", _) => {
                let (part, zone) = (time_part(part).ok_or_else(unknown)?, TimeZone::system());
                let zone_of = move |call: &Call<'_>| if call.controls().is_gmt { TimeZone::UTC } else { zone.clone() };
                shown(Kind::Number, move |it| Some(part(&Timestamp::now().to_zoned(zone_of(it)))))
            }
            ("TCP-INFO", _) => shown(Kind::Text, |it| {
                let spell = |it: TcpInfo| {
                    format!(
                        "{};{};{};{}",
                        it.round_trip_micros, it.retransmit_timeout_micros, it.congestion_window, it.retransmits
                    )
                };
                Some(it.tcp_info().map_or("-".into(), spell))
            }),
            ("DBM", _) => {
                findings.flaws.push("%{DBM} is always empty, as in Traffic Server".into());
                text(|_| None)
            }
            ("IP" | "ID" | "NEXT-HOP", _) => return Err(unknown().into()),
            _ => return Ok(None),
        }))
    }
}

fn text(read: impl Fn(&Call<'_>) -> Option<Vec<u8>> + Send + Sync + 'static) -> Variable {
    Variable(Kind::Text, Box::new(read))
}

fn shown<T: ToString>(kind: Kind, read: impl Fn(&Call<'_>) -> Option<T> + Send + Sync + 'static) -> Variable {
    Variable(kind, Box::new(move |call| Some(read(call)?.to_string().into())))
}

fn geo(part: &str, findings: &mut Findings<'_, '_>) -> Option<Variable> {
    let (kind, read): (_, fn(&Database, IpAddr) -> Option<String>) = match part {
        "" | "COUNTRY" => (Kind::Text, |all, it| all.country(it).map(Into::into)),
        "ASN-NAME" => (Kind::Text, |all, it| all.get(it, &["autonomous_system_organization"])),
        "ASN" => (Kind::Number, |all, it| Some(all.get::<u32>(it, &["autonomous_system_number"])?.to_string())),
        // Only MaxMind's former format numbers the countries.
        "COUNTRY-ISO" => (Kind::Number, |_, _| None),
        _ => return None,
    };
    let (database, unknown) = (findings.database.clone(), if kind == Kind::Text { "(unknown)" } else { "-1" });
    if database.is_none() {
        findings.flaws.push("%{GEO} has no database; name one with --geo-db-path".into());
    }
    let value = move |call: &Call<'_>| read(database.as_ref()?, call.client_ip()?);
    Some(shown(kind, move |call| Some(value(call).unwrap_or(unknown.into()))))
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

fn inbound(name: &str) -> Option<fn(Connection) -> Option<String>> {
    fn tag(connection: Connection, prefix: &str) -> Option<String> {
        connection.protocols.into_iter().find(|tag| tag.starts_with(prefix)).map(String::from)
    }
    Some(match name {
        "LOCAL-PORT" => |it| Some(it.local.port().to_string()),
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
