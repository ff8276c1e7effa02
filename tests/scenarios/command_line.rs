//! The commands, tried as a new user would.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::kit::*;

#[test]
fn the_demo_shows_a_miss_and_a_hit_and_its_curl_lines_work() {
    let mut demo =
        ringroad().args(["demo", "--listen", &own_address().to_string()]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = Vec::new();
    for line in BufReader::new(demo.stdout.take().unwrap()).lines() {
        lines.push(line.unwrap());
        if lines.last().unwrap().contains("PURGE") {
            break;
        }
    }
    let suggested = lines.iter().filter_map(|line| line.trim().strip_prefix("curl ")).filter(|_| installed("curl"));
    let tried: Vec<_> =
        suggested.map(|line| tool("curl").args(["--noproxy", "*"]).args(line.split(' ')).output().unwrap()).collect();
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();

    assert!(demo.wait().unwrap().success());
    let shown: Vec<_> = lines.iter().filter(|line| line.starts_with("GET /")).collect();
    assert!(shown[0].contains("fwd=uri-miss") && shown[1].contains("; hit;"), "{lines:?}");
    assert!(tried.iter().all(|output| output.stdout.starts_with(b"HTTP/1.1 20")), "{tried:?}");
}

#[test]
fn one_flag_caches_a_site_in_the_users_cache_folder() {
    let (origin, setup) = (Origin::counting("max-age=600"), Setup::new());
    let start = |setup: Setup| {
        let mut command = ringroad();
        command
            .args(["run", "--origin", &origin.url(), "--listen", &setup.address.to_string()])
            .env("HOME", setup.folder());
        setup.start_with(command)
    };

    let proxy = start(setup);
    assert!(!proxy.get("/").is_hit());
    let proxy = start(proxy.stop());

    assert!(proxy.get("/").is_hit());
    assert_eq!(fs::read_dir(proxy.setup().path(".cache/ringroad")).unwrap().count(), 1);
}

#[test]
fn the_folder_is_found_by_flag_then_variable_then_root() {
    let setup = Setup::new().file("etc/trafficserver/records.config", "").file("flagged/records.config", "");
    let checked = |command: &mut std::process::Command| {
        String::from_utf8(command.env("TS_ROOT", setup.folder()).output().unwrap().stdout).unwrap()
    };
    let flagged = setup.path("flagged");

    assert!(checked(setup.command(&["check", "--config-dir"]).arg(&flagged)).contains("flagged can be used"));
    assert!(checked(&mut setup.command(&["check"])).starts_with(&format!("{} can", setup.folder().display())));
    assert!(checked(ringroad().arg("check")).contains("etc/trafficserver can be used"));
}

#[test]
fn check_and_run_report_every_problem_and_touch_nothing() {
    let setup = Setup::new()
        .file("remap.config", "# sites\nmop / http://a.test/\nmap /only-one\n")
        .records_line("CONFIG proxy.config.admin.api.restricted INT maybe")
        .records_line("CONFIG proxy.config.no.such.record INT 1");

    for command in ["check", "run"] {
        let (succeeded, said) = setup.run(&[command]);
        assert!(!succeeded);
        for expected in [
            "remap.config:2: unknown rule type \"mop\"; did you mean \"map\"?",
            "remap.config:3: ",
            "records.config:6: ",
            "records.config:7: warning: ",
            "3 errors",
        ] {
            assert!(said.contains(expected), "{expected} is not in {said}");
        }
    }
    assert_eq!(fs::read_dir(setup.path("store")).unwrap().count(), 0);
}

#[test]
fn one_pass_finds_the_errors_of_files_and_plugins_and_lists_them_last_and_each_cause_once() {
    let rules = "mop /a http://a.test/\nmop /b http://a.test/\nmap / http://a.test/ @plugin=private_guard.so\n";
    let setup = Setup::new().file("remap.config", rules).records_line("CONFIG proxy.config.no.such.record INT 1");

    for command in ["check", "run"] {
        let said = setup.run(&[command]).1;

        let lines: Vec<_> = said.lines().skip_while(|line| line.contains("warning")).collect();
        assert!(said.contains("no.such.record") && lines.len() == 3, "{said}");
        assert!(
            lines[0].starts_with("error: remap.config:1: ") && lines[0].ends_with("(also at remap.config:2)"),
            "{said}"
        );
        assert!(lines[1].starts_with("error: remap.config:3: ") && lines[1].contains("private_guard"), "{said}");
    }
}

#[test]
fn verify_config_says_error_in_capitals_only_of_a_folder_that_cannot_be_used() {
    use std::os::unix::process::CommandExt;
    let verify = |rule: &str| {
        let setup = Setup::new().file("remap.config", format!("{rule} / http://a.test/\n"));
        let output = setup.command(&["-C", "verify_config"]).arg0("traffic_server").output().unwrap();
        (output.status.success(), String::from_utf8_lossy(&output.stderr).contains("ERROR: remap.config:1: "))
    };

    assert_eq!([verify("map"), verify("mop")], [(true, false), (false, true)]);
}

#[test]
fn check_opens_no_port_and_writes_nothing_while_run_names_a_port_that_is_taken() {
    let origin = Origin::always(reply(200));
    let setup = Proxy::before(&origin);
    let _taken = TcpListener::bind(setup.address).unwrap();

    assert!(setup.run(&["check"]).0);
    let (started, said) = setup.run(&["run"]);

    assert!(!started && said.contains(&format!("cannot listen on {}", setup.address)), "{said}");
    assert_eq!(fs::read_dir(setup.path("store")).unwrap().count(), 0);
}

#[test]
fn unknown_records_and_quic_ports_without_certificates_warn_and_variables_override() {
    let (origin, second, secure) = (Origin::always(reply(200)), own_address(), own_address());
    let setup = Proxy::before(&origin).record("no.such.record", 1).record("http.response_server_str", "from-file");
    let ports = [setup.address, second].map(|address| format!("{}:ip-in={}", address.port(), address.ip())).join(" ");
    let setup = setup.record("http.server_ports", format!("{ports} {}:quic:ip-in={}", secure.port(), secure.ip()));
    let proxy = setup.env("PROXY_CONFIG_HTTP_RESPONSE_SERVER_STR", "from-variable").start();

    assert_eq!(Connection::to(second).send(get("/")).field("Server").unwrap(), "from-variable");
    assert!(TcpStream::connect(secure).is_err());
    assert!(proxy.log().contains("no.such.record") && proxy.log().contains("names no certificate"), "{}", proxy.log());
}

#[test]
fn clients_and_origins_may_use_ipv6() {
    let Ok(listener) = TcpListener::bind("[::1]:0") else { return eprintln!("skipped: this host has no IPv6") };
    let origin = Origin::serve_on(listener, |seen| reply(200).body(seen.field("X-Forwarded-For").unwrap()));
    let setup = Setup::new();
    let command = setup.command(&[
        "run",
        "--origin",
        &origin.url(),
        "--listen",
        "[::1]:0",
        "--storage",
        &format!("{}:16M", setup.path("span").display()),
    ]);
    let proxy = setup.start_with(command);

    let address = proxy.log().split("ready: http://").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert_eq!(Connection::to(address).send(get("/")).body, "::1");
}

#[test]
fn store_lists_finds_verifies_and_formats() {
    let origin = Origin::always(reply(200).max_age(60).field("Vary", "Colour").body(noise(1, 2 * MIB + 1)));
    let proxy = Proxy::before(&origin).start();
    proxy.send(get("/film").field("Colour", "red"));
    let setup = proxy.stop();
    let says = |arguments: &[&str], succeeds, expected: &str| {
        let (succeeded, said) = setup.run(arguments);
        assert!(succeeded == succeeds && said.contains(expected), "{arguments:?}: {said}");
    };

    says(&["store", "list"], true, "64.00 MiB, format 1");
    says(
        &["store", "find", "http://site.test/film"],
        true,
        "2097153 bytes, in 3 fragments\n  for colour: red\n  HTTP/1.1 200",
    );
    says(&["store", "find", "http://site.test/other"], false, "not stored");
    says(&["store", "verify"], true, "4 records, 0 damaged");
    says(&["store", "format", setup.path("store").to_str().unwrap()], true, "formatted");
    says(&["store", "find", "http://site.test/film"], false, "not stored");
}

#[test]
fn bench_loads_the_proxy_and_finds_every_body_right() {
    let origin = own_address().to_string();
    let proxy = Setup::new().file("remap.config", format!("map / http://{origin}/\n")).start();

    let load = [
        "--duration",
        "1s",
        "--keys",
        "200",
        "--zipf",
        "0.9",
        "--sizes",
        "1K:80,40K:19,2M:1",
        "--uncacheable",
        "10",
        "--json",
    ];
    let output = ringroad().args(["bench", &proxy.url("/"), "--origin", &origin]).args(load).output().unwrap();

    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        output.status.success() && report["errors"].as_object().unwrap().values().all(|count| count == 0),
        "{report}"
    );
    assert!(report["hit_ratio"].as_f64().unwrap() > 0.0, "{report}");
}

