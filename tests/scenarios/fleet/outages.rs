//! Nodes that were down, streams that have lost purges, and NATS being down.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;

type Loss<'a> = &'a dyn Fn(&mut Nats);

const REVALIDATED: &str = "fwd=stale; fwd-status=304";

#[test]
fn a_node_that_was_killed_catches_up_before_it_serves_and_keeps_its_other_objects() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let [sender, node] = ["sender", "node"].map(|name| site.node(nats.address, name).start());
    ["just-before", "by-url", "by-tag", "spared"].into_iter().for_each(|page| node.fill(page));
    let node = node.restart();
    ["just-before", "by-url", "by-tag"].into_iter().for_each(|page| _ = site.change(page));
    sender.ctl("cache purge --url http://site.test/just-before --wait 50s");
    let down = node.kill();

    (0..300).for_each(|number| assert_eq!(sender.purge_page(&number.to_string()).status, 200));
    sender.ctl("cache purge --url http://site.test/by-url");
    sender.ctl("cache purge --tag by-tag");
    let node = down.start();

    assert_eq!(["just-before", "by-url", "by-tag"].map(|page| node.page(page).body.text()), ["1"; 3]);
    assert!(node.page("spared").is_hit());
    assert_eq!((node.fleet("gaps"), node.fleet("position")), (0, sender.fleet("position")));
}

#[test]
fn purges_behind_the_stores_place_hold_without_being_applied_again() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let [sender, node] = ["sender", "node"].map(|name| site.node(nats.address, name).start());
    ["by-url", "by-tag", "spared"].into_iter().for_each(|page| node.fill(page));
    let node = node.restart();
    ["by-url", "by-tag"].into_iter().for_each(|page| _ = site.change(page));
    sender.ctl("cache purge --url http://site.test/by-url");
    sender.ctl("cache purge --tag by-tag --wait 50s");

    // A start stores the place before it is ready. The stream then need not have anything up to there.
    let down = node.kill().start().kill();
    nats.request("$JS.API.STREAM.PURGE.ringroad", "");
    let node = down.start();

    assert_eq!(["by-url", "by-tag"].map(|page| node.page(page).body.text()), ["1"; 2]);
    assert!(node.page("spared").is_hit());
}

