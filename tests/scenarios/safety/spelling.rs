//! No spelling of a URL leads past a filter, or out of a rule's target.

use super::*;

const ADMIN_SPELLINGS: [&str; 17] = [
    "/./admin/x",
    "/a/../admin/x",
    "/../admin/x",
    "/%61dmin/x",
    "/a/%2e%2E/admin/x",
    "/a/.%2e/admin/x",
    "//admin/x",
    "/.//admin/x",
    "/a//../admin/x",
    "/admin%2Fx",
    "/%2fadmin/x",
    "/a%2F..%2Fadmin/x",
    "/a\\..\\admin/x",
    "/admin;a=b/x",
    "/a/..;/admin/x",
    "/admin%2F..;/../x",
    "/%61dmin/../x",
];

fn telling_targets() -> Origin {
    Origin::serve(|seen| reply(200).body(seen.target()))
}

#[test]
fn every_reading_of_a_path_must_pass_the_filters_over_any_protocol() {
    let origin = telling_targets();
    let rules = "map /admin/ http://ORIGIN/admin/ @action=deny @src_ip=127.0.0.0/8\nmap / http://ORIGIN/";
    let proxy = with_rules(&origin, rules).quic().start();
    let (mut frames, mut client) = (Frames::to(proxy.address), Quic::new());
    client.iter_mut().for_each(|client| _ = client.connect(proxy.address));

    for target in ADMIN_SPELLINGS {
        assert_eq!(proxy.connect_securely().send(get(target)).status, 403, "{target}");
        assert_eq!(frames.get(target).statuses(), [403], "{target}");
        client.iter_mut().for_each(|client| assert_eq!(client.get(target).status(), 403, "{target}"));
    }
    assert_eq!(origin.requests(), 0);
}

#[test]
fn nor_does_any_lead_past_a_plugin_that_guards() {
    let (origin, rules) = (telling_targets(), "cond %{CLIENT-URL:PATH} /^\\/*admin/\nset-status 403");
    let of_other_rule =
        "map /admin/ http://ORIGIN/admin/ @plugin=header_rewrite.so @pparam=rules\nmap / http://ORIGIN/";
    let proxy = with_rules(&origin, of_other_rule).file("rules", "set-status 403").start();
    ADMIN_SPELLINGS.iter().for_each(|target| assert!(matches!(proxy.get(target).status, 400 | 403), "{target}"));

    let global = format!("cond %{{READ_REQUEST_HDR_HOOK}}\n{rules}");
    let global = Proxy::before(&origin).file("plugin.config", "header_rewrite.so rules").file("rules", global);
    for proxy in [rewriting(&origin, rules).start(), global.start()] {
        for target in ["/./admin/x", "/a/../admin/x", "/%61dmin/x", "/a%2F..%2Fadmin/x", "/a/..;/admin/x"] {
            assert!(matches!(proxy.get(target).status, 400 | 403), "{target}");
        }
    }
    assert_eq!(origin.requests(), 0);
}

#[test]
fn the_origin_gets_the_clients_bytes_when_they_meet_the_same_rule_and_else_the_normal_form() {
    let origin = telling_targets();
    let rules = format!("map /admin/ http://ORIGIN/inner/ {INSIDERS_ONLY}\nmap / http://ORIGIN/");
    let proxy = with_rules(&origin, &rules).start();
    let asked = |target| proxy.send_from("127.0.0.1", get(target)).body.text();

    for own in ["/a/./b", "/a/../b", "/%7euser/%c3%a9", "/@scope%2Fname", "/a//b;c=d", "/a[1]|%zz?q=/../admin/%61"] {
        assert_eq!(asked(own), own);
    }
    assert_eq!(asked("/admin/%7Ea/b/../c"), "/inner/%7Ea/b/../c");
    assert_eq!(asked("/x/../%61dmin/a%2Fb%2b?%61"), "/inner/a%2Fb%2B?%61");
    assert_eq!(asked("/admin/../b"), "/b");
}

#[test]
fn no_path_leaves_its_rules_target() {
    let origin = telling_targets();
    let rules = "map /static http://ORIGIN/assets/\nmap /app/ http://ORIGIN/v1/app/\nmap / http://ORIGIN/public/";
    let proxy = with_rules(&origin, rules).start();

    for (target, expected) in [("/../x", "/public/x"), ("/%2e%2e/x", "/public/x"), ("/app/../app/x", "/v1/app/x")] {
        assert_eq!(proxy.get(target).body, expected);
    }
    for target in ["/static../x", "/..%2Fx", "/..%5cx", "/..;/x", "/a/..;/..;/x", "/app/%2e%2e%2fx"] {
        assert_eq!(proxy.get(target).status, 400, "{target}");
    }
}

