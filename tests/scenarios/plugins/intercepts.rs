//! Intercepts and sub-requests.

use super::{assert_field, probed};
use crate::kit::*;

#[test]
fn an_intercept_stands_for_everything_and_a_server_intercept_for_the_origin() {
    let origin = Origin::always(reply(200));
    let proxy = probed(&origin).file("remap.config", format!("map /mapped {}", origin.url())).start_example("probe");
    let whole = || proxy.send(get("/no-rule").at("ReadRequest", "intercept count")).body.text();
    let server = || proxy.send(get("/mapped").at("PostRemap", "intercept-server count")).body.text();

    assert_eq!([whole(), whole(), server(), server(), proxy.get("/mapped").body.text()], ["0", "1", "2", "2", "2"]);
    assert_eq!(proxy.send(get("/mapped").at("PostRemap", "intercept count")).body, *"3");

    let post =
        |name, body: &[u8]| proxy.send(request("POST", "/").at("PreRemap", format!("intercept {name}")).body(body));
    let body = noise(1, 300 * KIB);
    assert_eq!(post("echo", &body).body, body);
    let rest = post("rest", b"abcde");
    assert!(rest.whole && rest.body == *"cde", "{rest:?}");
    let raw = post("raw", b"HTTP/1.1 404 Lost\r\nOwn: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n");
    assert!(raw.first_line.ends_with("404 Lost") && raw.has("Own") && raw.body == *"ab", "{raw:?}");
    assert_eq!([post("raw", b"nonsense").status, post("busy", b"").status], [500, 503]);
    let impatient = request("POST", "/").at("ReadRequest", "override http.transaction_no_activity_timeout_out 1");
    assert_eq!(proxy.send(impatient.at("PreRemap", "intercept silent").body("a")).status, 504);
    assert_eq!(origin.requests(), 0);
}

#[test]
fn requests_for_a_server_intercept_are_collapsed() {
    let (gate, body) = (Gate::new(), noise(1, 3 * MIB));
    let origin = Origin::always(reply(200).max_age(60).body(body.clone()).held_at(&gate));
    let proxy = probed(&origin).start_example("probe");

    let request = get("/").at("PostRemap", "intercept-server fetch").field("From-Url", "http://site.test/source");
    let mut connections = proxy.begin_many(6, request);
    gate.open();

    let replies: Vec<_> = connections.iter_mut().map(Connection::reply).collect();
    assert!(replies.iter().all(|reply| reply.body == body));
    assert_eq!(replies.iter().filter(|reply| reply.cache_status().contains("collapsed")).count(), 5);
}

#[test]
fn a_sub_request_passes_through_the_rules_and_the_cache_and_cannot_nest_for_ever() {
    let origin = Origin::counting("max-age=60");
    let proxy = probed(&origin).start_example("probe");
    let fetch = |what| {
        proxy.send(get("/").at("ReadRequest", format!("fetch http://site.test/{what}")).at("PreRemap", "status 204"))
    };

    assert_field(&fetch("part"), "Notes", "200 0");
    assert_field(&fetch("part"), "Notes", "200 0");
    assert_field(&fetch("form data"), "Notes", "200 1");
    assert_eq!((origin.last().method(), origin.last().body), ("POST", b"data".into()));

    assert!(fetch("loop again").field("Notes").unwrap().starts_with("200 200 200 500 "));
    eventually("it says why", || proxy.log().contains("sub-requests may nest 4 deep"));
}
