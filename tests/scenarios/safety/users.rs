//! One user's response never reaches another.

use std::collections::HashSet;
use std::sync::Mutex;

use super::*;

/// Logs a user in on a connection, as IIS does, and then answers with these directives.
fn ntlm_origin(control: &'static str) -> Origin {
    let logged_in = Mutex::new(HashSet::new());
    Origin::serve(move |seen| {
        let mut logged_in = logged_in.lock().unwrap();
        match seen.field("Authorization").as_deref() {
            Some("NTLM first") => return reply(401).field("WWW-Authenticate", "NTLM challenge"),
            Some("NTLM last") => drop(logged_in.insert(seen.peer)),
            _ => {}
        }
        match logged_in.contains(&seen.peer) {
            true => reply(200).control(control).body("alice's mail"),
            false => reply(401).field("WWW-Authenticate", "NTLM"),
        }
    })
}

#[test]
fn a_connection_that_a_user_has_logged_in_on_stays_that_clients_and_so_does_what_comes_on_it() {
    for (control, is_private_by_record) in [("private", 1), ("max-age=60", 1), ("private", 0)] {
        let origin = ntlm_origin(control);
        let proxy = Proxy::before(&origin).cores(1).record("http.auth_server_session_private", is_private_by_record);
        let (proxy, login) = (proxy.start(), |step| get("/mail").field("Authorization", step));
        let mut alice = proxy.connect();

        let statuses = [get("/mail"), login("NTLM first"), login("NTLM last"), get("/mail"), get("/mail")]
            .map(|request| alice.send(request).status);

        assert_eq!(statuses, [401, 401, 200, 200, 200]);
        assert_eq!(proxy.get("/mail").status, 401, "{control}");
        drop(alice);
        assert_eq!(proxy.get("/mail").status, 401);
    }
}

#[test]
fn the_same_holds_over_http_2_and_3() {
    let origin = ntlm_origin("max-age=60");
    let proxy = Proxy::before(&origin).quic().cores(1).start();
    let steps: [&[(&str, &str)]; 3] = [&[("authorization", "NTLM first")], &[("authorization", "NTLM last")], &[]];
    let stranger = || proxy.connect_securely().send(get("/mail")).status;

    let mut frames = Frames::to(proxy.address);
    let statuses = steps.map(|fields| {
        let stream = frames.ask("GET", "/mail", fields);
        frames.finish(stream).statuses()[0]
    });
    assert_eq!((statuses, stranger()), ([401, 200, 200], 401));

    let Some(mut client) = Quic::new() else { return };
    client.connect(proxy.address);
    let statuses = steps.map(|fields| client.send(serde_json::json!({"fields": h3("GET", "/mail", fields)})).status());
    assert_eq!((statuses, stranger()), ([401, 200, 200], 401));
}

#[test]
fn a_page_for_a_cookie_without_a_lifetime_of_its_own_reaches_nobody_else() {
    let pages = [
        reply(200).control("no-cache").tag("same"),
        reply(200).max_age(0),
        reply(200).control("max-age=0, stale-while-revalidate=600, stale-if-error=600"),
        reply(200).stale(),
        reply(200).field("Expires", "-1"),
        reply(200).field("Pragma", "no-cache").field("Expires", date_in(600)),
        reply(301).field("Location", "/home/alice"),
        reply(404),
    ];
    let origin = Origin::serve(move |seen| match seen.field("Cookie") {
        Some(user) => pages[seen.target()[1..].parse::<usize>().unwrap()].clone().body(user),
        None if seen.has("If-None-Match") => reply(304),
        None => reply(503),
    });
    let proxy = Proxy::before(&origin).record("http.negative_caching_enabled", 1).start();

    for target in (0..8).map(|number| format!("/{number}")) {
        let first = proxy.send(get(&target).field("Cookie", "alice"));
        assert!(first.body == "alice" && first.cache_status().ends_with("detail=personal"), "{target}: {first:?}");
        assert_eq!(proxy.send(get(&target).field("Cache-Control", "max-stale")).status, 503, "{target}");
    }
}

#[test]
fn a_users_page_leaves_the_public_one_to_stand_in_for_errors() {
    let origin = Origin::script([reply(200).stale().body("public"), reply(200).max_age(0).body("alice"), reply(503)]);
    let proxy = Proxy::before(&origin).start();

    let bodies = [get("/"), get("/").field("Cookie", "alice"), get("/")].map(|it| proxy.send(it).body.text());

    assert_eq!(bodies, ["public", "alice", "public"]);
}

#[test]
fn a_cookie_that_a_hook_adds_on_the_way_makes_the_page_personal_too() {
    let origin = echoing("max-age=0", &["Cookie"]);
    let proxy = rewriting(&origin, "cond %{SEND_REQUEST_HDR_HOOK}\nset-header Cookie %{IP:CLIENT}").start();

    proxy.send_from("127.0.0.1", get("/"));

    assert_eq!(proxy.send_from(OUTSIDER, get("/").field("Cache-Control", "max-stale")).body, OUTSIDER);
}

