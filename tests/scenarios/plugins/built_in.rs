//! What the differential cases cannot show of the built-in plugins.

use std::fs;

use super::{assert_field, plugin_metric, with_plugin};
use crate::kit::*;

#[test]
fn files_are_followed_without_a_reload() {
    let origin = Origin::always(reply(200));
    let setup = Proxy::before(&origin)
        .file("up", "fine")
        .file("plugin.config", "healthchecks.so checks\nheader_rewrite.so rules");
    let file = setup.path("up");
    let rules = format!("cond %{{ACCESS:{}}} [NOT]\nset-header Draining yes", file.display());
    let proxy = setup.file("checks", format!("/up {} text/plain 200 503", file.display())).file("rules", rules).start();
    assert!(proxy.get("/up").body == *"fine" && !proxy.get("/").has("Draining"));

    fs::remove_file(&file).unwrap();
    eventually("both noticed", || proxy.get("/up").status == 503 && proxy.get("/").has("Draining"));
    fs::write(&file, "back").unwrap();
    eventually("it is back", || proxy.get("/up").body == *"back");
    proxy.stop();
}

#[test]
fn metrics_are_served_in_each_form_to_those_who_are_allowed() {
    let origin = Origin::always(reply(404));
    let plugins = "stats_over_http.so\nstats_over_http.so --integer-counters guarded\nheader_rewrite.so rules";
    let setup =
        Proxy::before(&origin).file("plugin.config", plugins).file("guarded", "path=own\nallow_ip=127.0.0.2/32");
    let proxy = setup.file("rules", "cond %{STATUS} =404\ncounter proxy.own.missing").start();

    assert_eq!(proxy.get("/own").status, 404);
    assert_eq!(Metrics::at(proxy.address).count("proxy.own.missing"), 1);
    let numbers: serde_json::Value =
        serde_json::from_slice(&Connection::from("127.0.0.2", proxy.address).send(get("/own")).body).unwrap();
    assert_eq!(numbers["global"]["proxy.own.missing"], 1);
    let accepting = |kind| proxy.send(get("/_stats").field("Accept", kind)).body.text();
    assert!(accepting("text/csv").contains("\nproxy.own.missing,1\n"));
    assert!(accepting("text/plain; version=0.0.4").contains("{name=\"proxy.own.missing\"} 1\n"));
    let packed = proxy.send(get("/_stats").field("Accept-Encoding", "gzip"));
    assert!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&packed.body[..])).unwrap().contains("proxy.own.missing")
    );
}

#[test]
fn a_rule_to_revalidate_keeps_its_first_time_through_a_restart() {
    let origin =
        Origin::serve(|seen| reply(200).max_age(6000).field("Date", date_in(-100)).body(seen.number.to_string()));
    let setup = Proxy::before(&origin).file("rules", "/old 9000000000\n/new 9000000000");
    let (state, long_ago) = (setup.path("state/rules"), "/old 1000 9000000000 STALE\n");
    let line = format!("regex_revalidate.so -c rules -f {}", state.display());
    let proxy = setup.file("plugin.config", line).file("state/rules", long_ago).start();

    assert_eq!(["/old", "/old", "/new", "/new"].map(|target| proxy.get(target).body.text()), ["0", "0", "1", "2"]);
    let saved = fs::read_to_string(state).unwrap();
    assert!(saved.starts_with(long_ago) && saved.contains("/new "), "{saved}");
}

#[test]
fn the_plugins_that_the_cache_stands_for_undo_the_records_that_would_stop_it() {
    let (gate, body) = (Gate::new(), noise(1, 3 * MIB));
    let (file, held) = (resource("a", body.clone()).max_age(60), reply(200).max_age(60).body("one").held_at(&gate));
    let origin = Origin::serve(move |seen| if seen.target().ends_with("held") { held.clone() } else { file.clone() });
    let names = ["slice", "cache_range_requests", "background_fetch", "collapsed_forwarding"];
    let rules = names.map(|name| format!("map /{name} {}/{name} @plugin={name}.so\n", origin.url())).concat();
    let setup =
        Proxy::before(&origin).record("http.cache.range.write", 0).record("http.cache.open_write_fail_action", 1);
    let proxy = setup.file("remap.config", rules).start();

    for name in names {
        let part = || proxy.send(get(&format!("/{name}")).range("10-19"));
        assert_eq!(part().body, body[10..20]);
        match name {
            "collapsed_forwarding" => assert!(!part().is_hit()),
            _ => eventually("the part is stored", || part().is_hit()),
        }
    }
    let mut waiting = proxy.begin_many(6, get("/collapsed_forwarding/held"));
    gate.await_arrivals(1);
    gate.open();
    assert!(waiting.iter_mut().all(|connection| connection.reply().body == *"one"));
    assert_eq!(origin.seen().iter().filter(|seen| seen.target().ends_with("held")).count(), 1);
}

