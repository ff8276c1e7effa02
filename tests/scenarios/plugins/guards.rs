//! The plugins that let requests in, and those that sign for an origin, beyond what the differential cases show.

use std::fs;

use super::with_plugin;
use crate::kit::*;

#[test]
fn only_the_server_that_authorises_can_name_the_user() {
    let origin = Origin::serve(|seen| match seen.method() {
        "HEAD" if seen.has("Cookie") => reply(200).field("X-Auth-User", "known").max_age(60),
        "HEAD" => reply(403),
        _ => reply(200).control("public, max-age=60").body("private"),
    });
    let proxy = with_plugin(&origin, "authproxy.so --auth-transform=head --forward-header-prefix=X-Auth-").start();
    let claiming = || get("/").field("X-Auth-User", "root").field("X-Auth-Role", "all");

    assert_eq!(proxy.send(claiming().field("Cookie", "a=1")).body.text(), "private");
    assert_eq!(["X-Auth-User", "X-Auth-Role"].map(|name| origin.last().field(name)), [Some("known".into()), None]);
    for request in [claiming(), claiming().field("@AuthProxy", 1)] {
        let refusal = proxy.send(request);
        assert!(refusal.status >= 400 && refusal.body != *"private", "{refusal:?}");
    }
}

#[test]
fn a_purge_of_a_rule_lasts_through_a_crash_and_an_upgrade() {
    let origin = Origin::counting("max-age=600");
    let state = Setup::new();
    let line = format!("remap_purge.so --secret=word --state-file={}", state.path("generation").display());
    let proxy = with_plugin(&origin, &line).start();
    let first = proxy.get("/a").body.text();
    let proxy = proxy.restart();

    assert_eq!(proxy.purge("/word"), 200);
    let proxy = proxy.kill().start();
    let second = proxy.get("/a").body.text();
    proxy.upgrade();

    assert_ne!(first, second);
    assert_ne!(proxy.get("/a").body.text(), first);
    fs::write(state.path("generation"), "torn").unwrap();
    let (works, said) = proxy.setup().run(&["check"]);
    assert!(!works && said.contains("does not hold a number"), "{said}");
}

#[test]
fn credentials_that_expire_are_read_again_without_a_reload() {
    let origin = Origin::always(reply(200));
    let file = |name| format!("access_key={name}\nsecret_key=hidden\nversion=awsv4\nexpiration=1");
    let proxy = with_plugin(&origin, "origin_server_auth.so --config=bucket").file("bucket", file("old")).start();
    let signs_as = |name| {
        proxy.get("/");
        origin.last().field("Authorization").unwrap().contains(&format!("Credential={name}/"))
    };
    assert!(signs_as("old"));

    proxy.setup().rewrite("bucket", file("new"));

    eventually("the new key signs", || signs_as("new"));
}

#[test]
fn a_guard_whose_file_is_faulty_is_an_error_that_shows_no_secret() {
    let origin = Origin::always(reply(200));
    for (plugin, content, cause) in [
        ("url_sig.so own", "key16 = hidden", "own:1"),
        ("uri_signing.so own", r#"{"us": {"keys": "hidden"}}"#, "line 1 is not as expected"),
        ("s3_auth.so --config=own", "secret_key=hidden", "expected an access_key"),
        ("maxmind_acl.so own", "maxmind: {database: own, alow: {country: [SE]}}", "not alow"),
        ("maxmind_acl.so own", "maxmind: {database: own, allow: {country: [SE]}}", "cannot read the database"),
    ] {
        let (works, said) = with_plugin(&origin, plugin).file("own", content).run(&["check"]);
        assert!(!works && said.contains(cause) && !said.contains("hidden"), "{said}");
    }
}

#[test]
fn a_reload_takes_up_a_new_database_of_countries() {
    let (origin, client) = (Origin::always(reply(200).max_age(60)), [127, 0, 0, 1].into());
    let setup = with_plugin(&origin, "maxmind_acl.so acl").file("countries", geo_database(&[(client, "SE")]));
    let proxy = setup.file("acl", "maxmind: {database: countries, allow: {country: [se]}}").start();
    assert_eq!(proxy.get("/").status, 200);

    proxy.setup().rewrite("countries", geo_database(&[(client, "NO"), ([10, 0, 0, 1].into(), "SE")]));
    proxy.reload();

    assert_eq!(proxy.get("/").status, 403);
}
