//! The store under the real binary: restarts, crashes, damage, and disks that come and go.

mod starting;

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::kit::*;

/// The body of `/SIZE/NUMBER`.
fn body_of(target: &str) -> Vec<u8> {
    let mut numbers = target.split('/').skip(1).map(|number| number.parse::<usize>().unwrap());
    let len = numbers.next().unwrap();
    noise(numbers.next().unwrap() as u64, len)
}

fn objects() -> Origin {
    Origin::serve(|seen| reply(200).max_age(6000).body(body_of(seen.target())))
}

fn targets(len: usize, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("/{len}/{number}")).collect()
}

/// Gets and checks each object, and counts the hits.
#[track_caller]
fn hits(proxy: &Proxy, targets: &[String]) -> usize {
    let mut connection = proxy.connect();
    let mut is_hit = |target: &&String| {
        let reply = connection.send(get(target));
        assert!(reply.whole && reply.body == body_of(target), "{target}: {reply:?}");
        reply.is_hit()
    };
    targets.iter().filter(&mut is_hit).count()
}

fn spans(setup: Setup, names: &[&str]) -> Setup {
    let lines: String = names.iter().map(|name| format!("{} 32M\n", setup.path(name).display())).collect();
    setup.file("storage.config", lines)
}

/// Flips a bit wherever `bytes` are on the span.
fn damage(path: &std::path::Path, bytes: &[u8]) {
    let (content, file) = (fs::read(path).unwrap(), fs::OpenOptions::new().write(true).open(path).unwrap());
    let places: Vec<_> = memchr::memmem::find_iter(&content, bytes).collect();
    assert!(!places.is_empty());
    places.iter().for_each(|&place| file.write_all_at(&[content[place] ^ 1], place as u64).unwrap());
}

#[test]
fn after_sigterm_or_ctrl_c_the_next_start_has_every_object() {
    let origin = objects();
    for signal in [Signal::TERM, Signal::INT] {
        let all = [targets(3000, 500), targets(2 * MIB + 1, 3)].concat();
        let proxy = Proxy::before(&origin).start();
        hits(&proxy, &all);

        assert_eq!(hits(&proxy.stop_with(signal).start(), &all), all.len());
    }
}

#[test]
fn a_stop_lets_requests_finish_for_as_long_as_it_is_told_to() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).body(noise(1, 4 * MIB)).held_at(&gate));
    let mut proxy = Proxy::before(&origin).record("stop.shutdown_timeout", 600).start();
    let mut connection = proxy.begin(get("/"));
    gate.await_arrivals(1);

    proxy.signal(Signal::TERM);
    eventually("the port closes", || std::net::TcpStream::connect(proxy.address).is_err());
    gate.open();

    assert!(connection.reply().body == noise(1, 4 * MIB));
    assert!(proxy.exit_status().success());
}

#[test]
fn raw_devices_of_both_sector_sizes_are_opened_for_direct_io_beside_files_and_folders() {
    let (Some(small), Some(large)) = (LoopDevice::attach(32 * MIB, 512), LoopDevice::attach(32 * MIB, 4096)) else {
        return;
    };
    let (origin, all) = (objects(), targets(5001, 400));
    let setup = Proxy::before(&origin).without_ram();
    let others = format!("{} 32M\n{} 32M\n", setup.path("store").display(), setup.path("file.store").display());
    let proxy = setup.file("storage.config", small.line() + &large.line() + &others).start();
    hits(&proxy, &all);

    for device in [&small, &large] {
        assert!(proxy.open_flags(&device.path).iter().any(|flags| flags.contains(rustix::fs::OFlags::DIRECT)));
    }
    assert_eq!(hits(&proxy.restart(), &all), all.len());
}

