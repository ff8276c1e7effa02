//! Access logs and diagnostics of the running binary.

use std::fs;

use crate::kit::*;

fn logged(proxy: &Proxy, count: usize) -> Vec<String> {
    lines_of(&proxy.setup().path("state/access.log"), count)
}

#[test]
fn a_line_tells_of_all_five_messages_whichever_way_the_response_went() {
    let origin = Origin::always(reply(200).max_age(60).field("X-From", "origin").body("hello"));
    let format = "%<crc> %<ctid> %<cqtr> %<{X-Mine}cqh> %<{X-Mine}pqh> %<{X-From}ssh> %<{X-From}cssh> %<{X-From}psh> \
                  %<{Content-Length}psh> %<{Server}psh[:8]> %<pscl> %<sscl> %<sssc> %<sca> %<cwr> %<cquuc>";
    let proxy = Proxy::before(&origin).cores(1).logging(format).start();
    let mut connection = proxy.connect();

    (0..4).for_each(|_| _ = connection.send(get("/a?b").field("X-Mine", "client")));

    let lines = logged(&proxy, 4);
    assert_eq!(lines[0], "TCP_MISS 1 0 client client origin - origin 5 ringroad 5 5 200 0 FIN http://site.test/a?b");
    assert_eq!(lines[1], "TCP_HIT 2 1 client - - origin origin 5 ringroad 5 0 000 0 - http://site.test/a?b");
    assert_eq!(lines[3], "TCP_MEM_HIT 4 1 client - - origin origin 5 ringroad 5 0 000 0 - http://site.test/a?b");
}

#[test]
fn time_in_plugins_is_told_apart_from_their_waiting_and_the_one_that_refuses_is_named() {
    let script = "function do_remap() ts.sleep(1) ts.http.set_resp(403) end";
    let setup = Setup::new().file("remap.config", "map /a http://127.0.0.1:1/ @plugin=tslua.so @pparam=a.lua\n");
    let format = "%<prscs> %<{plugin_active-sm_start}msdms> %<{plugin_total-sm_start}msdms>";
    let proxy = setup.file("a.lua", script).cores(1).logging(format).start();

    proxy.get("/a");
    proxy.get("/unmapped");

    let lines = logged(&proxy, 2);
    let [setter, active, total] = lines[0].split(' ').collect::<Vec<_>>()[..] else { panic!("{lines:?}") };
    let waited = total.parse::<u32>().unwrap() - active.parse::<u32>().unwrap();
    assert!(setter.contains("lua") && waited >= 500, "{lines:?}");
    assert_eq!(lines[1], "- -1 -1");
}

#[test]
fn a_handshake_counts_for_the_first_request_of_its_connection() {
    let origin = Origin::always(reply(200));
    let format = "%<cqssrt> %<cqssg> %<cthbr> %<cthbt> %<{tls_handshake_end-tls_handshake_start}msdms>";
    let proxy = Proxy::before(&origin).tls().cores(1).logging(format).start();
    let mut connection = proxy.connect_securely();

    (0..2).for_each(|_| _ = connection.send(get("/")));

    let lines = logged(&proxy, 2);
    let first: Vec<i64> = lines[0].split(' ').skip(2).map(|number| number.parse().unwrap()).collect();
    assert!(first[0] > 100 && first[1] > 500 && first[2] >= 0, "{lines:?}");
    assert!(lines[1].to_lowercase().starts_with("0 x25519") && lines[1].ends_with(" 0 0 -1"), "{lines:?}");
}

#[test]
fn a_stream_that_the_client_resets_is_logged_with_its_code() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = Proxy::before(&origin).tls().cores(1).logging("%<crec> %<ctec> %<ctpw>").start();
    let mut client = Frames::to(proxy.address);

    let stream = client.ask("GET", "/", &[]);
    gate.await_arrivals(1);
    client.reset(stream);

    assert_eq!(logged(&proxy, 1), ["T8 - -1"]);
}

