//! Transforms and intercepts with bodies of many blocks.

use super::*;

#[test]
fn a_transform_streams_and_may_wait() {
    let (body, gate) = (noise(1, 2 * MIB), Gate::new());
    let origin = Origin::always(reply(200).body(body.clone()).paused_after(MIB, &gate));
    let proxy = with_script(&origin, "own.lua", "").start();

    let mut connection = proxy.begin(case("append"));
    let head = connection.head();
    assert_eq!(head.field("Content-Length"), Some((2 * MIB + 4).to_string()));
    assert_eq!(connection.read(MIB).0, body[..MIB]);
    gate.open();
    assert_eq!(connection.read(MIB + 4).0, [&body[MIB..], b"TAIL"].concat());

    origin.switch_to(reply(200).body(body.clone()).chunked());
    assert!(proxy.send(case("append")).body.0 == [&body[..], b"TAIL"].concat());
    assert_eq!(proxy.send(case("pieces")).body, "300000 true");
    assert_eq!(proxy.send(case("early_end")).body, "enough");
    origin.switch_to(reply(200).body(""));
    assert_eq!(proxy.send(case("append")).body, "TAIL");

    proxy.send(request("POST", "/").field("Case", "upload").body(body.clone()));
    assert!(origin.last().body == [&body[..], b"100000"].concat());
}

#[test]
fn what_a_failed_transform_made_is_neither_whole_nor_stored() {
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, MIB)));
    let proxy = with_script(&origin, "own.lua", "").start();

    let broken = proxy.send(case("broken_transform"));

    assert!(!broken.whole || broken.status == 500);
    await_log(&proxy, "at the end");
    assert_eq!(proxy.send(get("/broken_transform").host("site.test")).body.len(), MIB);
    assert_eq!(origin.requests(), 2);
}

#[test]
fn an_intercept_goes_at_its_readers_pace_and_a_fetch_has_a_limit() {
    let origin = Origin::always(reply(200));
    let proxy = with_script(&origin, "own.lua", "@pparam=--memory-limit=16").start();
    let before = proxy.peak_resident_bytes();

    let mut connection = proxy.begin(case("endless"));
    connection.head();
    (0..64).for_each(|_| _ = connection.read(MIB));

    assert_eq!(shown(&proxy.send(case("fetch_endless"))), format!("200 {} true", 4 * MIB));
    assert!(proxy.peak_resident_bytes() < before + 56 * MIB);
}
