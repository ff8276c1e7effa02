//! A wall clock that is set while the proxy runs.

use std::fs;
use std::time::{Duration, SystemTime};

use crate::kit::*;

/// Puts the proxy's wall clock so many seconds ahead of the real one.
fn set_clock(setup: &Setup, seconds: i64) {
    fs::write(setup.path("clock.new"), format!("{seconds:+}\n")).unwrap();
    fs::rename(setup.path("clock.new"), setup.path("clock")).unwrap();
}

fn start_with_own_clock(origin: &Origin) -> Option<Proxy> {
    if !installed("faketime") {
        return None;
    }
    let library = tool("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]).output().unwrap().stdout;
    let setup = Proxy::before(origin).env("LD_PRELOAD", String::from_utf8(library).unwrap().trim());
    set_clock(&setup, 0);
    let file = setup.path("clock");
    let setup = setup.env("FAKETIME_TIMESTAMP_FILE", file.display()).env("FAKETIME_NO_CACHE", 1);
    Some(setup.env("FAKETIME_DONT_FAKE_MONOTONIC", 1).start())
}

fn age(reply: &Reply) -> u64 {
    reply.field("Age").unwrap().parse().unwrap()
}

#[test]
fn an_object_gets_no_younger_when_the_clock_is_set_back() {
    let origin = Origin::always(reply(200).max_age(1000).body("page"));
    let Some(proxy) = start_with_own_clock(&origin) else { return };
    proxy.get("/page");
    set_clock(proxy.setup(), 500);
    assert!(age(&proxy.get("/page")) >= 499);

    set_clock(proxy.setup(), -5000);

    let later = proxy.get("/page");
    assert!(later.is_hit() && (499..1000).contains(&age(&later)), "{}", age(&later));
}

#[test]
fn what_is_fetched_after_the_clock_was_set_back_has_that_clocks_date_and_is_fresh() {
    let origin = Origin::always(reply(200).max_age(1000).body("page"));
    let Some(proxy) = start_with_own_clock(&origin) else { return };

    set_clock(proxy.setup(), -5000);

    let (first, second) = (proxy.get("/page"), proxy.get("/page"));
    let date = httpdate::parse_http_date(&first.field("Date").unwrap()).unwrap();
    assert!(SystemTime::now().duration_since(date).unwrap() >= Duration::from_secs(5000));
    assert!(second.is_hit() && age(&second) < 500, "{}", age(&second));
}