#[test]
fn what_a_proxy_header_says_of_the_clients_tls_is_logged() {
    let (origin, setup) = (Origin::always(reply(200)), Setup::new());
    let port = format!("{}:ip-in={}:pp", setup.address.port(), setup.address.ip());
    let setup = setup.record("http.server_ports", port).file("remap.config", format!("map / {}/\n", origin.url()));
    let proxy = setup.logging("%<chi> %<chiv> %<rchi> %<ppa> %<pptv> %<pptc> %<pptg>").start();
    let rest = b"\xc0\0\x02\x07\xc0\0\x02\x01\x10\0\0\x50\x02\0\x03a\nb\x20\0\x0f\x01\0\0\0\0\x21\0\x07TLSv1.3";
    let header = [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0"[..], &[rest.len() as u8], rest].concat();

    proxy.connect().write(header).send(get("/"));

    assert_eq!(logged(&proxy, 1), [r"192.0.2.7 192.0.2.7 127.0.0.1 a\x0Ab TLSv1.3 - -"]);
}

#[test]
fn retries_for_a_parents_status_and_too_many_redirects_are_logged() {
    let (absent, looping) = (Origin::always(reply(404)), Origin::always(reply(302).field("Location", "/")));
    let rule = format!("dest_domain=. parent=\"{};{}\" parent_retry=simple_retry\n", absent.address, looping.address);
    let setup = Proxy::before(&looping).file("parent.config", rule).record("http.parent_proxy.self_detect", 0);
    let setup = setup
        .record("http.number_of_redirections", 1)
        .record("http.redirect.actions", "default:follow,loopback:follow,self:follow");
    let proxy = setup.logging("%<ssrc> %<surc> %<crsc>").start();

    proxy.get("/");

    assert_eq!(logged(&proxy, 1), ["2 0 NUM_REDIRECTIONS_EXCEEDED"]);
}

#[test]
fn the_sizes_are_those_on_the_wire() {
    let head = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 2\r\n\r\n";
    let origin = Origin::always(raw(format!("{head}ok")));
    let proxy = Proxy::before(&origin).cores(1).logging("%<cqql> %<psql> %<ssql>").start();
    let (request, mut expected) = (get("/").field("Connection", "close"), Vec::new());

    for fetched_bytes in [head.len() + 2, 0, 0, 0] {
        let mut whole = Vec::new();
        std::io::Read::read_to_end(proxy.begin(request.clone()).input(), &mut whole).unwrap();
        expected.push(format!("{} {} {fetched_bytes}", request.bytes().len(), whole.len()));
    }

    assert_eq!(logged(&proxy, 4), expected);
}

#[test]
fn transactions_that_go_wrong_are_logged_with_how_they_ended() {
    let gate = Gate::new();
    let origin = Origin::script([reply(200).body("x".repeat(100)).cut_after(10), reply(200).held_at(&gate)]);
    let setup = Proxy::before(&origin).cores(1).record("http.allow_half_open", 0);
    let proxy = setup.logging("%<crc>/%<pssc> %<cfsc> %<pfsc> %<cqup>").start();

    proxy.get("/cut");
    let leaves = proxy.begin(get("/left"));
    gate.await_arrivals(1);
    drop(leaves);
    logged(&proxy, 2);
    proxy.connect().write("nonsense\r\n\r\n").reply();

    let expected =
        ["ERR_READ_ERROR/200 INTR INTR cut", "ERR_CLIENT_ABORT/000 INTR FIN left", "ERR_INVALID_REQ/400 FIN FIN -"];
    assert_eq!(logged(&proxy, 3), expected);
    assert!(lines_of(&proxy.setup().path("state/error.log"), 1)[0].contains("status 400"));
}

#[test]
fn a_client_cannot_break_a_line_of_json() {
    let origin = Origin::always(reply(204));
    let yaml = "logging:\n  formats: [{name: j, escape: json, format: '{\"agent\":\"%<{User-Agent}cqh>\",\"id\":\"%<cruuid>\"}'}]\n  \
                logs: [{filename: access, format: j}]\n";
    let proxy = Proxy::before(&origin).logging("").file("logging.yaml", yaml).start();
    let agent = "\"},{\"forged\":\"\\u0041\t\\";

    (0..20).for_each(|_| _ = proxy.send(get("/").field("User-Agent", agent)));

    let lines: Vec<serde_json::Value> =
        logged(&proxy, 20).iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["agent"] == agent));
    assert_eq!(lines.iter().map(|line| line["id"].to_string()).collect::<std::collections::HashSet<_>>().len(), 20);
}

#[test]
fn tls_and_http_2_are_described() {
    let origin = Origin::always(reply(200).max_age(60).body("hello"));
    let setup = Setup::new().tls().file("remap.config", format!("map https://site.test/ {}/\n", origin.url()));
    let proxy = setup.cores(1).logging("%<cqpv> %<ctid> %<cqssl> %<cqssv> %<cssn> %<cqssa> %<pscl>").start();

    let mut client = Frames::to(proxy.address);
    (0..4).for_each(|_| _ = client.get("/"));

    assert_eq!(logged(&proxy, 4), [1, 3, 5, 7].map(|id| format!("http/2 {id} 1 TLSv1.3 site.test h2 5")));
}