#[test]
fn records_can_give_every_file_another_name() {
    let records = [
        "url_remap.filename",
        "url_remap.strategies.filename",
        "cache.control.filename",
        "cache.hosting_filename",
        "cache.volume_filename",
        "cache.ip_allow.filename",
        "cache.ip_categories.filename",
        "http.parent_proxy.file",
        "dns.splitdns.filename",
        "log.config.filename",
    ];
    for record in records {
        let setup =
            Setup::new().record("dns.splitDNS.enabled", 1).record(record, "renamed").file("renamed", "nonsense: [\n");

        let (_, said) = setup.run(&["check"]);

        assert!(said.contains("renamed:"), "{record}: {said}");
    }
}

#[test]
fn records_yaml_and_remap_yaml_do_what_the_older_files_do() {
    let (origin, setup) = (Origin::always(reply(200)), Setup::new());
    let port = format!("{}:ip-in={}", setup.address.port(), setup.address.ip());
    let records = format!("records:\n  http: {{server_ports: '{port}', response_server_str: from-yaml}}\n");
    let rules =
        format!("remap:\n  - {{type: map, from: {{url: 'http://site.test/'}}, to: {{url: '{}/v2/'}}}}\n", origin.url());
    let proxy = setup.file("records.config", "").file("records.yaml", records).file("remap.yaml", rules).start();

    assert_eq!(proxy.get("/page").field("Server").unwrap(), "from-yaml");
    assert_eq!(origin.last().target(), "/v2/page");
}