#[test]
fn no_spelling_of_the_host_falls_through_to_a_rule_for_any() {
    let origin = echoing("no-store", &["Host"]);
    let rules = format!("map http://site.test/admin/ http://ORIGIN/admin/ {INSIDERS_ONLY}\nmap / http://ORIGIN/");
    let proxy = with_rules(&origin, &rules).record("url_remap.pristine_host_hdr", 1).start();

    for host in
        ["site.test.", "SITE.test", "site.test:80", "site.test:080", "site.test:81", "site.test.:81", "site.test:"]
    {
        for target in ["/admin/x", "/admin%2Fx", &format!("http://{host}/admin/x")] {
            assert_eq!(proxy.send_from(OUTSIDER, get(target).host(host)).status, 403, "{host} {target}");
        }
    }
    assert_eq!(proxy.send_from("127.0.0.1", get("/admin/x").host("site.test.")).body, "site.test");
    assert_eq!(proxy.send_from(OUTSIDER, get("/x").host("site.test.")).body, "site.test.");
}

#[test]
fn asking_for_a_websocket_gets_no_guarded_page() {
    let origin = Origin::serve(|seen| match seen.target() {
        "/chat" => reply(101).field("Connection", "Upgrade").field("Upgrade", "websocket"),
        _ => reply(200).body("secret"),
    });
    let narrower = format!("map http://site.test/admin/ http://ORIGIN/admin/ {INSIDERS_ONLY}");
    let as_wide = format!("map http://site.test/ http://ORIGIN/ {INSIDERS_ONLY}");
    let for_sockets = "map ws://site.test/ ws://ORIGIN/";
    let upgrade = |target| get(target).field("Connection", "Upgrade").field("Upgrade", "websocket");

    for (guard, open) in [(&narrower, "map / http://ORIGIN/"), (&narrower, for_sockets), (&as_wide, for_sockets)] {
        let proxy = with_rules(&origin, &format!("{guard}\n{open}")).start();

        assert_eq!(proxy.send_from(OUTSIDER, upgrade("/admin/x")).status, 403, "{guard}, {open}");
        assert_eq!(proxy.send_from("127.0.0.1", upgrade("/admin/x")).status, 200);
        assert_eq!(Connection::from(OUTSIDER, proxy.address).start(&upgrade("/chat")).head().status, 101);
    }
}

#[test]
fn a_path_typed_with_accents_matches_what_browsers_send() {
    let origin = Origin::serve(|seen| reply(200).max_age(60).body(seen.target()));
    let rules = format!("map /büro/ http://ORIGIN/büro/ {INSIDERS_ONLY}\nmap / http://ORIGIN/");
    let never = "dest_domain=. prefix=/persönlich action=never-cache\ndest_domain=. suffix=.é action=never-cache";
    let proxy = with_rules(&origin, &rules).file("cache.config", never).start();

    for target in ["/b%C3%BCro/x", "/b%c3%bcro/x"] {
        assert_eq!(proxy.send_from(OUTSIDER, get(target)).status, 403, "{target}");
        assert_eq!(proxy.send_from("127.0.0.1", get(target)).body, "/b%C3%BCro/x");
    }
    for target in ["/pers%C3%B6nlich", "/x/../%70ers%c3%b6nlich/a", "/a.%C3%A9"] {
        assert!(proxy.get(target).cache_status().ends_with("never-cache"), "{target}");
    }
}

#[test]
fn the_guards_of_plugins_hold_for_every_spelling_too() {
    let origin = telling_targets();
    let by_regex =
        |rules| with_rules(&origin, "map / http://ORIGIN/ @plugin=regex_remap.so @pparam=rules").file("rules", rules);
    let folders = [
        rewriting(&origin, "cond %{CLIENT-URL:PATH} /^(wp-admin|büro)\\// \nset-status 403"),
        rewriting(&origin, "cond %{CLIENT-URL} /test\\/(wp-admin|büro)\\// \nset-status 403"),
        rewriting(&origin, "cond %{CLIENT-URL:PATH} (wp-admin/,büro/) [PRE]\nset-status 403"),
        by_regex("^/(wp-admin|büro)/ http://x/ @status=403"),
    ];

    for proxy in folders.map(Setup::start) {
        for target in
            ["/wp-admin/x", "/wp%2dadmin/x", "//wp-admin/x", "/wp-admin%2Fx", "/b%c3%bcro/x", "/a/../wp-admin/"]
        {
            assert_eq!(proxy.get(target).status, 403, "{target}");
        }
        assert_eq!(proxy.get("/a%2Fwp-admin/x").body, "/a%2Fwp-admin/x");
    }
    let proxy = by_regex(&format!("^/café/(.*) http://{}/cafe/$1", origin.address)).start();
    assert_eq!(proxy.get("/caf%C3%A9/a%20b").body, "/cafe/a%20b");
}