#[test]
fn the_log_wraps_and_a_popular_object_survives_its_laps() {
    let (origin, popular) = (objects(), targets(20_000, 5));
    let proxy = Proxy::before(&origin).store_size("32M").without_ram().start();
    let stream = targets(100_000, 1200);
    hits(&proxy, &popular);

    for batch in stream.chunks(20) {
        hits(&proxy, batch);
        hits(&proxy, &popular);
    }

    assert_eq!(origin.requests(), stream.len() + popular.len());
    assert_eq!(hits(&proxy, &stream[..20]), 0);
    eventually("new objects are stored", || hits(&proxy, &stream[1190..]) == 10);
}

#[test]
fn repeated_kills_under_writes_lose_nothing_older_than_two_seconds_and_serve_nothing_torn() {
    let (Some(one), Some(other)) = (LoopDevice::attach(512 * MIB, 512), LoopDevice::attach(512 * MIB, 4096)) else {
        return;
    };
    let (origin, next, completed) = (objects(), AtomicUsize::new(0), Mutex::new(Vec::new()));
    let mut proxy = Proxy::before(&origin).file("storage.config", one.line() + &other.line()).start();
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..4 {
        let (address, lifetime) = (proxy.address, Duration::from_millis(random.u64(2300..3000)));
        let write = || {
            loop {
                let number = next.fetch_add(1, SeqCst);
                let target =
                    format!("/{}/{number}", if number % 100 == 0 { 2 * MIB + 7 } else { number * 7919 % 40_000 });
                let Some(is_stored) = try_to_store(address, &target) else { return };
                completed.lock().unwrap().push((target, is_stored.then(Instant::now)));
                std::thread::sleep(Duration::from_millis(5));
            }
        };
        let (setup, killed) = std::thread::scope(|scope| {
            (0..3).for_each(|_| _ = scope.spawn(write));
            std::thread::sleep(lifetime);
            let killed = Instant::now();
            (proxy.kill(), killed)
        });
        proxy = setup.start();

        let round = std::mem::take(&mut *completed.lock().unwrap());
        let is_owed = |when: Option<Instant>| when.is_some_and(|when| when + Duration::from_secs(2) < killed);
        let (owed, others): (Vec<_>, Vec<_>) = round.into_iter().partition(|(_, when)| is_owed(*when));
        let names = |objects: Vec<(String, _)>| objects.into_iter().map(|(target, _)| target).collect::<Vec<_>>();
        let owed = names(owed);
        assert_eq!(hits(&proxy, &owed), owed.len());
        hits(&proxy, &names(others));
    }
}

/// Whether the object is a hit once it has been fetched, or `None` if the proxy has gone.
fn try_to_store(address: std::net::SocketAddr, target: &str) -> Option<bool> {
    use std::io::{Read, Write};
    let (mut stream, mut replies) = (std::net::TcpStream::connect(address).ok()?, Vec::new());
    let probe = request("HEAD", target).field("Cache-Control", "only-if-cached").field("Connection", "close");
    stream.write_all(&[get(target).bytes(), probe.bytes()].concat()).ok()?;
    stream.read_to_end(&mut replies).ok()?;
    Some(memchr::memmem::find(&replies, b"; hit; ").is_some())
}

#[test]
fn damage_on_disk_never_reaches_a_client() {
    let (small, large) = (noise(1, 5000), noise(2, 3 * MIB));
    let origin = Origin::serve({
        let (small, large) = (small.clone(), large.clone());
        move |seen| match seen.target() {
            "/small" => reply(200).max_age(600).body(small.clone()),
            "/tagged" => resource("v1", large.clone()).max_age(600),
            target => reply(200).max_age(600).body(noise(target.len() as u64, 3 * MIB)),
        }
    });
    let setup = Proxy::before(&origin);
    let span = setup.path("span");
    let proxy = setup.file("storage.config", format!("{} 256M\n", span.display())).start();
    ["/small", "/tagged", "/first", "/later-on"].iter().for_each(|target| _ = proxy.get(target));
    let (setup, first, later) = (proxy.stop(), noise(6, 3 * MIB), noise(9, 3 * MIB));
    [&small[100..], &large[2 * MIB + 5..], &first[5..], &later[2 * MIB + 5..]]
        .iter()
        .for_each(|bytes| damage(&span, &bytes[..32]));

    let (is_sound, report) = setup.run(&["store", "verify"]);
    assert!(!is_sound && report.contains("4 damaged"), "{report}");
    let proxy = setup.start();

    assert!(
        proxy.get("/small").body == small && proxy.get("/first").body == first && proxy.get("/tagged").body == large
    );
    let cut = proxy.get("/later-on");
    assert!(!cut.whole && cut.body == later[..2 * MIB]);
    assert!(proxy.get("/later-on").body == later);
    eventually("the damage is reported", || proxy.log().contains("records were damaged"));
}

