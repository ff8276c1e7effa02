//! From the files of a configuration folder to stripes.

use std::fs;

use ringroad_cache_store::{Digest, Plan, Store};
use ringroad_config::{Config, Environment};
use tempfile::{TempDir, tempdir};

use crate::kit::{MIB, key, open, refusal};

fn configured(files: &[(&str, &str)]) -> (TempDir, Plan) {
    let folder = tempdir().unwrap();
    for (name, text) in [("records.config", "")].iter().chain(files) {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let (config, problems) = Config::load(folder.path(), &Environment::from_iter([("STATE_DIRECTORY", folder.path())]));
    (folder, Plan::from_config(&config.unwrap_or_else(|| panic!("{problems:?}"))))
}

/// The mebibytes of log that a volume has on each span.
fn sizes(store: &Store, volume: u8) -> Vec<u64> {
    let stripes_on = |span| store.stripes().iter().filter(move |stripe| (stripe.span, stripe.volume) == (span, volume));
    store.spans().iter().map(|span| stripes_on(span.id).map(|stripe| stripe.log_bytes).sum::<u64>() / MIB).collect()
}

fn digests() -> impl Iterator<Item = Digest> {
    (0..2000).map(|number| key(number).digest())
}

#[test]
fn records_reach_the_settings() {
    let records = "CONFIG proxy.config.cache.min_average_object_size INT 2000\n\
        CONFIG proxy.config.cache.target_fragment_size INT 64K\n\
        CONFIG proxy.config.cache.force_sector_size INT 4096\n\
        CONFIG proxy.config.cache.hit_evacuate_percent INT 15\n\
        CONFIG proxy.config.cache.hit_evacuate_size_limit INT 9000\n\
        CONFIG proxy.config.cache.permit.pinning INT 1\n";
    let (_folder, plan) = configured(&[("records.config", records), ("storage.config", "span 18M")]);
    let (settings, store) = (&plan.settings, open(&plan));
    assert_eq!((settings.hit_evacuate_percent, settings.hit_evacuate_limit_bytes), (15, Some(9000)));
    assert!(settings.permit_pinning && store.spans()[0].sector_bytes == 4096);
    let stripe = &store.stripes()[0];
    assert_eq!((stripe.fragment_bytes, stripe.directory_entries / 100), (64 << 10, 8 * MIB / 2000 / 100));
    assert!(stripe.directory_bytes <= 10 * stripe.directory_entries);
}

#[test]
fn each_folder_has_a_witness_of_its_own_and_a_chosen_state_folder_has_another() {
    let (folder, usual) = configured(&[]);
    let (_, chosen) = configured(&[("records.config", "CONFIG proxy.config.local_state_dir STRING /var/lib/edge")]);
    let (usual, chosen) = (usual.settings.witnesses, chosen.settings.witnesses);

    assert!(usual.len() == 1 && usual[0][0].starts_with(folder.path()) && usual[0][1].starts_with("/var/lib/ringroad"));
    assert_ne!(usual[0][1], chosen[0][1]);
    assert_eq!(chosen[1], [std::path::Path::new("/var/lib/edge/ringroad.witness")]);
}

#[test]
fn volumes_divide_the_spans_and_hosts_keep_to_their_volumes() {
    let (_folder, plan) = configured(&[
        ("storage.config", "a 42M\nb 42M\nc 18M volume=3"),
        (
            "volume.config",
            "volume=1 scheme=http size=75%\n\
             volume=2 scheme=http size=25% ramcache=false avg_obj_size=1000 fragment_size=32K\n\
             volume=3 scheme=http size=16",
        ),
        ("hosting.config", "hostname=* volume=1\ndomain=video.test volume=2\nhostname=live.video.test volume=3"),
    ]);
    let store = open(&plan);
    assert_eq!([1, 2, 3].map(|volume| sizes(&store, volume)), [[29, 29, 0], [9, 9, 0], [0, 0, 15]]);
    for (host, volume) in [("other.test", 1), ("notvideo.test", 1), ("CDN.video.test", 2), ("live.video.test", 3)] {
        let placement = store.placement();
        let stripe_for = |digest| &store.stripes()[placement.head(host.as_bytes(), digest).unwrap().index()];
        assert!(digests().map(stripe_for).all(|stripe| stripe.volume == volume), "{host}");
    }
    for stripe in store.stripes() {
        let has_dense_directory = stripe.directory_entries > stripe.log_bytes / 1000;
        assert_eq!(
            [!stripe.ram_cache, has_dense_directory, stripe.fragment_bytes == 32 << 10],
            [stripe.volume == 2; 3]
        );
    }
}

#[test]
fn volumes_in_yaml_may_claim_parts_of_a_span() {
    let yaml = "cache:
  spans:
    - {name: fast, path: a, size: 42M}
    - {name: slow, path: b, size: 22M}
  volumes:
    - {id: 1, spans: [{use: fast, size: 25%}]}
    - {id: 2, spans: [{use: fast}]}
    - {id: 3}
    - {id: 4}
";
    let (_folder, plan) = configured(&[("storage.yaml", yaml)]);
    let store = open(&plan);
    assert_eq!([1, 2, 3, 4].map(|volume| sizes(&store, volume)), [[9, 0], [29, 0], [0, 9], [0, 9]]);
}

#[test]
fn a_volume_that_does_not_fit_is_skipped_or_refused_if_only_the_disk_knows_its_size() {
    let volumes = "volume=1 scheme=http size=60%\nvolume=2 scheme=http size=16";
    let (_folder, plan) = configured(&[("storage.config", "a 20M"), ("volume.config", volumes)]);
    assert_eq!(plan.volumes.iter().map(|volume| volume.number).collect::<Vec<_>>(), [1]);

    let (folder, plan) = configured(&[("storage.config", "a"), ("volume.config", volumes)]);
    fs::File::create(folder.path().join("a")).unwrap().set_len(20 * MIB).unwrap();
    assert!(refusal(&plan).to_string().starts_with("volume.config:2: with volume 2, the volumes need"));
}

#[test]
fn spans_take_keys_by_size_and_new_disks_with_the_same_ids_take_the_same_keys() {
    let spans_of_keys = || {
        let (_folder, plan) = configured(&[("storage.config", "a 18M id=left\nb 50M id=right")]);
        let store = open(&plan);
        let span_of = |digest| store.stripes()[store.placement().head(b"", digest).unwrap().index()].span.index();
        digests().map(span_of).collect::<Vec<_>>()
    };
    let first = spans_of_keys();
    assert!((1420..1580).contains(&first.iter().sum::<usize>()));
    assert_eq!(first, spans_of_keys());
}

#[test]
fn the_fragments_of_a_large_body_spread_over_the_stripes() {
    let (_folder, plan) = configured(&[("storage.config", "a 16M")]);
    let (placement, head) = (open(&plan).placement(), key(1).digest());
    assert_eq!(placement.fragment(b"", head, 63), placement.head(b"", head));
    assert!((64..4096).any(|index| placement.fragment(b"", head, index) != placement.head(b"", head)));
}
