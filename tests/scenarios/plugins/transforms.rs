//! Transforms of responses and of requests.

use super::{assert_field, probed};
use crate::kit::*;

#[test]
fn the_cache_keeps_the_result_or_the_original_and_lengths_and_validators_stay_right() {
    let origin = Origin::always(resource("v1", "abcdef").max_age(60).field("Content-MD5", "x"));
    let proxy = probed(&origin).start_example("probe");
    let with = |target, how| get(target).at("PostRemap", format!("transform {how}"));

    for reply in [proxy.send(with("/result", "twice")), proxy.send(with("/result", "twice")), proxy.get("/result")] {
        assert!(reply.body == *"abcdefabcdef" && !reply.has("Content-MD5"), "{reply:?}");
        assert_field(&reply, "Content-Length", "12");
        assert_field(&reply, "ETag", "W/\"v1\"");
    }
    assert_eq!(proxy.send(with("/result", "twice").range("4-7")).body, *"efab");

    for _ in 0..2 {
        let reply = proxy.send(with("/original", "capitals original"));
        assert_eq!(reply.body, *"ABCDEF");
        assert_field(&reply, "ETag", "W/\"v1\"");
    }
    let plain = proxy.get("/original");
    assert_eq!(
        (plain.body.text(), plain.field("ETag").unwrap(), origin.requests()),
        ("abcdef".into(), "\"v1\"".into(), 2)
    );
    let ranged = proxy.send(with("/original", "twice original").range("0-1"));
    assert_eq!((ranged.status, ranged.body.text()), (200, "abcdefabcdef".into()));
    assert_eq!(proxy.send(with("/original", "twice original").field("If-None-Match", "W/\"v1\"")).status, 304);
    assert!(
        !proxy.send(request("HEAD", "/original").at("PostRemap", "transform twice original")).has("Content-Length")
    );

    assert_eq!(proxy.send(with("/part", "twice").range("4-7")).body, *"efab");
    assert!(!origin.last().has("Range"));
    assert_eq!(proxy.send(with("/both", "threes").at("PostRemap", "transform capitals")).body, *"CBAFED");

    assert_eq!(proxy.send(with("/result", "twice").at("CacheLookupComplete", "stale")).body, *"abcdefabcdef");
    assert_eq!(origin.last().field("If-None-Match").unwrap(), "W/\"v1\"");
}

#[test]
fn a_transform_streams_and_may_leave_bytes_for_later() {
    let (gate, body) = (Gate::new(), noise(1, 3 * MIB + 2));
    let origin = Origin::always(reply(200).max_age(60).chunked().body(body.clone()).paused_after(7, &gate));
    let proxy = probed(&origin).start_example("probe");
    let mut expected = body;
    expected.chunks_exact_mut(3).for_each(<[u8]>::reverse);

    let mut connection = proxy.begin(get("/").at("ReadResponse", "transform threes"));
    let head = connection.head();
    assert_eq!(connection.read(6), expected[..6]);
    gate.open();
    assert_eq!(connection.finish(head).body, expected[6..]);

    eventually("it was stored", || proxy.is_cached("/"));
    assert_eq!(proxy.get("/").body, expected);
    assert_eq!(
        proxy.send(get("/").at("CacheLookupComplete", "transform capitals")).body,
        expected.to_ascii_uppercase()
    );
}

#[test]
fn a_client_that_does_not_read_holds_the_origin_back() {
    let origin = Origin::always(reply(200).control("no-store").body(noise(1, MIB)).repeated(128));
    let proxy = probed(&origin).start_example("probe");

    let mut connection =
        proxy.begin(get("/").at("PostRemap", "transform pass").at("PostRemap", "transform pass original"));
    connection.head();
    for read_mib in 1..=128 {
        assert_eq!(connection.read(MIB).len(), MIB);
        if read_mib < 8 {
            proxy.settle();
        }
        assert!(origin.body_bytes_sent() < (read_mib + 40) * MIB, "after {read_mib} MiB");
    }
}

#[test]
fn a_body_that_goes_wrong_is_cut_and_not_stored() {
    let gate = Gate::new();
    let page = reply(200).max_age(60).body(noise(1, 1000));
    let origin = Origin::script([page.clone().paused_after(10, &gate), page.clone().cut_after(500), page]);
    let proxy = probed(&origin).start_example("probe");

    let mut connection = proxy.begin(get("/panic").at("PostRemap", "transform panic-later"));
    let head = connection.head();
    gate.open();
    assert!(head.status == 200 && !connection.finish(head).whole);
    for (target, name) in [("/cut", "pass"), ("/liar", "liar")] {
        let reply = proxy.send(get(target).at("PostRemap", format!("transform {name}")));
        assert!(reply.status >= 500 || !reply.whole, "{reply:?}");
    }

    assert!(!["/panic", "/cut", "/liar"].iter().any(|target| proxy.is_cached(target)));
    let log = proxy.log_with_panics();
    assert!(
        log.contains("probe.so failed: it panicked: in the body") && log.contains("1000000 were declared"),
        "{log}"
    );
}

#[test]
fn a_request_is_transformed_with_its_length_or_in_chunks() {
    let origin = Origin::always(reply(200));
    let (proxy, body) = (probed(&origin).start_example("probe"), noise(2, 2 * MIB));
    let post = |name, body: &[u8]| request("POST", "/").at("PostRemap", format!("transform {name} request")).body(body);

    assert_eq!(proxy.send(post("twice", b"ab")).status, 200);
    assert_eq!((origin.last().body, origin.last().field("Content-Length")), (b"abab".into(), Some("4".into())));

    assert_eq!(proxy.send(post("capitals", &body).field("Expect", "100-continue")).status, 200);
    assert!(origin.last().body == body.to_ascii_uppercase() && origin.last().has("Transfer-Encoding"));
}

#[test]
fn both_bodies_are_transformed_over_http_2() {
    if !installed("curl") {
        return;
    }
    let (origin, body) = (Origin::serve(|seen| reply(200).body(seen.body.clone())), b"abc".repeat(200_000));
    let proxy = probed(&origin).tls().file("body", &body).start_example("probe");

    let mut curl = tool("curl");
    curl.current_dir(proxy.setup().folder()).args([
        "-sS",
        "--noproxy",
        "*",
        "--http2",
        "--cacert",
        "ca.pem",
        "-w",
        "%{http_version}",
    ]);
    curl.args(["-H", "At-PostRemap: transform threes request", "-H", "At-PostRemap: transform capitals original"]);
    let output = curl.args(["--data-binary", "@body", &format!("https://{}/", proxy.address)]).output().unwrap();

    assert!(
        output.stdout == [&b"CBA".repeat(200_000)[..], b"2"].concat(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