#[test]
fn the_thread_count_and_the_names_and_order_of_disks_can_change() {
    let (origin, all) = (objects(), targets(2000, 300));
    let proxy = spans(Proxy::before(&origin), &["a", "b", "c"]).start();
    hits(&proxy, &all);

    let setup = proxy.stop();
    fs::rename(setup.path("a"), setup.path("renamed")).unwrap();
    let proxy = spans(setup, &["c", "renamed", "b"]).cores(3).start();
    assert_eq!(hits(&proxy, &all), all.len());
    assert_eq!(hits(&proxy.stop().cores(1).start(), &all), all.len());
}

#[test]
fn one_disk_more_or_less_among_four_costs_about_a_quarter() {
    let (origin, all) = (objects(), targets(100, 1000));
    for (before, after) in
        [(&["a", "b", "c"][..], &["a", "b", "c", "d"][..]), (&["a", "b", "c", "d"], &["a", "c", "d"])]
    {
        let proxy = spans(Proxy::before(&origin), before).start();
        hits(&proxy, &all);

        let kept = hits(&spans(proxy.stop(), after).start(), &all);

        assert!((660..840).contains(&kept), "{kept}");
    }
}

#[test]
fn a_disk_that_returns_brings_back_all_but_what_was_purged_or_replaced_in_its_absence() {
    let origin = Origin::always(reply(200).max_age(600).field("Cache-Tag", "old").body("old"));
    let all: Vec<_> = (100..250).map(|number| format!("/{number}")).collect();
    let proxy = spans(Proxy::before(&origin), &["a", "b"]).record("http.push_method_enabled", 1).start();
    all.iter().for_each(|target| _ = proxy.get(target));

    let proxy = spans(proxy.stop(), &["a"]).start();
    origin.switch_to(reply(200).max_age(600).body("new"));
    let pushed = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n\r\nnew";
    all[..30].iter().for_each(|target| _ = proxy.send(request("PUSH", target).body(pushed)));
    all[30..60].iter().for_each(|target| _ = proxy.purge(target));
    all[60..90].iter().for_each(|target| _ = proxy.send(request("PUT", target).body("")));
    all[90..120].iter().for_each(|target| _ = proxy.send(request("PURGE", target).field("Purge-By", "tag old")));
    let proxy = spans(proxy.stop(), &["a", "b"]).start();

    assert!(all[..120].iter().all(|target| proxy.get(target).body == "new"));
    assert!(all[120..].iter().all(|target| proxy.get(target).body == "old"));
}

#[test]
fn a_failing_disk_goes_offline_and_with_none_left_the_proxy_still_serves() {
    let (Some(one), Some(other)) = (LoopDevice::attach(32 * MIB, 512), LoopDevice::attach(32 * MIB, 512)) else {
        return;
    };
    let (origin, all) = (objects(), targets(3000, 100));
    let proxy = Proxy::before(&origin).without_ram().file("storage.config", one.line() + &other.line()).start();
    hits(&proxy, &all);
    let proxy = proxy.restart();

    one.break_down();
    all.iter().for_each(|target| _ = proxy.purge(target));
    eventually("the other disk has taken over", || {
        hits(&proxy, &all) == all.len() && proxy.log().contains("1 spans remain")
    });
    other.break_down();
    proxy.purge(&all[0]);
    eventually("nothing is cached", || hits(&proxy, &all) == 0 && proxy.log().contains("0 spans remain"));

    assert_eq!(proxy.purge(&all[0]), 404);
    proxy.stop();
}