#[test]
fn a_401_or_a_403_retires_every_variant_whoever_gets_it() {
    let refusals = [reply(401).field("WWW-Authenticate", "Basic"), reply(403)];
    let askers = [get("/"), request("HEAD", "/"), get("/").field("Cookie", "a"), get("/").field("Authorization", "x")];
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();
    let variants = || [get("/"), get("/").field("Colour", "red")];

    for (refusal, asker) in refusals.iter().flat_map(|it| askers.iter().map(move |asker| (it, asker))) {
        origin.switch_to(reply(200).control("public").stale().field("Vary", "Colour").body("report"));
        variants().into_iter().for_each(|request| assert_eq!(proxy.send(request).status, 200));
        origin.switch_to(refusal.clone());
        proxy.send(asker.clone());
        origin.switch_to(reply(503));

        assert_eq!(variants().map(|it| proxy.send(it.field("Cache-Control", "max-stale")).status), [503, 503]);
    }
}

#[test]
fn an_operators_private_beats_the_origins_cdn_cache_control() {
    for own in ["max-age=60", "private"] {
        let origin = Origin::serve(move |seen| {
            reply(200).control(own).field("CDN-Cache-Control", "max-age=60").body(seen.number.to_string())
        });
        let proxy = rewriting(&origin, "cond %{READ_RESPONSE_HDR_HOOK}\nset-header Cache-Control private").start();

        let replies = [proxy.get("/"), proxy.get("/")];

        assert!(replies[1].body == "1" && !replies[0].has("CDN-Cache-Control"), "{replies:?}");
    }
}

#[test]
fn it_does_so_for_what_was_stored_before_the_rule_and_for_the_next_cache() {
    let stored = reply(200).field("CDN-Cache-Control", "max-age=60").field("Age", 100).tag("v1").body("old");
    let origin = Origin::script([stored, reply(304), reply(200).field("CDN-Cache-Control", "max-age=60").body("new")]);
    let proxy = rewriting(&origin, "").start();
    proxy.get("/");

    proxy
        .setup()
        .rewrite("rules", "cond %{READ_RESPONSE_HDR_HOOK}\ncond %{STATUS} =304\nset-header Cache-Control no-store");
    proxy.reload();
    assert_eq!([proxy.get("/").body.text(), proxy.get("/").body.text()], ["old", "new"]);

    proxy.setup().rewrite("rules", "cond %{SEND_RESPONSE_HDR_HOOK}\nset-header Cache-Control private");
    proxy.reload();
    assert!(!proxy.get("/").has("CDN-Cache-Control"));
}

#[test]
fn what_one_client_says_of_the_site_decides_nothing_for_another() {
    let origin = echoing("max-age=60", &["X-Forwarded-Host", "X-Original-URL"]);
    let proxy = Proxy::before(&origin).start();

    proxy.send(get("/").field("X-Forwarded-Host", "other.test"));
    proxy.send(get("/").field("X-Original-URL", "/admin"));

    assert_eq!(proxy.get("/").body, "- -");
    assert!(proxy.send(get("/").field("X-Forwarded-Host", "other.test")).is_hit());
}

#[test]
fn sites_that_the_origin_can_tell_apart_share_no_key_unless_the_operator_names_one() {
    let plugins = [
        ("cachekey.so @pparam=--sort-params=true", false),
        ("cachekey.so @pparam=--canonical-prefix=true", false),
        ("cachekey.so @pparam=--capture-prefix-uri=/^([^?]*)/$1/ @pparam=--remove-path=true", false),
        ("cachekey.so @plugin=conf_remap.so @pparam=proxy.config.url_remap.pristine_host_hdr=1", false),
        ("tslua.so @pparam=key.lua", false),
        ("cachekey.so @pparam=--static-prefix=all", true),
    ];
    for (plugin, is_shared) in plugins {
        let origin = echoing("max-age=60", &["Host"]);
        let script = format!("function do_remap() ts.http.set_cache_url('{}/page') return 0 end", origin.url());
        let setup = with_rules(&origin, &format!("map / http://ORIGIN/ @plugin={plugin}")).file("key.lua", script);
        let proxy = setup.record("url_remap.pristine_host_hdr", u8::from(!plugin.contains("conf_remap"))).start();
        let page = |host| proxy.send(get("/page").host(host));

        assert_eq!(page("a.test").body, "a.test");
        assert_eq!(page("b.test").body, if is_shared { "a.test" } else { "b.test" }, "{plugin}");
        assert!(page("b.test").is_hit());
        assert_eq!(proxy.send(request("PURGE", "/page").host("b.test")).status, 200);
        assert_eq!(page("a.test").is_hit(), !is_shared);
    }
}
