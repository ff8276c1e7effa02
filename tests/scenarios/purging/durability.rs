//! A purge or a change that was acknowledged holds, whatever becomes of the disks and the process.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;

/// Removes three of the targets, each in another way.
fn purge_three(proxy: &Proxy) {
    assert!([200, 404].contains(&proxy.purge(TARGETS[0])));
    assert_eq!(proxy.send(request("PUT", TARGETS[1]).body("")).status, 200);
    assert_eq!(proxy.send(request("PURGE", "/").field("Purge-By", "tag newsletter")).status, 200);
}

/// As systemd does with a `RuntimeDirectory=`.
fn clear_state_folder(setup: &Setup) {
    fs::remove_dir_all(setup.path("state")).and_then(|()| fs::create_dir(setup.path("state"))).unwrap();
}

#[test]
fn a_run_without_the_mount_or_without_storage_undoes_no_purge_and_costs_no_other_object() {
    let origin = site();
    for is_configured in [true, false] {
        let proxy = Proxy::before(&origin).start();
        TARGETS.iter().for_each(|target| _ = proxy.get(target));
        let setup = proxy.stop();
        let (mount, away) = (setup.path("store"), setup.path("away"));
        fs::rename(&mount, &away).and_then(|()| fs::create_dir(&mount)).unwrap();
        clear_state_folder(&setup);

        let proxy = if is_configured { setup } else { setup.file("storage.config", "") }.start();
        purge_three(&proxy);
        let setup = proxy.kill().store_size("64M");
        fs::remove_dir_all(&mount).and_then(|()| fs::rename(&away, &mount)).unwrap();
        clear_state_folder(&setup);

        assert_eq!(cached(&setup.start()), [false, false, false, true, true], "{is_configured}");
    }
}

#[test]
fn a_change_by_an_unsafe_method_survives_a_crash_right_after_its_response() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    TARGETS.iter().for_each(|target| _ = proxy.get(target));
    let proxy = proxy.restart();

    // The rule hides the object in memory alone, when it is next looked for.
    proxy.send(request("PURGE", TARGETS[3]).field("Purge-By", "prefix").field("Purge-Mode", "soft"));
    proxy.is_cached(TARGETS[3]);
    [TARGETS[0], TARGETS[3]].iter().for_each(|target| _ = proxy.send(request("POST", target).body("")));
    let proxy = proxy.kill().start();

    for target in [TARGETS[0], TARGETS[3]] {
        assert!(proxy.get(target).cache_status().starts_with("fwd=uri-miss"), "{target}");
    }
}

#[test]
fn a_change_by_an_unsafe_method_holds_through_a_restart_and_an_upgrade() {
    let origin = Origin::always(reply(200).max_age(600).field("Vary", "Language"));
    let proxy = Proxy::before(&origin).record("cache.min_average_object_size", 512).store_size("512M").start();
    let read = |number: usize, language| proxy.send(get(&format!("/{number}")).field("Language", language)).is_hit();

    for upgrades in [false, true] {
        (0..300).for_each(|number| _ = read(number, "en"));
        let is_over = AtomicBool::new(false);
        // Storing a second variant fails on a store that has been given up, which hides the first there.
        let change = |first: usize| {
            let numbers = (first..300).step_by(3).take_while(|_| !is_over.load(SeqCst));
            let change_one = |&number: &usize| {
                read(number, "fr");
                assert_eq!(proxy.send(request("POST", &format!("/{number}")).body("")).status, 200);
            };
            numbers.inspect(change_one).collect::<Vec<_>>()
        };

        let changed: Vec<usize> = std::thread::scope(|scope| {
            let editors = [0, 1, 2].map(|first| scope.spawn(move || change(first)));
            if upgrades {
                proxy.upgrade()
            } else {
                drop(proxy.ctl("server restart"))
            };
            is_over.store(true, SeqCst);
            editors.into_iter().flat_map(|editor| editor.join().unwrap()).collect()
        });

        assert!(!changed.is_empty() && changed.iter().all(|&number| !read(number, "en")));
    }
}