#[test]
fn a_slow_reader_whose_object_is_overwritten_gets_the_right_bytes_or_a_cut() {
    let origin = objects();
    let proxy = Proxy::before(&origin).store_size("128M").without_ram().start();
    let large = format!("/{}/1", 14 * MIB);
    eventually("the object is stored", || proxy.get(&large).is_hit());
    let mut slow = proxy.begin(get(&large));
    let head = slow.head();

    hits(&proxy, &targets(MIB / 2, 1000));

    let reply = slow.finish(head);
    assert!(body_of(&large).starts_with(&reply.body) && reply.whole == (reply.body.len() == 14 * MIB));
}

#[test]
fn hosting_keeps_one_sites_traffic_from_evicting_anothers() {
    let origin = objects();
    let setup = Proxy::before(&origin).store_size("256M").record("url_remap.pristine_host_hdr", 1);
    let setup =
        setup.file("volume.config", "volume=1 scheme=http size=50%\nvolume=2 scheme=http size=50% ramcache=false\n");
    let proxy = setup.file("hosting.config", "hostname=quiet.test volume=2\nhostname=* volume=1\n").start();
    let quiet = || proxy.send(get("/5000/1").host("quiet.test"));
    quiet();

    hits(&proxy, &targets(MIB / 2, 700));

    (0..5).for_each(|_| assert!(quiet().cache_status().ends_with("detail=disk")));
}

#[test]
fn a_remap_rules_volumes_overrule_hosting_and_outlast_a_restart() {
    let origin = objects();
    let rules = format!("map http://quiet.test/ {0}/ @volume=2,9\nmap / {0}/\n", origin.url());
    let setup = Proxy::before(&origin).store_size("256M").file("remap.config", rules);
    let setup =
        setup.file("volume.config", "volume=1 scheme=http size=50%\nvolume=2 scheme=http size=50% ramcache=false\n");
    let proxy = setup.file("hosting.config", "hostname=* volume=1\n").start();
    let quiet = |proxy: &Proxy| {
        let targets = ["/5000/1".to_owned(), format!("/{}/1", 3 * MIB)];
        targets.map(|target| proxy.send(get(&target).host("quiet.test")).cache_status().ends_with("detail=disk"))
    };
    assert_eq!(quiet(&proxy), [false; 2]);
    assert!(proxy.log().contains("remap.config:1: warning: the store has no volume \"9\""), "{}", proxy.log());

    hits(&proxy, &targets(MIB / 2, 400));
    let proxy = proxy.restart();

    (0..4).for_each(|_| assert_eq!(quiet(&proxy), [true; 2]));
    assert_eq!(proxy.send(request("PURGE", "/5000/1").host("quiet.test")).status, 200);
    assert_eq!(quiet(&proxy), [false, true]);
}

#[test]
fn a_pinned_object_outlasts_laps_without_being_asked_for() {
    let origin = objects();
    let setup = Proxy::before(&origin).store_size("32M").record("cache.permit.pinning", 1);
    let proxy = setup.file("cache.config", "url_regex=/5000/0$ pin-in-cache=1h\n").start();
    hits(&proxy, &targets(5000, 2));

    hits(&proxy, &targets(100_000, 1200));

    assert_eq!(["/5000/0", "/5000/1"].map(|target| proxy.is_cached(target)), [true, false]);
}

