//! Every format means the same however it was saved. `fixtures` has a sample of each, and seeds the fuzzer too.

use std::fs;
use std::path::Path;

use ringroad_config::Config;

use crate::folder::Folder;
use crate::savings::savings;

/// With the name and the text of each file.
fn sample(generation: &str) -> (Folder, Vec<(String, String)>) {
    let (from, folder) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(generation), Folder::empty());
    fs::create_dir_all(folder.path().join("body_factory/default")).unwrap();
    let names = fs::read_dir(&from).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let names = names.map(|name| name.replace("body_factory", "body_factory/default/.body_factory_info"));
    let files: Vec<_> = names.map(|name| (name.clone(), fs::read_to_string(from.join(name)).unwrap())).collect();
    let folder = folder.and("body_factory/default/default", "Sorry").and("site.pem", "").and("site.key", "");
    (files.iter().fold(folder, |folder, (name, text)| folder.and(name, text)), files)
}

/// In sorted lines, since hash tables print in any order.
#[track_caller]
fn meaning(folder: &Folder, case: &str) -> Vec<String> {
    let (config, problems) = folder.load();
    assert_eq!(problems, [], "{case}");
    let Config { records, ports, remap, access, cache_rules, parents, dns, error_pages, storage, .. } =
        config.as_ref().unwrap();
    let Config { logging, statistics, tls, plugins, socks, .. } = config.as_ref().unwrap();
    let first = (records, ports, remap, access, cache_rules, parents, dns);
    let text = format!("{first:?} {:?}", (error_pages, storage, logging, statistics, tls, plugins, socks));
    let mut lines: Vec<_> = text.split([',', '{', '}']).map(|line| line.trim().to_owned()).collect();
    lines.sort_unstable();
    lines
}

#[track_caller]
fn assert_means(expected: &[String], folder: &Folder, (name, content): (&str, &[u8]), how: &str) {
    // Some file systems wait for the disk when a file is overwritten in place.
    fs::remove_file(folder.path().join(name)).unwrap();
    fs::write(folder.path().join(name), content).unwrap();
    let found = meaning(folder, &format!("{name}, with {how}"));
    let new: Vec<_> = found.iter().filter(|line| expected.binary_search(line).is_err()).collect();
    assert!(found == expected, "{name}, with {how}: {new:?}");
}

#[test]
fn every_format_means_the_same_however_it_was_saved() {
    for (folder, files) in ["older", "newer"].map(sample) {
        let expected = meaning(&folder, "as it is");
        for (name, text) in &files {
            for (how, content) in savings(text, name.ends_with(".yaml")) {
                assert_means(&expected, &folder, (name, &content), how);
            }
            fs::write(folder.path().join(name), "").unwrap();
            assert!(!folder.load().1.is_empty() || meaning(&folder, name) != expected, "{name} is not looked at");
            fs::write(folder.path().join(name), text).unwrap();
        }
    }
}

#[test]
fn keywords_may_be_in_the_other_case() {
    let (folder, files) = sample("older");
    let expected = meaning(&folder, "as it is");
    for (name, keywords) in [
        ("cache.config", "dest_domain url_regex dest_ip prefix scheme action never-cache ttl-in-cache revalidate"),
        ("hosting.config", "domain hostname volume"),
        ("ip_allow.yaml", "ALL deny"),
        ("logging.yaml", "accept ascii MATCH"),
        ("parent.config", "dest_domain go_direct true round_robin consistent_hash parent_retry both"),
        ("remap.config", "map_with_referer reverse_map regex_map redirect @action allow deny @src_ip="),
        ("sni.yaml", "NONE off"),
        ("socks.config", "no_socks auth dest_ip round_robin strict"),
        ("splitdns.config", "dest_domain named def_domain"),
        ("ssl_multicert.config", "dest_ip ssl_cert_name ssl_key_name"),
        ("volume.config", "volume scheme http size ramcache false"),
    ] {
        let text = &files.iter().find(|(each, _)| each == name).unwrap().1;
        for word in keywords.split(' ') {
            let other = if word == word.to_lowercase() { word.to_uppercase() } else { word.to_lowercase() };
            assert!(text.contains(word), "{name} has no {word}");
            assert_means(&expected, &folder, (name, text.replace(word, &other).as_bytes()), &other);
        }
    }
}

#[test]
fn a_tab_that_indents_yaml_is_named() {
    let folder = Folder::with("ip_allow.yaml", "ip_allow:\n\t- apply: in\n\t  ip_addrs: 0/0\n\t  action: allow\n");

    let problem = folder.load().1[0].to_string();

    assert!(problem.starts_with("ip_allow.yaml:2: ") && problem.contains("tab"), "{problem}");
}

#[test]
fn strategies_that_include_each_other_are_read_once() {
    let folder = Folder::with("strategies.yaml", "#include a.yaml\n").and("a.yaml", "#include strategies.yaml\n");

    folder.warns(&["a.yaml:1: \"strategies.yaml\" includes itself"]);
}

#[test]
fn an_included_name_that_is_garbled_is_reported_and_safe_to_print() {
    let folder = Folder::with("strategies.yaml", [b"#include caf\xe9\n#include ".as_slice(), &[0x1f; 300]].concat());

    folder.warns(&["strategies.yaml:1: \"caf\u{fffd}\" is not", "strategies.yaml:2: \"\\u{1f}"]);
}

#[test]
fn a_suggestion_from_the_operators_own_names_is_safe_to_print() {
    let folder = Folder::with("remap.config", ".definefilter insid\u{1} @action=allow\n.activatefilter inside\n");

    assert!(folder.load().1.iter().any(|problem| problem.cause.ends_with("did you mean \"insid\\u{1}\"?")));
}
