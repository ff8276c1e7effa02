//! `background_fetch.so`: fetches the whole of an object once a client has had a range of it from the origin.

use std::cmp::Ordering;

use ringroad_plugins::{Flow, Hook, Hooks, Overrides, Plugin, Result, Setup, Transaction};

use crate::background::{self, UnderWay};
use crate::options::each_option;
use crate::ranges::range_records;
use crate::syntax::{Addresses, lines, number, read_settings};

const MOST_FETCHES: usize = 256;

pub struct BackgroundFetch {
    /// The first that holds says whether to fetch. If none does, the object is fetched.
    rules: Vec<(Test, bool)>,
    takes_304: bool,
    records: Overrides,
    under_way: UnderWay,
}

enum Test {
    Client(Addresses),
    /// Of the whole object.
    Length(Ordering, u64),
    /// The header has this in its value. `*` stands for any.
    Header(String, String),
}

impl BackgroundFetch {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (mut rules, mut takes_304) = (Vec::new(), false);
        each_option(setup, &["--config -c =", "--allow-304 -a", "--log -l ="], |setup, name, value| {
            match name {
                "--allow-304" => takes_304 = true,
                "--log" => setup.warn("--log has no effect: the fetches are in the access logs"),
                _ => match read_settings(setup, value) {
                    Err(why) => setup.warn(format_args!("there are no rules: {why}")),
                    Ok(text) => lines(&text).for_each(|(number, line)| match read_rule(line) {
                        Ok(rule) => rules.push(rule),
                        Err(why) => setup.warn_at(value, number, format_args!("this rule is ignored: {why}")),
                    }),
                },
            }
            Ok(())
        })?;
        Ok(Self { rules, takes_304, records: range_records()?, under_way: UnderWay::default() })
    }

    fn is_wanted(&self, transaction: &Transaction) -> Option<bool> {
        let (request, mut response) = (transaction.request(), transaction.server_response()?.clone());
        let range = response.fields.get("Content-Range").map(|it| String::from_utf8_lossy(&it).into_owned());
        let total: Option<u64> = range.and_then(|range| range.rsplit('/').next()?.parse().ok());
        let holds = |test: &Test| match test {
            Test::Client(addresses) => addresses.contains(transaction.client().ip()),
            Test::Length(order, len) => total.is_some_and(|total| [*order, Ordering::Equal].contains(&total.cmp(len))),
            Test::Header(name, part) => (request.fields.get(name).or_else(|| response.fields.get(name)))
                .is_some_and(|value| part == "*" || memchr::memmem::find(&value, part.as_bytes()).is_some()),
        };
        let is_included = self.rules.iter().find(|(test, _)| holds(test)).is_none_or(|(_, includes)| *includes);
        let is_part = response.status() == 206;
        let is_revalidation = response.status() == 304 && self.takes_304;
        response.set_status(200);
        response.fields.remove("Content-Range");
        Some(
            request.method() == "GET"
                && is_included
                && (is_revalidation || is_part && transaction.would_store(&response)),
        )
    }
}

fn read_rule(line: &str) -> Result<(Test, bool)> {
    let [word @ ("include" | "exclude"), name, value, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err("expected include or exclude, a header and a value".into());
    };
    let test = match (name, value.split_at_checked(1)) {
        ("Client-IP", Some(("*", ""))) => Test::Client(Addresses::parse("0.0.0.0/0,::/0")?),
        ("Client-IP", _) => Test::Client(Addresses::parse(value)?),
        ("Content-Length", Some(("<", len))) => Test::Length(Ordering::Less, number(len, 0..=u64::MAX)?),
        ("Content-Length", Some((">", len))) => Test::Length(Ordering::Greater, number(len, 0..=u64::MAX)?),
        _ => Test::Header(name.into(), value.into()),
    };
    Ok((test, word == "include"))
}

impl Plugin for BackgroundFetch {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap | Hook::ReadResponse
    }

    fn concerns(&self, _: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        has_field("Range")
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        if !transaction.request().fields.has("Range") {
            return Ok(Flow::Continue);
        } else if hook == Hook::PostRemap {
            self.records.apply(transaction)?;
        } else if !transaction.is_internal() && self.is_wanted(transaction) == Some(true) {
            let request = background::request_like(transaction, transaction.pristine_url())?;
            if let Ok(ticket) = self.under_way.enter(&request.url, MOST_FETCHES) {
                background::fetch("background_fetch.so", transaction, request, move |_| drop(ticket));
            }
        }
        Ok(Flow::Continue)
    }
}
