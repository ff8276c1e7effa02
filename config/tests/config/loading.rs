use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use ringroad_config::{Config, Environment, Scheme, Severity, WaitForCache, find_folder};

use crate::folder::{Folder, assert_refused, assert_starts, assert_warned};
use crate::remap::decide;

fn env<const N: usize>(pairs: [(&str, &str); N]) -> Environment {
    pairs.into_iter().collect()
}

#[test]
fn a_snapshot_can_be_shared_between_threads() {
    let config = Folder::with("records.config", "").clean();

    assert_eq!(std::thread::scope(|scope| scope.spawn(|| config.remap.rules().len()).join().unwrap()), 1);
}

#[test]
fn the_folder_is_found_by_flag_then_variables_then_default() {
    let both = env([("PROXY_CONFIG_CONFIG_DIR", "/conf"), ("TS_ROOT", "/ts")]);

    assert_eq!(find_folder(Some(Path::new("/flag")), &both), Path::new("/flag"));
    assert_eq!(find_folder(None, &both), Path::new("/conf"));
    assert_eq!(find_folder(None, &env([("TS_ROOT", "/ts")])), Path::new("/ts/etc/trafficserver"));
    assert_eq!(find_folder(None, &env([("TS_ROOT", "")])), Path::new("/etc/ringroad"));
}

#[test]
fn a_missing_folder_is_an_error_and_an_empty_one_is_explained() {
    let folder = Folder::empty();
    let absent = folder.path().join("absent");

    let (config, problems) = Config::load(&absent, &env([]));

    assert!(config.is_none());
    assert_starts(
        &problems,
        Severity::Error,
        &[&format!("{}: cannot read the configuration folder", absent.display())],
    );
    folder.warns(&["remap.config: there is no map rule", "storage.config: there is no storage"]);
}

#[test]
fn every_problem_of_every_file_is_reported_at_once() {
    let folder = Folder::with("records.config", "\nproxy.config.admin.user_id")
        .and("remap.config", "map\n\nmap /")
        .and("cache.config", "never-cache");

    folder.fails(&["cache.config:1: ", "records.config:2: ", "remap.config:1: ", "remap.config:3: "]);
}

#[test]
fn loading_writes_nothing() {
    let folder = Folder::with("records.config", "CONFIG proxy.config.local_state_dir STRING run");

    folder.clean();

    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn a_flood_of_problems_is_cut_short_and_warnings_stay_warnings() {
    let (config, problems) = Folder::with(
        "remap.config",
        "map / http://a/\n".to_owned() + &(0..5000).map(|n| format!("map /{n} http://b/\n")).collect::<String>(),
    )
    .load();
    assert!(config.is_some());
    assert_eq!(problems.len(), 1001);

    let (_, problems) = Folder::with("remap.config", "nonsense\n".repeat(5000)).load();
    assert_eq!(problems[1000].cause, "more than 1000 errors; the rest are not shown");
}

#[test]
fn records_can_rename_files() {
    let folder = Folder::with("records.config", "CONFIG proxy.config.url_remap.filename STRING sites.conf");

    assert_eq!(folder.and("sites.conf", "map / http://renamed/").clean().remap.rules()[0].to.host, "renamed");
}

#[test]
fn files_that_have_no_effect_are_never_passed_over() {
    for name in ["sni.yaml", "ssl_multicert.config", "splitdns.config"] {
        Folder::with(name, "# a comment\nrule").warns(&[&format!("{name}:2: ")]);
    }
}

#[test]
fn global_plugins_are_read_in_either_form() {
    let read = |name, text| {
        let global = Folder::with(name, text).clean().plugins.global;
        global.iter().map(|line| format!("{} {}", line.name, line.arguments.join("|"))).collect::<Vec<_>>()
    };
    let yaml = "plugins: [{path: a.so, params: [1]}, {path: b.so, enabled: false}, {path: c.so, load_order: 1}]";

    assert_eq!(read("plugin.config", "/lib/a.so \"b c\" $proxy.config.http.cache.http # d"), ["a.so b c|1"]);
    assert_eq!(read("plugin.yaml", yaml), ["c.so ", "a.so 1"]);
    assert_warned("plugin.config", &[("a.so \"b", "a quote is not closed"), ("a.so $b", "is not a record")]);
    Folder::with("plugin.config", "xdebug.so \"b").warns(&["plugin.config:1: "]);
}

#[test]
fn text_that_could_only_be_guessed_at_is_refused() {
    Folder::with("remap.config", b"map /caf\xe9 http://a/").fails(&["remap.config:1: this line is not UTF-8"]);
    assert_refused("remap.config", &[("map\u{a0}/ http://a/", "invisible character U+00A0")]);
    Folder::with("cache.config", b"\x7fELF\0\0").fails(&["cache.config: the file holds NUL bytes"]);
    let folder = Folder::with("records.config", "");
    fs::create_dir(folder.path().join("ip_allow.yaml")).unwrap();
    folder.fails(&["ip_allow.yaml: "]);
}

#[test]
fn an_origin_alone_is_a_whole_configuration() {
    let (config, problems) = Config::for_origin("http://127.0.0.1:9000", &[], &[], &env([("HOME", "/home/me")]));

    let config = config.unwrap();
    assert_eq!(problems, []);
    assert_eq!(config.ports, [SocketAddr::from(([127, 0, 0, 1], 8080)).into()]);
    assert_eq!(decide(&config, Scheme::Http, "any", 1, "/x").unwrap().rule.to.to_string(), "http://127.0.0.1:9000");
    assert_eq!(config.storage.spans[0].path, Path::new("/home/me/.cache/ringroad/port-8080.store"));
    assert!(config.records.http_insert_cache_status);
    assert_eq!(config.records.http_wait_for_cache, WaitForCache::UntilOpened);
}

#[test]
fn flags_and_variables_adjust_an_origin_configuration() {
    let listen = [SocketAddr::from(([127, 0, 0, 1], 81))];
    let variables = env([("PROXY_CONFIG_HTTP_INSERT_CACHE_STATUS", "0"), ("XDG_CACHE_HOME", "/cache")]);
    let load = |storage: &[String]| Config::for_origin("http://a", &listen, storage, &variables).0.unwrap();

    let config = load(&["/srv/a:1G".into(), "/srv/b".into()]);

    assert_eq!(config.ports, listen.map(Into::into));
    assert_eq!(config.storage.spans.iter().map(|span| span.size).collect::<Vec<_>>(), [Some(1 << 30), None]);
    assert!(!config.records.http_insert_cache_status);
    assert_eq!(load(&[]).storage.spans[0].path, Path::new("/cache/ringroad/port-81.store"));
}

#[test]
fn bad_flags_are_named() {
    let twice = [SocketAddr::from(([127, 0, 0, 1], 81)); 2];

    let (config, problems) = Config::for_origin("localhost:9000", &twice, &[], &env([]));

    assert!(config.is_none());
    let expected =
        ["--listen: 127.0.0.1:81 is listed twice", "--origin: \"localhost:9000\" does not start", "--storage: neither"];
    assert_starts(&problems, Severity::Error, &expected);
}
