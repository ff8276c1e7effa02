//! Damages valid files at random. Loading must end in a usable snapshot or in errors that can be printed.

use ringroad_config::{Choice, Scheme};

use crate::folder::Folder;
use crate::remap::decide;

const SAMPLES: &[(&str, &str)] = &[
    (
        "records.config",
        "CONFIG proxy.config.http.server_ports STRING 80:ip-in=[::1] 443:ssl\n\
         CONFIG proxy.config.cache.ram_cache.size INT 0x10M\n\
         CONFIG proxy.config.http.negative_caching_list STRING 404 500-504\n",
    ),
    ("remap.config", "map http://a:81/p/ \\\n http://[::1]:82/q @mapid=1\nmap / http://b/x # all\n"),
    (
        "remap.config",
        ".definefilter f @action=deny @src_ip=~10.0.0.0/8 @method=put\n.activatefilter f\n\
         regex_map http://(a):81/ http://$1.b/\nmap_with_referer ws://a/ ws://b/ http://c/%r ~* *\n",
    ),
    (
        "remap.yaml",
        "remap: [{type: regex_map, from: {host: (a), port: 81}, to: {url: $1.b/c}, acl_filter: {in_ip: all}}]",
    ),
    (
        "records.yaml",
        "records:\n  http: {redirect.actions: 'self:follow', insert_forwarded: for|by=ip, connect_ports: 1-2}\n",
    ),
    ("parent.config", "dest_domain=. parent=\"a:1|2.5&x;[::1]:2\" secondary_parent=b:3 round_robin=consistent_hash\n"),
    (
        "strategies.yaml",
        "groups: [&g [{host: a, weight: 2, protocol: [{port: 1}]}]]\n\
         strategies: [{strategy: s, policy: rr_ip, groups: [*g, *g], failover: {response_codes: [404]}}]\n",
    ),
    ("splitdns.config", "dest_domain=!a.test named=\"192.0.2.1:54;[::1]\" search_list=\"a b\"\n"),
    (
        "cache.config",
        "url_regex=\"^a (b|c)$\" time=08:00-09:00 port=1-2 ttl-in-cache=1h5m\ndest_ip=::/64 revalidate=1\n",
    ),
    (
        "ip_allow.yaml",
        "ip_allow:\n  - &a {apply: in, ip_addrs: [0/0, '::1-::2'], action: allow}\n  - <<: *a\n    apply: out\n    methods: GET\n",
    ),
    ("storage.config", "\"/srv/a b\" 1G id=a\n/srv/b 2T\n"),
    (
        "storage.yaml",
        "cache:\n  spans: [{name: a, path: /srv/a, size: 1G}]\n  volumes: [{id: 1, spans: [{use: a, size: 9%}]}]\n",
    ),
    ("volume.config", "volume=1 scheme=http size=50%\nvolume=2 size=128 fragment_size=64K\n"),
    ("hosting.config", "hostname=* volume=1,2\ndomain=a.test volume=2\n"),
];

const SPLINTERS: &[&str] = &[
    " ",
    "\n",
    "\r",
    "\t",
    "\"",
    "'",
    "\\",
    "#",
    "=",
    ":",
    "/",
    "-",
    ",",
    "[",
    "]",
    "{",
    "}",
    "*",
    "&",
    "@",
    "%",
    "é",
    "𝄞",
    "\u{1b}",
    "\u{feff}",
    "0",
    "18446744073709551616",
    "9223372036854775807",
];

fn damage(text: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..random.usize(1..4) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..4));
        let splinter = match random.u8(..8) {
            0 => vec![random.u8(..)],
            1 => Vec::new(),
            _ => SPLINTERS[random.usize(..SPLINTERS.len())].into(),
        };
        bytes.splice(start..end, splinter);
    }
    bytes
}

#[test]
fn damaged_files_never_panic_and_their_problems_are_safe_to_print() {
    for (name, text) in SAMPLES {
        let mut folder = Folder::with("volume.config", "").variable("PROXY_CONFIG_DNS_SPLITDNS_ENABLED", "1");
        folder = match *name {
            "storage.yaml" => folder.and("storage.config", ""),
            "hosting.config" => folder.and("volume.config", "volume=1 size=9%\nvolume=2 size=9%"),
            _ => folder,
        };
        folder = folder.and(name, text);
        assert!(folder.load().0.is_some(), "{name} is valid before it is damaged");

        for seed in 0..600 {
            // Some file systems wait for the disk when a file is overwritten in place.
            std::fs::remove_file(folder.path().join(name)).unwrap();
            folder = folder.and(name, damage(text, &mut fastrand::Rng::with_seed(seed)));
            let loaded = std::panic::catch_unwind(|| folder.load());
            let (config, problems) = loaded.unwrap_or_else(|_| panic!("{name}, seed {seed}"));

            for problem in problems.iter().map(ToString::to_string) {
                assert!(!problem.contains(char::is_control), "{name}, seed {seed}: {problem:?}");
            }
            let Some(config) = config else { continue };
            let (host, path_and_query, client) = (b"a", b"/p/x", [10, 0, 0, 1].into());
            let choice = Choice { host, url: b"", path_and_query, selection_url: None, client, turn: seed, latched: 0 };
            let mut candidates = config.parents.groups().iter().flat_map(|group| group.candidates(&choice));
            assert!(candidates.all(|host| host < config.parents.hosts().len()), "{name}, seed {seed}");
            if let Some(found) = decide(&config, Scheme::Http, "a", 81, "/p/x") {
                let line = found.url(path_and_query);
                assert!(line.iter().all(|byte| *byte > b' '), "{name}, seed {seed}: {line:?}");
            }
        }
    }
}