#[test]
fn a_node_that_may_have_missed_purges_revalidates_everything_and_serves_nothing_stale() {
    let Some(mut nats) = Nats::start() else { return };
    let site = Site::new();
    let mut node = site.node(nats.address, "node").start();
    let publish = |nats: &Nats, count| (0..count).for_each(|_| _ = nats.request("ringroad.purge", "{}"));
    let losses: [(&str, Loss); 3] = [
        ("no longer reaches back", &|nats| {
            publish(nats, 2);
            nats.request("$JS.API.STREAM.PURGE.ringroad", "");
        }),
        ("made anew", &|nats| {
            nats.request("$JS.API.STREAM.DELETE.ringroad", "");
            nats.request("$JS.API.STREAM.CREATE.ringroad", r#"{"name":"ringroad","subjects":["ringroad.purge"]}"#);
            publish(nats, 20);
        }),
        ("no purge known to this release", &|nats| _ = nats.request("ringroad.purge", r#"{"of_a_later_kind":1}"#)),
    ];

    for (cause, lose) in losses {
        ["changed", "same"].into_iter().for_each(|page| node.fill(page));
        let (down, version) = (node.stop(), site.change("changed"));
        lose(&mut nats);
        node = down.start();
        assert!(node.log().contains(cause), "{}", node.log());
        node = node.kill().start();

        assert_eq!(node.page("changed").body, &version.to_string());
        assert!(node.page("same").cache_status().contains(REVALIDATED));
    }

    node.fill("unconfirmed");
    nats.request("ringroad.purge", "damaged");
    node.await_fleet("gaps", 1);
    site.origin.switch_to(reply(503));
    assert_eq!(node.page("unconfirmed").status, 503);
    assert_eq!(node.restart().page("unconfirmed").status, 503);
}

#[test]
fn running_nodes_notice_that_the_stream_is_deleted_and_go_on_with_a_new_one() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let nodes = ["a", "b"].map(|name| site.node(nats.address, name).start());
    nodes[1].fill("page");

    nats.request("$JS.API.STREAM.DELETE.ringroad", "");
    nodes.iter().for_each(|node| node.await_fleet("gaps", 2));

    assert!(nodes[1].page("page").cache_status().contains(REVALIDATED));
    site.change("page");
    eventually("it spread", || nodes[0].purge_page("page").status == 200);
    nodes[0].await_all_nodes();
    assert_eq!(nodes[1].page("page").body, "1");
}

#[test]
fn when_nats_loses_its_newest_purges_a_node_that_never_got_them_revalidates_too() {
    let Some(mut nats) = Nats::start() else { return };
    let site = Site::new();
    let [sender, node] = ["sender", "node"].map(|name| site.node(nats.address, name).start());
    node.fill("page");
    let (down, store, backup) = (node.stop(), nats.store(), nats.store().with_extension("old"));
    nats.kill();
    assert!(Command::new("cp").arg("-a").args([&store, &backup]).status().unwrap().success());
    nats.run("");
    site.change("page");
    eventually("it spread", || sender.purge_page("page").status == 200);

    nats.kill();
    std::fs::remove_dir_all(&store).and_then(|()| std::fs::rename(&backup, &store)).unwrap();
    nats.run("");
    sender.await_fleet("gaps", 2);

    assert_eq!(down.start().page("page").body, "1");
}

#[test]
fn while_nats_is_down_nodes_serve_and_a_purge_holds_locally_and_spreads_later_even_after_a_crash() {
    let Some(mut nats) = Nats::start() else { return };
    let site = Site::new();
    let [sender, node] = ["sender", "node"].map(|name| site.node(nats.address, name).start());
    ["by-url", "by-tag", "spared"]
        .into_iter()
        .for_each(|page| [&sender, &node].into_iter().for_each(|it| it.fill(page)));
    ["by-url", "by-tag"].into_iter().for_each(|page| _ = site.change(page));
    assert_eq!(["connected", "lag_seconds"].map(|name| node.fleet(name)), [1, 0]);
    nats.kill();

    let unspread = sender.purge_page("by-url");
    sender.try_ctl("cache purge --tag by-tag --wait").assert_failed("did not spread");

    assert_eq!(unspread.status, 503);
    assert!(unspread.body.text().ends_with("it will be sent when NATS is back\n"), "{unspread:?}");
    assert_eq!(["by-url", "by-tag"].map(|page| sender.page(page).body.text()), ["1"; 2]);
    assert!(sender.page("spared").is_hit() && node.page("by-url").is_hit());
    eventually("the lag showed", || node.fleet("lag_seconds") > 0);
    assert_eq!((node.fleet("connected"), sender.fleet("unsent_purges")), (0, 2));

    let down = sender.kill();
    nats.run("");
    let sender = down.start();
    sender.await_fleet("unsent_purges", 0);
    sender.await_all_nodes();

    assert_eq!(["by-url", "by-tag"].map(|page| node.page(page).body.text()), ["1"; 2]);
    assert!(node.page("spared").is_hit());
    assert_eq!(["connected", "lag_seconds", "lag_purges"].map(|name| node.fleet(name)), [1, 0, 0]);
}

#[test]
fn while_nats_is_down_an_upgrade_keeps_its_hits_and_its_outbox_and_a_start_revalidates() {
    let Some(mut nats) = Nats::start() else { return };
    let site = Site::new();
    let [upgraded, started] = ["upgraded", "started"].map(|name| site.node(nats.address, name).start());
    ["missed", "unsent", "same"]
        .into_iter()
        .for_each(|page| [&upgraded, &started].into_iter().for_each(|it| it.fill(page)));
    let down = started.stop().quick_to_give_up();
    site.change("missed");
    upgraded.ctl("cache purge --tag missed");
    nats.kill();
    assert_eq!(upgraded.purge_page("unsent").status, 503);

    upgraded.upgrade();
    let started = down.start();

    assert!(upgraded.page("same").is_hit());
    assert_eq!(upgraded.fleet("unsent_purges"), 1);
    assert_eq!(started.page("missed").body, "1");
    assert!(started.page("same").cache_status().contains(REVALIDATED) && started.page("same").is_hit());
    started.fill("unsent");
    site.change("unsent");
    nats.run("");
    eventually("the purge arrived", || started.page("unsent").body == "1");
}

#[test]
fn a_server_that_hangs_delays_a_purge_only_for_the_timeout() {
    let Some(nats) = Nats::start() else { return };
    let (site, relay) = (Site::new(), Relay::before(nats.address));
    let sender = site.node(relay.address, "sender").quick_to_give_up().start();
    let node = site.node(nats.address, "node").start();
    node.fill("page");
    site.change("page");
    sender.await_fleet("connected", 1);

    relay.stall(true);
    assert_eq!(sender.purge_page("page").status, 503);
    relay.stall(false);

    eventually("the purge arrived", || node.page("page").body == "1");
}

#[test]
fn the_three_servers_of_the_manifests_carry_purges_while_one_of_them_is_down() {
    let Some(mut servers) = (0..3).map(|_| Nats::prepare()).collect::<Option<Vec<_>>>() else { return };
    let routes = [(); 3].map(|()| own_address());
    let run = |nats: &mut Nats, number: usize| {
        let mut config = include_str!("../../../packaging/kubernetes/nats.conf")
            .replace("http_port: 8222", "")
            .replace("port: 4222", &format!("listen: \"{}\"", nats.address))
            .replace("port: 6222", &format!("listen: \"{}\"", routes[number]))
            .replace("/var/lib/nats", &nats.store().to_string_lossy());
        for (number, route) in routes.iter().enumerate() {
            config = config.replace(&format!("ringroad-nats-{number}.ringroad-nats:6222"), &route.to_string());
        }
        nats.run_as(&config, &["--name", &format!("ringroad-nats-{number}"), "--auth", "word"]);
    };
    servers.iter_mut().enumerate().for_each(|(number, nats)| run(nats, number));
    let (site, listed) = (Site::new(), Vec::from_iter(servers.iter().map(|nats| nats.address.to_string())).join(","));
    let [sender, node] = ["sender", "node"].map(|name| {
        let setup = site.node(servers[0].address, name).quick_to_give_up().record("fleet.servers", &listed);
        setup.record("fleet.replicas", 3).record("fleet.credentials_file", "token").file("token", "word").start()
    });
    let purge_everywhere = || {
        node.fill("page");
        let version = site.change("page").to_string();
        eventually("a purge spread", || {
            sender.try_ctl("cache purge --tag page --wait 1s").out.contains("applied  node")
        });
        assert_eq!(node.page("page").body, &version);
    };
    purge_everywhere();
    node.fill("spared");

    servers[0].kill();
    purge_everywhere();
    run(&mut servers[0], 0);
    purge_everywhere();

    assert!(node.page("spared").is_hit());
}

#[test]
fn spans_that_were_offline_come_back_without_what_the_fleet_has_purged_meanwhile() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let sender = site.node(nats.address, "sender").file("storage.config", "").start();
    let setup = site.node(nats.address, "node");
    let spans = ["first", "second"].map(|name| setup.path(name).display().to_string());
    let node = setup.file("storage.config", format!("{} 32M\n{} 32M\n", spans[0], spans[1])).start();
    let pages = Vec::from_iter((0..24).map(|number| number.to_string()));
    pages.iter().for_each(|page| node.fill(page));
    let node = node.restart();

    for (away, purged) in [(&spans[..1], &pages[..8]), (&spans[..], &pages[8..16])] {
        node.ctl(&format!("storage offline {}", away.join(" ")));
        for page in purged {
            site.change(page);
            assert_eq!(sender.purge_page(page).status, 200);
        }
        sender.await_all_nodes();
        node.ctl(&format!("storage online {}", away.join(" ")));

        purged.iter().for_each(|page| assert_eq!(node.page(page).body, "1", "{page}"));
        assert!(pages[16..].iter().all(|page| node.page(page).is_hit()));
    }
}

#[test]
fn a_node_that_has_given_up_root_can_still_keep_a_purge_for_nats() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: this needs root");
    }
    let setup = Site::new().node(own_address(), "node").quick_to_give_up().record("admin.user_id", "nobody");
    std::fs::set_permissions(setup.folder(), PermissionsExt::from_mode(0o755)).unwrap();
    let node = setup.start();

    assert!(node.purge_page("page").body.text().ends_with("it will be sent when NATS is back\n"));

    assert_eq!(node.kill().start().fleet("unsent_purges"), 1);
}
