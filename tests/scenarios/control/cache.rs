//! Purging, looking up and explaining, and spans that go offline and come back.

use super::*;

fn tagged() -> Origin {
    Origin::serve(|seen| match seen.target() {
        "/o/private" => reply(200).control("private"),
        "/o/varied" => reply(200).max_age(600).field("Vary", "Language").field("Age", 100),
        "/o/large" => reply(200).max_age(600).body(noise(1, 3 * MIB)),
        target => reply(200).max_age(600).tag("a").field("Surrogate-Key", &target[3..4]).body(target),
    })
}

#[test]
fn objects_are_purged_by_url_prefix_pattern_and_tag_whatever_the_access_rules_say() {
    let (origin, all) = (tagged(), ["/a/1", "/a/2", "/b/1.css", "/b/2", "/c/1", "/d/1"]);
    let access = "ip_allow: [{apply: in, ip_addrs: 0/0, action: allow, methods: [GET]}]";
    let proxy = Setup::new().file("remap.config", rule(&origin, "/o/")).file("ip_allow.yaml", access).start();
    let left_after = |options: &str| {
        all.iter().for_each(|target| drop(proxy.get(target)));
        assert_eq!(proxy.ctl(&format!("cache purge {options}")), "purged\n");
        all.map(|target| if proxy.is_cached(target) { 'x' } else { '-' }).iter().collect::<String>()
    };

    assert_eq!(left_after("--url http://site.test/a/1"), "-xxxxx");
    assert_eq!(left_after("--prefix http://site.test/a/"), "--xxxx");
    assert_eq!(left_after(r"--regex ^http://127.*/o/.*\.css$"), "xx-xxx");
    assert_eq!(left_after("--prefix http://site.test/b --regex ^/./2"), "xxx-xx");
    assert_eq!(left_after("--tag c --tag d"), "xxxx--");
    assert_eq!(left_after("--tag a --soft"), "--xxxx");
    proxy.get("/a/1");
    assert!(origin.last().has("If-None-Match"));
    assert_eq!(proxy.ctl("cache purge --url http://site.test/absent"), "not in the cache\n");
    proxy.try_ctl("cache purge --regex (").assert_failed("cannot be used");
    assert_eq!(proxy.try_ctl("cache purge").code, 64);

    left_after(r"--regex \.css$");
    let proxy = proxy.kill().start();
    assert!(!proxy.is_cached("/b/1.css"));
}

#[test]
fn the_operator_can_look_up_and_purge_on_a_rule_whose_plugin_refuses_unsigned_requests() {
    let origin = echo();
    let guard = "function do_remap()
        if ts.client_request.header['X-Token'] ~= 'good' then ts.http.set_resp(403, 'no') return TS_LUA_REMAP_DID_REMAP_STOP end
        return 0
    end";
    let plugins = "@plugin=tslua.so @pparam=guard.lua @plugin=cachekey.so @pparam=--static-prefix=guarded";
    let setup = Setup::new().file("remap.config", format!("map / {}/ {plugins}\n", origin.url()));
    let proxy = setup.file("guard.lua", guard).start();
    let is_hit = || proxy.send(get("/page").field("X-Token", "good")).is_hit();
    is_hit();

    for options in ["--url http://site.test/page", "--prefix http://site.test/"] {
        assert!(is_hit());
        assert_has(&proxy.ctl("cache lookup http://site.test/page"), &["key: /guarded/page", "stored in"]);
        assert_eq!(proxy.ctl(&format!("cache purge {options}")), "purged\n");
        assert!(!is_hit());
    }
    assert_eq!(proxy.get("/page").status, 403);
}

#[test]
fn a_pattern_also_matches_the_clients_host_if_the_origin_is_told_it() {
    let origin = echo();
    let proxy = Proxy::before(&origin).record("url_remap.pristine_host_hdr", 1).start();
    let fetch = || ["a.test", "b.test"].map(|host| proxy.send(get("/x").host(host)).is_hit());
    fetch();

    proxy.ctl(r"cache purge --regex ^http://a\.test/x$");

    assert_eq!(fetch(), [false, true]);
}

