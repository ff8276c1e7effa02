//! Damages valid files at random. Loading must end in a usable snapshot or in errors that can be printed.

use ringroad_config::Scheme;

use crate::folder::Folder;

const SAMPLES: &[(&str, &str)] = &[
    (
        "records.config",
        "CONFIG proxy.config.http.server_ports STRING 80:ip-in=[::1] 443:ssl\n\
         CONFIG proxy.config.cache.ram_cache.size INT 0x10M\n\
         CONFIG proxy.config.http.negative_caching_list STRING 404 500-504\n",
    ),
    ("remap.config", "map http://a:81/p/ \\\n http://[::1]:82/q @mapid=1\nmap / http://b/x # all\n"),
    (
        "cache.config",
        "url_regex=\"^a (b|c)$\" time=08:00-09:00 port=1-2 ttl-in-cache=1h5m\ndest_ip=::/64 revalidate=1\n",
    ),
    (
        "ip_allow.yaml",
        "ip_allow:\n  - &a {apply: in, ip_addrs: [0/0, '::1-::2'], action: allow}\n  - <<: *a\n    methods: GET\n",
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
        let mut folder = Folder::with("volume.config", "");
        folder = match *name {
            "storage.yaml" => folder.and("storage.config", ""),
            "hosting.config" => folder.and("volume.config", "volume=1 size=9%\nvolume=2 size=9%"),
            _ => folder,
        };
        folder = folder.and(name, text);
        assert!(folder.load().0.is_some(), "{name} is valid before it is damaged");

        for seed in 0..1000 {
            // Some file systems wait for the disk when a file is overwritten in place.
            std::fs::remove_file(folder.path().join(name)).unwrap();
            folder = folder.and(name, damage(text, &mut fastrand::Rng::with_seed(seed)));
            let loaded = std::panic::catch_unwind(|| folder.load());
            let (config, problems) = loaded.unwrap_or_else(|_| panic!("{name}, seed {seed}"));

            for problem in problems.iter().map(ToString::to_string) {
                assert!(!problem.contains(char::is_control), "{name}, seed {seed}: {problem:?}");
            }
            if let Some(rule) = config.as_ref().and_then(|config| config.remap.find(Scheme::Http, b"a", 81, b"/p/x")) {
                let mut line = rule.to.host.clone().into_bytes();
                rule.translate(b"/p/x", &mut line);
                assert!(line.iter().all(|byte| *byte > b' '), "{name}, seed {seed}: {line:?}");
            }
        }
    }
}