#[test]
fn promotion_counts_bytes_forgets_the_least_recent_and_has_metrics() {
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, 600)));
    let options =
        "--policy=lru --hits=9 --bytes=1000 --buckets=10 --stats-enable-with-id=a".replace("--", "@pparam=--");
    let (setup, admin) = Setup::new()
        .file("remap.config", format!("map / {}/ @plugin=cache_promote.so {options}", origin.url()))
        .with_admin();
    let proxy = setup.start();

    assert_eq!([(); 4].map(|()| proxy.get("/a").is_hit()), [false, false, false, true]);
    (0..=10).for_each(|number| _ = proxy.get(&format!("/{number}")));

    let metrics = Connection::to(admin).send(get("/_stats")).body.text();
    for (name, count) in [
        ("total_requests", 15),
        ("cache_hits", 1),
        ("promoted", 1),
        ("lru_hit", 2),
        ("lru_miss", 12),
        ("lru_size", 10),
        ("lru_vacated", 1),
    ] {
        assert!(metrics.contains(&format!("\"plugin.cache_promote.a.{name}\": \"{count}\"")), "{name}");
    }
}

#[test]
fn header_rewrite_sets_timeouts_logging_and_parents_go_by_a_cache_key() {
    let (gate, parents) = (Gate::new(), [(); 2].map(|()| Origin::always(reply(200))));
    let origin = Origin::always(reply(200).held_at(&gate));
    let rules = "cond %{CLIENT-URL:PATH} =slow\nset-timeout-out inactive 50\nset-http-cntl LOGGING off [L]\n\
        cond %{NOW:YEAR} >2000\ncond %{NOW:MONTH} <12\nset-header @Tag %{ID:UNIQUE}\nset-status 403\n";
    let remap = format!(
        "map /hashed/ http://hashed.test/ @plugin=cachekey.so @pparam=--key-type=parent_selection_url @pparam=--remove-path\n\
        map / {}/ @plugin=header_rewrite.so @pparam=rules",
        origin.url()
    );
    let line = format!(
        "dest_host=hashed.test parent=\"{};{}\" round_robin=consistent_hash go_direct=false ignore_self_detect=true",
        parents[0].address, parents[1].address
    );
    let setup = Setup::new().file("remap.config", remap).file("rules", rules).file("parent.config", line);
    let proxy = setup.file("plugin.config", "xdebug.so").logging("%<pssc> %<{@Tag}cqh>").cores(1).start();

    assert_eq!(proxy.get("/slow").status, 504);
    let refused = proxy.send(get("/other").field("X-Debug", "X-Transaction-ID, probe"));
    assert_field(&refused, "X-Debug-Not-Implemented", "probe");
    assert_eq!(
        lines_of(&proxy.setup().path("state/access.log"), 1),
        [format!("403 {}", refused.field("X-Transaction-ID").unwrap())]
    );

    (0..20).for_each(|number| _ = proxy.get(&format!("/hashed/{number}")));
    assert!(parents.iter().any(|parent| parent.requests() == 20));
    gate.open();
}

#[test]
fn a_range_has_the_whole_object_fetched_in_the_background() {
    let origin = Origin::always(resource("1", noise(1, 3 * MIB)).max_age(60));
    let setup = with_plugin(&origin, "background_fetch.so --config=rules");
    let proxy = setup.file("rules", "exclude User-Agent Robot").start();

    proxy.send(get("/left").bytes_at(0, 9).field("User-Agent", "Robot/1"));
    proxy.send(get("/whole").bytes_at(0, 9));

    eventually("the whole is stored", || proxy.is_cached("/whole"));
    assert!(proxy.get("/whole").body == noise(1, 3 * MIB) && !proxy.is_cached("/left"));
}

#[test]
fn the_back_tier_fetches_what_the_front_tier_expects() {
    let origin = Origin::serve(|seen| reply(200).max_age(60).body(seen.target()));
    let back = with_plugin(&origin, "prefetch.so --front=false").start();
    let options = "@pparam=--front=true @pparam=--fetch-count=2 @pparam=--fetch-path-pattern=/(.*-)(\\d+)/$1{$2+1}/";
    let rule = format!("map / {} @plugin=prefetch.so {options}", back.url("/"));
    let front = Setup::new().file("remap.config", rule).start();

    assert_eq!(front.get("/part-8").body.text(), "/part-8");

    eventually("both are fetched", || origin.requests() == 3);
    assert_eq!(["/part-9", "/part-10"].map(|path| front.get(path).body.text()), ["/part-9", "/part-10"]);
}

