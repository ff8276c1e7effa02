//! The folders that the packages bring.

use std::fs;
use std::path::Path;

use ringroad_config::SearchDomains;

use crate::folder::Folder;

fn with_files_of(folder: Folder, path: &str) -> Folder {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging").join(path)).unwrap().flatten();
    files.fold(folder, |folder, file| folder.and(file.file_name().to_str().unwrap(), fs::read(file.path()).unwrap()))
}

#[test]
fn the_default_folder_lacks_only_a_rule_and_works_with_every_example_switched_on() {
    let folder = with_files_of(Folder::empty(), "etc");
    folder.warns(&["remap.config: there is no map rule"]);

    let switch_on = |folder: Folder, name| {
        let text = fs::read_to_string(folder.path().join(name)).unwrap();
        folder.and(name, text.replace("\n#map", "\nmap").replace("\n#CONFIG", "\nCONFIG"))
    };
    let folder = folder.and("fleet.secret", "what the operator has made");
    let config = ["records.config", "remap.config"].into_iter().fold(folder, switch_on).clean();

    assert_eq!((config.remap.rules().len(), config.records.exec_thread_limit), (2, 4));
}

fn kubernetes_tier(name: &str) -> Folder {
    let shared = Folder::with("records.config", include_str!("../../../packaging/kubernetes/records.config"));
    with_files_of(shared, &format!("kubernetes/{name}"))
}

#[test]
fn both_tiers_for_kubernetes_load_without_a_warning_and_without_the_secret() {
    let tiers = ["edge", "parent"].map(|tier| kubernetes_tier(tier).clean());

    // The parents' names are short ones, which only the pod's search list completes.
    assert!(tiers.iter().all(|tier| tier.records.dns_search_default_domains != SearchDomains::Off));
    assert_eq!(tiers.map(|tier| tier.parents.hosts().len()), [3, 0]);
}

#[test]
fn the_variables_of_both_tiers_pods_put_them_in_a_fleet() {
    let edge = include_str!("../../../packaging/kubernetes/edge.yaml");
    let parent = include_str!("../../../packaging/kubernetes/parent.yaml");
    for (tier, manifest) in [("edge", edge), ("parent", parent)] {
        let lines = || manifest.lines().map(str::trim);
        let variables = lines()
            .zip(lines().skip(1))
            .filter_map(|(name, value)| Some((name.strip_prefix("- name: ")?, value.strip_prefix("value: ")?)));
        let folder = kubernetes_tier(tier).and("secret", "what the operator has made").and("nats-token", "word");
        let folder = variables.fold(folder, |folder, (name, value)| {
            folder.variable(name, value.trim_matches('"').trim_start_matches("/etc/ringroad-fleet/"))
        });

        assert_eq!(folder.clean().fleet.as_ref().map(|fleet| fleet.servers.len()), Some(3), "{tier}");
    }
}

/// podman has no default registry, so it cannot resolve a short name.
#[test]
fn the_image_is_built_from_images_whose_names_have_a_registry() {
    let lines = include_str!("../../../packaging/Containerfile").lines();

    let hosts: Vec<_> = lines.filter_map(|line| line.strip_prefix("FROM ")?.split('/').next()).collect();

    assert_eq!(hosts, ["docker.io"; 2]);
}