#[test]
fn a_lookup_shows_variants_their_age_and_place_or_why_there_are_none() {
    let origin = tagged();
    let setup = Setup::new().file("remap.config", format!("map http://site.test/ {}/o/\n", origin.url()));
    let proxy = setup.file("cache.config", "dest_domain=. suffix=tmp action=never-cache\n").start();
    let look_up = |rest: &str| proxy.ctl(&format!("cache lookup http://site.test/{rest}"));
    for request in [get("/varied").field("Language", "fr"), get("/varied"), get("/private"), get("/large")] {
        proxy.send(request.host("site.test"));
    }

    let place = format!("stored in {}, volume 0, stripe ", proxy.setup().path("store/ringroad.span").display());
    let variants =
        ["variant 1, which this request gets\n  for language: fr\n  age 1", "variant 2\n  for language: (absent)"];
    assert_has(
        &look_up("varied -H Language:fr").replace("Language", "language"),
        &[&place, variants[0], variants[1], "fresh for "],
    );
    eventually("it was stored", || look_up("large").contains("3145728 bytes, in 3 fragments\n"));
    assert_has(&look_up("private"), &["not cacheable: private\nnot stored"]);
    assert_has(&look_up("a.tmp"), &["not cacheable: never-cache"]);
    assert_eq!(look_up("new"), format!("key: {}/o/new\nnot stored\n", origin.url()));
    proxy.try_ctl("cache lookup http://other.test/").assert_failed("no remap rule");
    assert_eq!(origin.requests(), 4);
}

#[test]
fn explaining_shows_the_rules_the_key_and_the_upstream() {
    let rules = "redirect http://old.test/ http://site.test/\nmap http://site.test/a/ http://origin.test/b/\n\
        map http://inner.test/ http://origin.test/ @action=allow @src_ip=10.0.0.0/8\n";
    let setup =
        Setup::new().file("remap.config", rules).file("cache.config", "\ndest_host=origin.test ttl-in-cache=1h\n");
    let setup = setup.file("parent.config", "dest_domain=. suffix=png parent=\"p1:80;p2:80\" go_direct=false\n");
    let explain = |rest: &str| Said::by(setup.command(&["check", "--explain"]).args(rest.split(' '))).success();

    let steps = [
        "remap       remap.config:2\n",
        "cache rule  cache.config:2\n",
        "fresh for 3600 s",
        "cache key   http://origin.test/b/c\n",
    ];
    assert_has(&explain("http://site.test/a/c"), &[&steps[..], &["origin      http://origin.test/b/c,"]].concat());
    assert!(
        explain("http://site.test/a/c.png")
            .ends_with("parent      p1:80, by parent.config:1\nparent      p2:80, by parent.config:1\n")
    );
    assert_has(&explain("http://old.test/x"), &["a redirect to http://site.test/x"]);
    assert_has(&explain("http://inner.test/"), &["refused with 403 by the rule's filters"]);
    assert_has(&explain("http://inner.test/ --client 10.1.1.1"), &["cache key"]);
    assert_has(&explain("http://other.test/"), &["no rule matches", "refused: "]);
}

#[test]
fn a_span_goes_offline_and_comes_back_with_all_but_what_was_purged_meanwhile() {
    let (origin, targets) = (echo(), Vec::from_iter((0..40).map(|number| format!("/{number}"))));
    let setup = Proxy::before(&origin).without_ram();
    let [first, second] = ["first", "second"].map(|name| setup.path(name).display().to_string());
    let proxy = setup.file("storage.config", format!("{first} 32M\n{second} 32M\n")).start();
    let cached = || targets.iter().filter(|target| proxy.is_cached(target)).cloned().collect::<Vec<_>>();
    targets.iter().for_each(|target| drop(proxy.get(target)));

    proxy.ctl(&format!("storage offline {second}"));
    let kept = cached();
    assert!((1..40).contains(&kept.len()));
    let purged = targets.iter().find(|target| !kept.contains(target)).unwrap();
    proxy.purge(purged);
    proxy.upgrade();
    assert_has(
        &proxy.ctl("storage status"),
        &[&format!("{first}  online  32.00 MiB  0 errors"), &format!("{second}  offline")],
    );

    proxy.ctl(&format!("storage online {second}"));
    assert_has(&proxy.ctl(&format!("storage status {second}")), &["  online"]);
    assert!(!proxy.is_cached(purged) && cached().len() == 39);
    proxy.get(purged);

    assert_has(&proxy.ctl(&format!("storage offline {first} {second}")), &["nothing is cached"]);
    assert_eq!(proxy.get("/1").body, "/1");
    proxy.ctl("cache purge --prefix http://site.test/2");
    proxy.ctl(&format!("storage online {first}"));
    proxy.ctl(&format!("storage online {second}"));
    assert_eq!(cached(), Vec::from_iter(targets.iter().filter(|target| !target.starts_with("/2")).cloned()));
    proxy.try_ctl("storage offline /dev/nothing").assert_failed("is not a span; there are: ");
}
