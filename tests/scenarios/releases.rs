//! What a release has stored, every later one serves. `tests/fixtures` has a span from each format of objects.

use std::fs;

use crate::kit::*;

const FIXTURES: [&str; 2] = ["objects-1.span.xz", "objects-2.span.xz"];

/// Needs no origin, and takes nothing for stale because of its age.
fn setup() -> Setup {
    let setup =
        Setup::new().file("remap.config", "map / http://127.0.0.1:1/\n").record("http.cache.when_to_revalidate", 3);
    let line = format!("{} 16M\n", setup.path("span").display());
    setup.file("storage.config", line).record("cache.target_fragment_size", 4096).record("http.push_method_enabled", 1)
}

/// No library has a say in it, so that it stays what the fixtures hold.
fn large_body() -> Vec<u8> {
    (0..10_000).map(|position| (position % 251) as u8).collect()
}

fn fill(proxy: &Proxy) {
    let push = |request: Request, fields: &str, body: &[u8]| {
        let head = format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{fields}\r\n");
        assert!(proxy.send(request.body([head.as_bytes(), body].concat())).status < 300);
    };
    push(request("PUSH", "/large?size=3"), "ETag: \"v1\"\r\n", &large_body());
    push(request("PUSH", "/varied").field("Colour", "red"), "Vary: Colour\r\n", b"red");
    push(request("PUSH", "/varied"), "Vary: Colour\r\n", b"plain");
    for target in ["/url", "/soft", "/prefix/a", "/tagged", "/pattern.css"] {
        push(request("PUSH", target), &format!("Cache-Tag: {}\r\n", &target[1..]), b"purged");
    }
    for (target, field, value) in [
        ("/url", "Purge-Mode", "hard"),
        ("/soft", "Purge-Mode", "soft"),
        ("/prefix/", "Purge-By", "prefix"),
        ("/", "Purge-By", "tag tagged"),
        ("/", "Purge-By", r"regex \.css$"),
    ] {
        assert_eq!(proxy.send(request("PURGE", target).field(field, value)).status, 200);
    }
}

fn check(proxy: &Proxy) {
    let large = proxy.get("/large?size=3");
    assert!(large.is_hit() && large.body == large_body() && large.field("ETag").unwrap() == "\"v1\"");
    assert_eq!(proxy.send(get("/varied").field("Colour", "red")).body, "red");
    assert_eq!(proxy.get("/varied").body, "plain");
    assert!(proxy.get("/soft").cache_status().starts_with("fwd=stale"));
    for target in ["/url", "/prefix/a", "/tagged", "/pattern.css"] {
        assert!(proxy.get(target).cache_status().starts_with("fwd=uri-miss"), "{target}");
    }
}

fn fixture(name: &str) -> Vec<u8> {
    let (path, mut span) = (format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR")), Vec::new());
    lzma_rs::xz_decompress(&mut &fs::read(path).unwrap()[..], &mut span).unwrap();
    span
}

#[test]
fn the_objects_and_purges_of_every_release_are_served_before_and_after_a_sweep() {
    for name in FIXTURES {
        check(&setup().file("span", fixture(name)).start());

        let proxy = setup().file("span", fixture(name)).start();
        crate::purging::room::retire_all_rules(&proxy);
        check(&proxy.restart());
    }
}

/// The rule with the plugin gives its objects the keys that the fixture has.
#[test]
fn an_object_of_format_1_does_not_escape_a_purge_of_a_url_that_a_plugin_leads_to_it() {
    for (how, is_swept) in [("prefix", false), ("regex ^/site/moved/large", false), ("prefix", true)] {
        let rules = "map /site/moved/ http://127.0.0.1:2/ @plugin=regex_remap.so @pparam=moved.config\n\
            map /site/ http://127.0.0.1:3/\nmap / http://127.0.0.1:1/\n";
        let setup = setup().file("remap.config", rules).file("moved.config", "^/(.*) http://127.0.0.1:1/$1\n");
        let proxy = setup.file("span", fixture(FIXTURES[0])).start();
        assert!(proxy.is_cached("/site/moved/large?size=3"));

        assert_eq!(proxy.send(request("PURGE", "/site/").field("Purge-By", how)).status, 200);
        if is_swept {
            crate::purging::room::retire_all_rules(&proxy);
        }

        assert!(!proxy.is_cached("/site/moved/large?size=3"), "{how}");
        assert!(is_swept || proxy.is_cached("/varied"));
    }
}

/// With `RINGROAD_KEEP_FIXTURE=PATH`, the span is kept there, to be compressed with `xz`.
#[test]
fn this_release_writes_a_span_that_passes_as_a_fixture() {
    let proxy = setup().start();
    fill(&proxy);
    let setup = proxy.stop();
    std::env::var_os("RINGROAD_KEEP_FIXTURE").inspect(|path| _ = fs::copy(setup.path("span"), path).unwrap());

    check(&setup.start());
}
