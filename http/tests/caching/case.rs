//! Short ways to write messages and settings. In a list of field lines, `|` separates the lines.

use std::time::Duration;

use ringroad_config::{CacheControl, Records};
use ringroad_http::*;

/// Fri, 15 Jan 2027 08:00:00 GMT, when every response here is received.
const START_SECONDS: i64 = 1_800_000_000;
pub const AT_ONCE: Exchanged = Exchanged { requested: at(0), received: at(0), clock_setback: Duration::ZERO };

pub const fn at(seconds: i64) -> Timestamp {
    Timestamp::from_unix_millis((START_SECONDS + seconds) as u64 * 1000)
}

pub fn date(seconds: i64) -> String {
    at(seconds).to_http_date()
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn fields(lines: &str) -> Fields {
    response(200, lines).fields
}

pub fn response(status: u16, lines: &str) -> Response {
    let mut response = Response::new(status);
    for line in lines.split('|').filter(|line| !line.is_empty()) {
        let (name, value) = line.split_once(':').unwrap();
        response.fields.append(name, value.trim());
    }
    response
}

pub fn lines(fields: &Fields) -> String {
    let mut text = Vec::new();
    fields.render(&mut text);
    String::from_utf8(text).unwrap().trim_end().replace("\r\n", "|")
}

/// A 200 with these fields, whether or not a policy would store it.
pub fn stored(lines: &str) -> Stored {
    Stored::new(&response(200, lines), Selector::default(), AT_ONCE)
}

/// One request to a cache with certain settings.
pub struct Case {
    records: Records,
    rules: CacheControl,
    pub request: Request,
}

pub fn get(lines: &str) -> Case {
    ask("GET /", lines)
}

pub fn ask(first_words: &str, lines: &str) -> Case {
    let head = format!("{first_words} HTTP/1.1|Host: site|{lines}").trim_end_matches('|').replace('|', "\r\n");
    let mut request = Request::default();
    request.parse((head + "\r\n\r\n").as_bytes(), &Limits::default()).unwrap().unwrap();
    Case { records: Records::default(), rules: CacheControl::default(), request }
}

impl Case {
    /// `name` is what follows `proxy.config.http.`.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.records.set(&format!("proxy.config.http.{name}"), &value.to_string()).unwrap();
        self
    }

    /// By default, a client cannot force a request through to the origin.
    pub fn heeding_clients(self) -> Self {
        self.with("cache.ignore_client_no_cache", 0).with("cache.ignore_client_cc_max_age", 0)
    }

    pub fn ruled(mut self, rule: impl FnOnce(&mut CacheControl)) -> Self {
        rule(&mut self.rules);
        self
    }

    pub fn policy(&self) -> Policy<'_> {
        Policy::new(&self.records, &self.rules, &self.request)
    }

    pub fn store(&self, status: u16, lines: &str) -> Result<Stored, NotStored> {
        self.policy().store(&response(status, lines), AT_ONCE)
    }

    pub fn refusal(&self, status: u16, lines: &str) -> Option<NotStored> {
        self.store(status, lines).err()
    }

    pub fn lifetime(&self, lines: &str) -> u64 {
        self.policy().lifetime(&stored(lines)).as_secs()
    }

    pub fn usability(&self, lines: &str, seconds_later: i64) -> Usability {
        self.policy().usability(&stored(lines), at(seconds_later))
    }

    pub fn serves_on_error(&self, lines: &str, seconds_later: i64) -> bool {
        self.policy().serves_on_error(&stored(lines), at(seconds_later))
    }
}