#[test]
fn traffic_controls_monitor_gets_each_hosts_counts() {
    let origin = Origin::serve(|seen| reply(if seen.target() == "/" { 200 } else { 404 }).max_age(60).body("12345"));
    let setup = Proxy::before(&origin).file("plugin.config", "astats_over_http.so\nremap_stats.so");
    let proxy = setup.file("astats.config", "allow_ip=127.0.0.2/32\nrecord_types=122\npath=_astats").start();
    let poll = |client, target| Connection::from(client, proxy.address).send(get(target));
    ["/", "/", "/missing"].into_iter().for_each(|path| _ = proxy.get(path));
    eventually("all are counted", || plugin_metric(&proxy, "plugin.remap_stats.site.test.status_4xx") == 1);

    let all: serde_json::Value = serde_json::from_slice(&poll("127.0.0.2", "/_astats?inf.name=lo").body).unwrap();

    assert_eq!(all["ats"]["plugin.remap_stats.site.test.status_2xx"], 2);
    assert!(all["ats"]["plugin.remap_stats.site.test.out_bytes"].as_u64() > Some(15));
    assert!(all["system"]["proc.net.dev"].as_str().unwrap().starts_with("lo:"));
    assert!(!poll("127.0.0.2", "/_astats?application=system").body.text().contains("remap_stats"));
    assert_eq!(poll("127.0.0.3", "/_astats").status, 404);
}

#[test]
fn a_paced_rule_sets_its_rate_on_the_clients_socket() {
    if !installed("ss") {
        return;
    }
    let origin = Origin::always(reply(200).max_age(60));
    let rules = format!("map /paced {0}/ @plugin=fq_pacing.so @pparam=--rate=1000000\nmap / {0}/", origin.url());
    let proxy = Setup::new().file("remap.config", rules).start();
    let mut connection = proxy.connect();
    let mut is_paced_after = |path| {
        connection.send(get(path));
        Said::by(tool("ss").args(["-tin", "src", &proxy.address.to_string()])).success().contains("/8000000bps")
    };

    assert_eq!(["/paced", "/other", "/paced"].map(&mut is_paced_after), [true, false, true]);
}

#[test]
fn no_path_leads_out_of_the_folder_of_statichit() {
    let (origin, files) = (Origin::always(reply(500)), Setup::new().file("state/page", "own").file("outer", "secret"));
    std::os::unix::fs::symlink(files.path("outer"), files.path("state/link")).unwrap();
    let proxy = with_plugin(&origin, &format!("statichit.so --file-path={}", files.path("state").display())).start();

    assert_eq!(proxy.get("/page").body.text(), "own");
    for path in ["/link", "/../outer", "/%2e%2e/outer", &format!("/{}", files.path("outer").display())] {
        assert!(proxy.get(path).status >= 400, "{path}");
    }
}

#[test]
fn a_request_is_escalated_once_when_its_origin_cannot_be_reached() {
    let (spare, [first, second]) = (Origin::always(reply(200).body("spare")), [own_address(), own_address()]);
    let rule =
        |path: &str, arguments| format!("map /{path} http://{first}/{path} @plugin=escalate.so @pparam={arguments}\n");
    let rules = rule("a", format!("502,504:{}", spare.address))
        + &rule("b", format!("502:{second}"))
        + &rule("c", format!("503:{}", spare.address));
    let proxy = Setup::new().file("remap.config", rules).start();

    assert_eq!(proxy.get("/a").body.text(), "spare");

    assert_eq!((spare.last().target(), spare.last().field("x-escalate-redirect")), ("/a", Some("1".into())));
    let others = [get("/b"), get("/c"), request("POST", "/a").body("sent")].map(|it| proxy.send(it).status);
    assert_eq!((others, spare.requests()), ([502; 3], 1));
}

#[test]
fn a_post_is_not_escalated() {
    let origin = Origin::always(reply(503));
    let proxy = with_plugin(&origin, &format!("escalate.so 503:{}/other", origin.url())).start();

    assert_eq!((proxy.send(request("POST", "/").body("sent")).status, origin.requests()), (503, 1));
}