#[test]
fn the_thread_records_decide_the_number_of_threads_and_their_stacks() {
    let proxy = Setup::new().cores(3).record("thread.default.stacksize", "77M").start();

    let maps = fs::read_to_string(format!("/proc/{}/maps", proxy.process_id())).unwrap();
    let length = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        Some(usize::from_str_radix(end, 16).ok()? - usize::from_str_radix(start, 16).ok()?)
    };
    assert!(proxy.log().contains("on 3 threads"));
    // A stack may share its line with whatever lies above it.
    assert!(maps.lines().filter_map(length).filter(|len| (77 * MIB..200 * MIB).contains(len)).count() >= 2);
}

#[test]
fn where_io_uring_is_blocked_the_error_says_what_to_do() {
    if !installed("strace") {
        return;
    }
    for (error, advice) in [("EPERM", "io_uring_disabled"), ("ENOSYS", "Linux 6.1")] {
        let (setup, fault) = (Setup::new(), format!("inject=io_uring_setup:error={error}"));
        let mut command = tool("strace");
        command.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            "trace=io_uring_setup",
            "-e",
            &fault,
            env!("CARGO_BIN_EXE_ringroad"),
            "run",
            "--config-dir",
        ]);

        let output = command.arg(setup.folder()).output().unwrap();

        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(advice), "{output:?}");
        assert_eq!(fs::read_dir(setup.path("store")).unwrap().count(), 0);
    }
}

#[test]
fn a_record_can_give_the_rules_for_server_names_another_file() {
    let setup = Setup::new().tls().file("names.yaml", "sni: [{fqdn: site.test, ip_allow: 192.0.2.1}]");
    let shakes_hands =
        |proxy: &Proxy| TlsClient::new().over(TcpStream::connect(proxy.address).unwrap(), "site.test").is_ok();

    let proxy = setup.start();
    assert!(shakes_hands(&proxy));
    assert!(!shakes_hands(&proxy.stop().record("ssl.servername.filename", "names.yaml").start()));
}
