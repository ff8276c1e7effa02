//! Purges never run out of room, on a cache whose log does not come round.

use super::*;

const RULES: &str = "ringroad.cache.purge_rules";
const WIDENINGS: &str = "ringroad.cache.purge_rule_widenings";
const CONNECTIONS: usize = 16;

/// Sends `count` purges of the site, several at a time, each of which must succeed.
fn purge_many(proxy: &Proxy, target: &str, count: usize, how: impl Fn(usize) -> String + Sync) {
    let send_share = |first: usize| {
        let mut connection = proxy.connect();
        for number in (first..count).step_by(CONNECTIONS) {
            let reply = connection.send(request("PURGE", target).field("Purge-By", how(number)));
            assert_eq!(reply.status, 200, "{number}: {}", reply.body.text());
        }
    };
    std::thread::scope(|scope| (0..CONNECTIONS).for_each(|first| _ = scope.spawn(move || send_share(first))));
}

/// Long tags, so that a few hundred purges fill the room of a small span.
fn long_tag(number: usize) -> String {
    format!("tag {number:01000}")
}

/// Adds rules that purge nothing, until sweeps have retired all those before them.
pub fn retire_all_rules(proxy: &Proxy) {
    eventually("the earlier rules have retired", || {
        let (before, salt) = (proxy.metric(RULES), fastrand::usize(..1 << 40));
        purge_many(proxy, "/nothing/", 48, |number| long_tag(salt + number));
        proxy.metric(RULES) < (before + 1).min(48)
    });
}

#[test]
fn distinct_tags_never_run_out_with_a_quiet_volume_beside_a_busy_one_and_sweeps_lose_nothing() {
    let origin = site();
    let setup = Proxy::before(&origin).store_size("256M").without_ram().record("url_remap.pristine_host_hdr", 1);
    let setup = setup.file("volume.config", "volume=1 scheme=http size=50%\nvolume=2 scheme=http size=50%\n");
    let proxy = setup.file("hosting.config", "hostname=quiet.test volume=2\nhostname=* volume=1\n").start();
    let quiet = |proxy: &Proxy| proxy.send(get("/page").host("quiet.test")).is_hit();
    TARGETS.iter().for_each(|target| _ = proxy.get(target));
    quiet(&proxy);
    proxy.send(request("PURGE", "/").field("Purge-By", "tag news"));
    proxy.send(request("PURGE", "/").field("Purge-By", "tag newsletter").field("Purge-Mode", "soft"));

    purge_many(&proxy, "/", 1500, long_tag);

    assert!(proxy.metric(RULES) < 400);
    assert_eq!(proxy.metric(WIDENINGS), 0);
    let proxy = proxy.kill().start();
    assert!(quiet(&proxy));
    assert_eq!(cached(&proxy), [false, false, false, true, true]);
    assert!(proxy.get("/newsletter").cache_status().starts_with("fwd=stale; fwd-status=304"));
}

#[test]
fn rules_that_cover_each_other_are_merged() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    proxy.get("/page");

    purge_many(&proxy, "/", 320, |number| format!("tag {}", number % 10));
    assert!(proxy.metric(RULES) <= 2 * 10);

    proxy.send(request("PURGE", "/").field("Purge-By", "prefix"));
    eventually("the prefix has replaced the tags", || proxy.metric(RULES) <= 2);
    assert!(!proxy.is_cached("/page"));
}

/// No rule retires while a span is away, so sweeps cannot make room.
fn with_a_span_away(origin: &Origin) -> (Proxy, String) {
    let setup = Proxy::before(origin).without_ram();
    let [first, second] = ["first", "second"].map(|name| setup.path(name).display().to_string());
    let proxy = setup.file("storage.config", format!("{first} 32M\n{second} 32M\n")).start();
    (0..40).for_each(|number| _ = proxy.get(&format!("/{}/{number}", ["news", "shop"][number % 2])));
    proxy.ctl(&format!("storage offline {second}"));
    (proxy, second)
}

fn cached_in(proxy: &Proxy, folder: &str) -> usize {
    (0..40).filter(|number| proxy.is_cached(&format!("/{folder}/{number}"))).count()
}

#[test]
fn when_rules_cannot_retire_old_ones_are_widened_within_their_scope_and_still_hold() {
    let origin = site();
    let (proxy, away) = with_a_span_away(&origin);
    proxy.send(request("PURGE", "/news/").field("Purge-By", "tag news"));

    purge_many(&proxy, "/news/", 500, long_tag);

    assert!(proxy.metric(WIDENINGS) > 0);
    proxy.ctl(&format!("storage online {away}"));
    assert_eq!((cached_in(&proxy, "news"), cached_in(&proxy, "shop")), (0, 20));
}

#[test]
fn patterns_never_run_out_and_purge_only_what_they_match() {
    let origin = site();
    let (proxy, away) = with_a_span_away(&origin);

    purge_many(&proxy, "/", 600, |number| format!("regex ^/news/{}$", 4 * number));

    proxy.ctl(&format!("storage online {away}"));
    assert_eq!((cached_in(&proxy, "news"), cached_in(&proxy, "shop")), (10, 20));
}