#[test]
fn the_size_records_decide_what_is_stored_and_what_enters_ram() {
    let origin = objects();
    let proxy =
        Proxy::before(&origin).record("cache.max_doc_size", 9000).record("cache.ram_cache_cutoff", 5000).start();
    let last_status = |target| [(); 4].map(|()| proxy.get(target).cache_status())[3].clone();

    assert!(last_status("/5000/1").ends_with("detail=ram"));
    assert!(last_status("/5001/1").ends_with("detail=disk"));
    assert!(last_status("/9001/1").ends_with("detail=too-large"));
    origin.switch_to(reply(200).max_age(60).body(noise(1, 3 * MIB)).chunked());
    assert!(proxy.get("/unknown-length").body == noise(1, 3 * MIB) && !proxy.is_cached("/unknown-length"));
}

#[test]
fn the_ram_tier_stays_within_its_size() {
    let (origin, all) = (objects(), targets(100_000, 1000));
    let proxy = Proxy::before(&origin).store_size("512M").record("cache.ram_cache.size", "8M").start();
    hits(&proxy, &all);
    let before = proxy.peak_resident_bytes();

    for batch in all.chunks(10) {
        (0..3).for_each(|_| _ = hits(&proxy, batch));
    }

    assert!(proxy.get(&all[999]).cache_status().ends_with("detail=ram"));
    assert!(proxy.peak_resident_bytes() < before + 64 * MIB);
}

#[test]
fn wait_for_cache_can_insist_on_every_span() {
    let origin = objects();
    let setup = spans(Proxy::before(&origin), &["a", "missing/b"]);
    let setup = setup.record("http.wait_for_cache", 2).start().stop();

    let (started, said) = setup.record("http.wait_for_cache", 3).run(&["run"]);

    assert!(!started && said.contains("asks for 2 working spans, and there are 1"), "{said}");
}

#[test]
fn a_304_moves_a_large_body_out_of_the_head_so_that_it_is_not_written_again() {
    for (limit, expected) in [(4096, "in 1 fragments"), (9000, "kept with the head")] {
        let origin = Origin::script([reply(200).stale().tag("1").body(noise(1, 5000)), reply(304).max_age(60)]);
        let proxy = Proxy::before(&origin).record("cache.alt_rewrite_max_size", limit).start();
        (0..2).for_each(|_| _ = proxy.get("/"));

        assert!(proxy.stop().run(&["store", "find", "http://site.test/"]).1.contains(expected));
    }
}

#[test]
fn a_forced_sector_size_changes_the_reads_of_stored_objects() {
    let Some(disk) = LoopDevice::attach(32 * MIB, 512) else { return };
    let (origin, all) = (objects(), targets(700, 50));
    let proxy = Proxy::before(&origin).without_ram().file("storage.config", disk.line()).start();
    hits(&proxy, &all);
    let proxy = proxy.restart();
    let bytes_for_each_hit = || {
        let before = disk.bytes_read();
        assert_eq!(hits(&proxy, &all), all.len());
        (disk.bytes_read() - before) / all.len()
    };
    // Others may look at a new device too.
    eventually("reads were small", || bytes_for_each_hit() < 3000);

    proxy.ctl("config set proxy.config.cache.force_sector_size 4096");

    assert!(bytes_for_each_hit() >= 4096);
    assert!(!proxy.ctl("config status").contains("restart"));
}

#[test]
fn during_a_scan_the_seen_filter_keeps_a_newcomer_out_of_ram_once() {
    let origin = Origin::always(reply(200).max_age(600).body(noise(1, 10 * KIB)));
    let results = |is_on: u8| {
        let setup = Proxy::before(&origin).cores(1).record("cache.ram_cache.size", "256K").logging("%<crc>");
        let proxy = setup.record("cache.ram_cache.use_seen_filter", is_on).start();
        let scan = |proxy: &Proxy| (0..150).for_each(|number| _ = proxy.get(&format!("/{number}")));
        scan(&proxy);
        let proxy = proxy.restart();
        scan(&proxy);
        proxy.get("/149");
        lines_of(&proxy.setup().path("state/access.log"), 301).remove(300)
    };

    assert_eq!([1, 0].map(results), ["TCP_HIT", "TCP_MEM_HIT"]);
}