#[test]
fn a_slow_request_is_reported_with_its_milestones() {
    let (gate, state) = (Gate::new(), tempfile::tempdir().unwrap());
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = Proxy::before(&origin).record("log.logfile_dir", state.path().display());
    let setup = setup.record("http.transaction_no_activity_timeout_out", 1).record("http.slow.log.threshold", 500);
    let proxy = setup.record("http.connect_attempts_max_retries", 0).start();

    assert_eq!(proxy.get("/slow?secret").status, 504);

    let report = || fs::read_to_string(state.path().join("diags.log")).unwrap_or_default();
    eventually("it was reported", || report().contains("Slow Request"));
    let wanted = ["/slow status: 504", "cache_open_read_end: ", "server_connect_end: ", "server_begin_write: "];
    assert!(wanted.iter().all(|part| report().contains(part)) && !report().contains("secret"), "{}", report());
}

#[test]
fn debug_messages_can_be_limited_to_one_client() {
    let origin = Origin::always(reply(204));
    let setup = Proxy::before(&origin).record("diags.debug.enabled", 2).record("diags.debug.client_ip", "127.0.0.9");
    let proxy = setup.record("diags.debug.tags", "http").start();

    Connection::from("127.0.0.8", proxy.address).send(get("/theirs"));
    Connection::from("127.0.0.9", proxy.address).send(get("/mine"));

    eventually("the request was described", || proxy.log().contains("/mine: TCP_MISS/204"));
    assert!(!proxy.log().contains("/theirs"));
}

#[test]
fn a_stop_writes_the_lines_that_were_waiting() {
    let origin = Origin::always(reply(204));
    let proxy = Proxy::before(&origin).logging("%<cqup>").record("log.max_secs_per_buffer", 3600).start();
    (0..10).for_each(|_| _ = proxy.get("/page"));

    let setup = proxy.stop();

    assert_eq!(fs::read_to_string(setup.path("state/access.log")).unwrap(), "page\n".repeat(10));
}

#[test]
fn a_line_is_cut_at_the_larger_of_the_two_limits() {
    let origin = Origin::always(reply(204));
    for (line_bytes, buffer_bytes, limit) in [(100, 1, 100), (100, 250, 250)] {
        let setup = Proxy::before(&origin).logging("%<cqup>").record("log.max_line_size", line_bytes);
        let proxy = setup.record("log.ascii_buffer_size", buffer_bytes).start();

        proxy.get(&format!("/{}", "x".repeat(300)));

        assert!((limit / 2..limit).contains(&logged(&proxy, 1)[0].len()), "{limit}");
    }
}

#[test]
fn records_name_the_files_for_diagnostics_and_errors() {
    let setup = Setup::new().logging("%<chi>").record("diags.logfile.filename", "said.log");
    let proxy = setup.record("error.logfile.filename", "failed.log").start();

    proxy.get("/unmapped");

    assert!(lines_of(&proxy.setup().path("state/failed.log"), 1)[0].contains("status 404"));
    eventually("the start was noted", || {
        lines_of(&proxy.setup().path("state/said.log"), 1).concat().contains("ready: ")
    });
}

#[test]
fn syslog_hears_the_facility_of_the_record() {
    if !tool("unshare").args(["--mount", "true"]).output().unwrap().status.success() {
        return skip("this user may not make a mount namespace");
    }
    let setup =
        Setup::new().file("dev/null", "").record("diags.output.note", "S").record("syslog_facility", "LOG_LOCAL3");
    let daemon = std::os::unix::net::UnixDatagram::bind(setup.path("dev/log")).unwrap();
    daemon.set_read_timeout(Some(TIMEOUT)).unwrap();
    let script = "mount --bind /dev/null dev/null && mount --rbind dev /dev && exec \"$0\" run --config-dir \"$PWD\"";
    let mut command = tool("unshare");
    command.args(["--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_ringroad")]).current_dir(setup.folder());

    let _proxy = setup.start_with(command);

    let mut priority = [0; 5];
    daemon.recv(&mut priority).unwrap();
    assert_eq!(String::from_utf8_lossy(&priority), format!("<{}>", 19 * 8 + 5));
}

#[test]
fn a_line_can_show_a_metric() {
    let origin = Origin::always(reply(404));
    let proxy = Proxy::before(&origin).logging("%<{proxy.process.http.get_requests}record>").start();

    (0..3).for_each(|_| _ = proxy.get("/"));

    eventually("a line shows the count", || proxy.purge("/") > 0 && logged(&proxy, 1).contains(&"3".into()));
}
