//! Reading and playing one case.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::servers::Servers;
use crate::kit::*;

pub struct Case<'a> {
    name: &'a str,
    configuration: Vec<&'a str>,
    server_name: Option<&'a str>,
    steps: Vec<Step<'a>>,
}

struct Step<'a> {
    request: &'a str,
    response: &'a str,
    /// For each [`Side`].
    outcomes: [&'a str; 2],
}

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Ringroad,
    TrafficServer,
    /// ringroad with Traffic Server's own plugins. Where the two servers differ, it is like one or the other.
    Host,
}

impl<'a> Case<'a> {
    pub fn read_all(text: &'a str) -> Vec<Self> {
        let mut cases: Vec<Self> = Vec::new();
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//")) {
            if let Some(name) = line.strip_prefix("== ") {
                cases.push(Self { name, configuration: Vec::new(), server_name: None, steps: Vec::new() });
                continue;
            }
            let case = cases.last_mut().expect("a file begins with a case");
            if let Some(difference) = line.strip_prefix("Traffic Server: ") {
                let (outcome, _) = difference.split_once("  (").expect("a difference has a reason");
                case.steps.last_mut().unwrap().outcomes[Side::TrafficServer as usize] = outcome;
            } else if let Some((exchange, outcome)) = line.split_once("  >  ") {
                let (request, response) = exchange.split_once("  <  ").unwrap_or((exchange, "200"));
                case.steps.push(Step { request: request.trim(), response: response.trim(), outcomes: [outcome; 2] });
            } else if let Some(name) = line.strip_prefix("tls ") {
                case.server_name = Some(name);
            } else {
                case.configuration.push(line);
            }
        }
        cases
    }

    pub fn setup(&self, servers: &Servers) -> Setup {
        let (mut setup, mut files) = (Proxy::before(servers.origin()), BTreeMap::<&str, String>::new());
        // No case needs a name server, and none may ask the machine's.
        setup = setup.record("dns.resolv_conf", "NULL").record("dns.nameservers", own_address());
        setup = if self.server_name.is_some() { setup.tls() } else { setup.file("ca.pem", AUTHORITY.pem()) };
        for line in &self.configuration {
            if let Some(name) = line.strip_prefix("debian ") {
                setup = name.split(' ').fold(setup, Setup::debians_plugin);
                continue;
            } else if let Some(name) = line.strip_prefix("example ") {
                setup = name.split(' ').fold(setup, Setup::example_plugin);
                continue;
            }
            let [kind, name, value] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("cannot read {line}") };
            let value = fill(value, setup.address, servers).replace("{folder}", setup.folder().to_str().unwrap());
            match kind {
                "record" => setup = setup.record(name, value),
                "geo" => setup = setup.file(name, geo_database(&value.split(' ').map(country).collect::<Vec<_>>())),
                "file" => *files.entry(name).or_default() += &format!("{value}\n"),
                _ => panic!("cannot read {line}"),
            }
        }
        files.into_iter().fold(setup, |setup, (name, content)| setup.file(name, content))
    }

    /// The steps whose outcome is not the expected one.
    pub fn play(&self, side: Side, proxy: SocketAddr, servers: &Servers, pause: Duration) -> Vec<String> {
        let mut surprises = Vec::new();
        for (step, number) in self.steps.iter().zip(1..) {
            eprintln!("{side:?}: {}, #{number}", self.name);
            let accepted = step.outcomes.get(side as usize).map_or(&step.outcomes[..], std::slice::from_ref);
            let (expected, response) = (accepted[0], fill(step.response, proxy, servers));
            servers.begin_step(|name| {
                let mut parts = response.split(" // ");
                let usual = parts.next().unwrap();
                script(parts.find_map(|part| part.strip_prefix(name)).map_or(usual, str::trim), number)
            });
            let request = fill(step.request, proxy, servers);
            let (client, request) =
                request.strip_prefix("from ").and_then(|rest| rest.split_once(' ')).unwrap_or(("127.0.0.1", &request));
            let mut connection = Connection::from(client, proxy);
            if let Some(name) = self.server_name {
                connection = TlsClient::new().over(connection.stream().try_clone().unwrap(), name).unwrap();
            }
            let reply = connection.send(message(request));
            if let Some((_, rest)) = expected.split_once("later target=") {
                let target = rest.split(' ').next().unwrap();
                eventually(target, || servers.asked().iter().any(|(_, seen)| seen.target() == target));
                // Nothing tells when that response has been stored.
                std::thread::sleep(Duration::from_millis(100));
            }
            std::thread::sleep(pause);
            let actual = |expected| describe(&reply, &servers.asked(), expected);
            if !accepted.iter().any(|expected| matches_pattern(&fill(expected, proxy, servers), &actual(expected))) {
                let actual = actual(expected);
                surprises.push(format!(
                    "{}, #{number} {}\n  expected: {expected}\n  {side:?}: {actual}",
                    self.name, step.request
                ));
            }
        }
        surprises
    }
}

/// Replaces `{NAME}`, `{NAME_host}` and `{NAME_port}` for the proxy and each server, and `{date SECONDS}`.
fn fill(text: &str, proxy: SocketAddr, servers: &Servers) -> String {
    let mut text = text.to_owned();
    for (name, address) in servers.addresses().chain([("proxy", proxy)]) {
        text = text.replace(&format!("{{{name}_host}}"), &address.ip().to_string());
        text = text.replace(&format!("{{{name}}}"), &address.to_string());
        text = text.replace(&format!("{{{name}_port}}"), &address.port().to_string());
    }
    while let Some((before, rest)) = text.split_once("{date ") {
        let (seconds, after) = rest.split_once('}').unwrap();
        text = format!("{before}{}{after}", date_in(seconds.parse().unwrap()));
    }
    text
}

fn country(pair: &str) -> (Ipv4Addr, &str) {
    pair.split_once('=').map(|(address, country)| (address.parse().unwrap(), country)).unwrap()
}

fn fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split(" | ").skip(1).map(|field| field.split_once(": ").unwrap_or((field, "")))
}

fn message(text: &str) -> Request {
    let mut words = text.split(" | ").next().unwrap().split(' ');
    let (method, target) = (words.next().unwrap(), words.next().unwrap());
    let request =
        if words.next() == Some("HTTP/1.0") { request(method, target).http_1_0() } else { request(method, target) };
    fields(text).fold(request, |request, (name, value)| match name {
        "Host" if value.is_empty() => request.without_host(),
        "Host" => request.host(value),
        "body" => request.body(value.replace("\\n", "\r\n")),
        _ => request.field(name, value),
    })
}

fn script(text: &str, number: usize) -> Script {
    let Ok(status) = text.split(' ').next().unwrap().parse() else { return hang_up_before_head() };
    let script = reply(status).body(format!("#{number}"));
    let script = if text.contains("| Date: ") { script } else { script.field("Date", date_in(0)) };
    fields(text).fold(script, |script, (name, value)| match name {
        "chunked" => script.chunked(),
        "body" => script.body(value),
        _ => script.field(name, value),
    })
}

/// The outcome, with the fields that `expected` speaks of.
fn describe(reply: &Reply, asked: &[(&str, Seen)], expected: &str) -> String {
    let seen = asked.last().map(|(_, seen)| seen);
    let body = if reply.body.starts_with(b"#") { reply.body.text() } else { "-".into() };
    let contact = match seen {
        None => "unasked",
        Some(seen) if seen.has("If-None-Match") || seen.has("If-Modified-Since") => "revalidated",
        Some(_) => "fetched",
    };
    let observe = |wanted: &str| {
        let subject = wanted.split_once('=').unwrap().0;
        let value = match subject.split_once(' ').unwrap() {
            ("reply", "body") => Some(reply.body.text().trim().into()),
            ("asked", "servers") => Some(asked.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" ")),
            ("origin", "sni") => seen.and_then(|seen| seen.tls.name.clone()),
            ("origin", "line") => seen.map(|seen| seen.first_line.clone()),
            ("reply", name) => reply.field(name),
            ("origin", "body") => seen.map(|seen| String::from_utf8_lossy(&seen.body).into()),
            ("later", "target") => asked
                .iter()
                .map(|(_, seen)| seen.target())
                .find(|it| wanted.ends_with(&format!("={it}")))
                .map(Into::into),
            ("origin", "target") => seen.map(|seen| seen.target().into()),
            ("origin", name) => seen.and_then(|seen| seen.field(name)),
            _ => panic!("cannot read {wanted}"),
        };
        format!(" | {subject}={}", value.as_deref().unwrap_or("none"))
    };
    format!("{} {body} {contact}{}", reply.status, expected.split(" | ").skip(1).map(observe).collect::<String>())
}

/// `…` in the pattern stands for any text within one field, but not for its absence.
fn matches_pattern(pattern: &str, actual: &str) -> bool {
    let matches = |(pattern, actual): (&str, &str)| match pattern.split_once('…') {
        None => pattern == actual,
        Some((start, end)) => actual.strip_prefix(start).is_some_and(|rest| rest.ends_with(end) && rest != "none"),
    };
    pattern.split(" | ").zip(actual.split(" | ")).all(matches)
}
