//! What lines say.

use std::time::{Duration, Instant};

use jiff::tz::{TimeZone, offset};
use ringroad_config::Records;
use ringroad_config::characters::is_control;
use ringroad_config::logging::{Escape, Field, Notation};
use ringroad_http::Method;

use super::kit::{Folder, Sample, hit, miss, settle};
use crate::logs::notation::Formatter;
use crate::*;

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn expand(core: &Core, format: &str, transaction: &Sample) -> String {
    let mut out = Vec::new();
    core.expand(&Format::parse(format, &Records::default()).unwrap(), transaction, &mut out);
    text(out)
}

#[test]
fn the_squid_format_reads_as_traffic_servers_does() {
    let squid = "format: '%<cqtq> %<ttms> %<chi> %<crc>/%<pssc> %<psql> %<cqhm> %<cquc> %<caun> %<phr>/%<shn> %<psct>'";

    let log = Folder::new().log(squid, "header: first").logged(&[hit(), miss().at("/a~%41[b]%?x=1")]);

    let expected = "first\n\
        1797876900.044 0 10.0.42.255 TCP_MEM_HIT/200 210 GET http://origin.test/b - NONE/- text/html\n\
        1797876900.044 1042 10.0.42.255 TCP_MISS/200 210 GET http://origin.test/a%7E%41%5Bb%5D%25?x=1 \
        - DIRECT/origin.test text/html\n";
    assert_eq!(text(log), expected);
}

#[test]
fn fields_have_traffic_servers_forms() {
    let (telemetry, core) = Folder::new().records(&["log.hostname STRING edge"]).start();
    let fetched = miss().at("/a~/b?x=1").field("X-A", "a \"b\" é").field("x-a", "two");
    for (format, of_miss, of_hit) in [
        ("%<cqus> %<cqup> %<cquuh> %<cquup>", "http a~/b site.test:81 /a%7E/b?x=1", "http b site.test:81 /b"),
        (
            r#"%<{None}cqh??{Nor}psh??chi> %<{None}cqh ?? "a??b"> %<psch> %<pssc[0:1]>"#,
            "10.0.42.255 a??b 0000000000000005 200",
            "10.0.42.255 a??b 0000000000000005 200",
        ),
        (
            "%<mstsms>",
            "-1,0,-1,-1,-1,-1,-1,-1,-1,-1,12,-1,-1,-1,-1,-1,1042,1042,-1,-1",
            "-1,0,-1,-1,-1,-1,-1,-1,-1,-1,-1,-1,-1,-1,-1,-1,0,0,-1,-1",
        ),
        ("%<cqtx>", "GET http://origin.test/a~/b?x=1 HTTP/1.1", "GET http://origin.test/b HTTP/1.1"),
        ("%<cqup[1:-1]>|%<cqu[-2:]>", "~/|=1", "|/b"),
        ("%<{X-A}cqh>|%<{X-A}ecqh>", "a \"b\" é, two|a%20%22b%22%20é,%20two", "-|-"),
        ("%<cqah>", "{{{X-A}:{a \"b\" é}}{{x-a}:{two}}}", "{}"),
        ("%<sssc> %<ssql> %<pqhl> %<sshv> %<prrp>", "200 210 102 HTTP/0.0 OK", "000 0 0 HTTP/0.0 OK"),
        ("%<stms> %<stmsf> %<ttmsh> %<tts>", "1042 1.042 0000000000000412 1", "-1 -0.001 0000000000000000 0"),
        ("%<{TS_MILESTONE_SERVER_CONNECT}ms> %<{sm_finish-server_connect}msdms>", "1797876900056 1030", "0 -1"),
        ("%<chih> %<chp> %<shi> %<chm> %<phn>", "0A002AFF 58468 0 MISS edge", "0A002AFF 58468 0 HIT_RAM edge"),
    ] {
        assert_eq!((expand(&core, format, &fetched), expand(&core, format, &hit())), (of_miss.into(), of_hit.into()));
    }
    assert_eq!(expand(&core, "%<cruuid>", &hit()), format!("{}-7", telemetry.uuid()));
    for (method, name) in [(Method::Options, "OPTIONS"), (Method::Push, "PUSH"), (Method::Other, "BREW")] {
        assert_eq!(expand(&core, "%<cqhm>", &Sample { summary: Summary { method, ..hit().summary }, ..hit() }), name);
    }
}

#[test]
fn every_code_has_a_value_and_is_in_the_manual() {
    let (_telemetry, core) = Folder::new().start();
    for (code, _) in Field::codes() {
        assert!(!expand(&core, &format!("%<{code}>"), &hit().at("")).is_empty(), "{code}");
        assert!(include_str!("../../../docs/logging.md").contains(&format!("`{code}`")), "{code}");
    }
}

#[test]
fn times_are_local() {
    let write = |hours| {
        let (mut formatter, mut out) = (Formatter::new(TimeZone::fixed(offset(hours))), Vec::new());
        for (second, notation) in [(0, Notation::Netscape), (0, Notation::Date), (1, Notation::Time)] {
            formatter.number(1_797_876_900 + second, notation, Escape::Plain, &mut out);
            out.push(b'|');
        }
        text(out)
    };

    assert_eq!(write(0), "21/Dec/2026:18:15:00 -0000|2026-12-21|18:15:01|");
    assert_eq!(write(9), "22/Dec/2026:03:15:00 +0900|2026-12-22|03:15:01|");
}

fn hostile_transactions() -> Vec<Sample> {
    let parts: [&[u8]; 19] = [
        b"'",
        b"\x9b",
        b"\xc2",
        "\u{9b}".as_bytes(),
        "\u{202e}\u{2028}".as_bytes(),
        b"\n",
        b"\r",
        b"\"",
        b"\\",
        b"\0",
        b"\x1b",
        b"\xff",
        b"\xc3",
        "é".as_bytes(),
        b"%",
        b"?",
        b"://",
        b"=",
        b"word",
    ];
    let mut random = fastrand::Rng::with_seed(8);
    let mut value = || {
        let most = if random.u8(..8) == 0 { 400 } else { 8 };
        (0..random.usize(1..most)).flat_map(|_| random.choice(parts).unwrap()).copied().collect::<Vec<_>>()
    };
    (0..400).map(|_| hit().at(value()).field("X-A", value())).collect()
}

#[test]
fn a_client_cannot_forge_a_line_or_stay_out_of_the_log() {
    let folder = Folder::new().log("format: '%<{X-A}cqh> %<cqup> %<cquuh> %<cqtx> %<cqah> end'", "");

    let log = folder.records(&["log.log_buffer_size INT 500"]).logged(&hostile_transactions());

    let lines: Vec<_> = log.trim_ascii_end().split(|byte| *byte == b'\n').collect();
    assert_eq!(lines.len(), 400);
    assert!(
        lines.iter().all(|line| line.len() < 500 && line.ends_with(b" end") && !line.iter().any(u8::is_ascii_control))
    );
}

#[test]
fn a_client_cannot_close_a_quoted_field_or_log_a_control_character() {
    let format = r#"format: '"%<{X-A}cqh>" "%<{X-A}cqh[1:4]>%<{X-A}ecqh>" ''%<cqtx>'' %<cqah>'"#;

    let log = text(Folder::new().log(format, "").logged(&hostile_transactions()));

    assert_eq!(log.lines().count(), 400);
    for line in log.lines() {
        assert_eq!((line.matches('"').count(), line.matches('\'').count()), (4, 2), "{line}");
        assert!(!line.contains(is_control) && line.matches('\\').count() == line.matches("\\x").count(), "{line}");
    }
}

#[test]
fn a_client_cannot_break_the_json() {
    let format =
        r#"escape: json, format: '{"a":"%<{X-A}cqh>","cut":"%<{X-A}cqh[1:4]>","url":"%<cquc>","status":%<sssc>}'"#;
    let transactions = hostile_transactions();

    let log = text(Folder::new().log(format, "").records(&["log.log_buffer_size INT 500"]).logged(&transactions));

    assert_eq!(log.lines().count(), transactions.len());
    for (line, transaction) in log.lines().zip(transactions) {
        assert!(!line.contains(is_control), "{line}");
        let parsed: serde_json::Value = serde_json::from_str(line).unwrap();
        if let Some(sent) = str::from_utf8(&transaction.fields[0].1).ok().filter(|sent| sent.len() < 30) {
            assert_eq!(parsed["a"], sent);
        }
    }
}

fn filtered(format: &str, filters: &[(&str, &str)], transactions: &[Sample]) -> String {
    let names: Vec<_> = (0..filters.len()).map(|number| format!("f{number}")).collect();
    let define = |(name, (action, condition)): (&String, &(&str, &str))| {
        format!("{{name: {name}, action: {action}, condition: '{condition}'}}")
    };
    let (filters, names) = (names.iter().zip(filters).map(define).collect::<Vec<_>>().join(","), names.join(","));
    let keys = format!(
        "formats: [{{name: f, format: '{format}'}}], filters: [{filters}], \
         logs: [{{filename: a, format: f, filters: [{names}]}}]"
    );
    text(Folder::new().logging(&keys).logged(transactions)).replace('\n', ";")
}

#[test]
fn filters_choose_by_text_number_and_address() {
    let elsewhere = Sample { client: "[::ffff:192.0.2.1]:1".parse().unwrap(), ..hit().at("/Far") };
    let all = [hit().at("/one").field("X-A", "yes"), miss().at("/t~o").ending(CacheResult::Miss, 404), elsewhere];
    for (filters, expected) in [
        (&[("accept", "crc MATCH TCP_MISS")][..], "t~o;"),
        (&[("reject", "pssc MATCH 404,500")], "one;Far;"),
        (&[("accept", "chi MATCH 192.0.2.0-192.0.2.9")], "Far;"),
        (&[("accept", "cqup CASE_INSENSITIVE_CONTAIN fA, NE")], "one;Far;"),
        (&[("accept", "cqup MATCH far,on")], ""),
        (&[("accept", "cquc CONTAIN %7E")], "t~o;"),
        (&[("accept", "pssc MATCH 200"), ("reject", "{x-a}cqh MATCH yes")], "Far;"),
    ] {
        assert_eq!(filtered("%<cqup>", filters, &all), expected, "{filters:?}");
    }
}

#[test]
fn a_wiped_value_appears_nowhere_in_the_line() {
    let secret = hit().at("/?x=1&Password=abc&mytoken=12&z=tok").field("Referer", "/from?token=abc");
    let wipe = [("wipe_field_value", "cqu CASE_INSENSITIVE_CONTAIN password,tok")];

    let line = filtered("%<cquup> %<cqu[-22:]> %<{Referer}cqh>", &wipe, &[secret]);

    assert_eq!(line, "/?x=1&Password=XXX&mytoken=XX&z=tok d=XXX&mytoken=XX&z=tok /from?token=XXX;");
}

#[test]
fn sampling_logs_one_transaction_in_so_many() {
    let folder = Folder::new().log("format: '%<cqup>'", "").records(&["log.sampling_frequency INT 3"]);

    assert_eq!(text(folder.logged(&Vec::from_iter((0..8).map(|number| hit().at(format!("/{number}")))))), "0\n3\n6\n");
}

#[test]
fn a_summary_has_one_line_for_all_cores_in_each_interval() {
    let folder = Folder::new()
        .log("interval: 10, format: '%<COUNT(*)> %<SUM(psql)> %<AVG(ttms)> %<FIRST(pssc)> %<LAST(cqts)>'", "");
    let (telemetry, logs) = Telemetry::start(&folder.config()).unwrap();
    let (cores, start) = ([Core::new(0, 2, logs.clone()), Core::new(1, 2, logs)], Instant::now());
    let tick = |seconds| cores.iter().for_each(|core| core.tick(start + Duration::from_secs(seconds)));
    let at = |second: u64, sample: Sample| Sample {
        summary: Summary { started_unix_millis: second * 1000, ..sample.summary },
        ..sample
    };

    tick(0);
    cores[0].finish(&at(5, miss()));
    cores[1].finish(&at(4, hit().ending(CacheResult::RamHit, 206)));
    [9, 10, 20].into_iter().for_each(tick);
    cores[1].finish(&at(21, hit()));
    drop(cores);
    settle(&telemetry);

    assert_eq!(folder.read("a.log"), "2 420 521 206 5\n1 210 0 200 21\n");
}

#[test]
fn numbers_can_be_compared() {
    for (condition, expected) in
        [("ttms GT 1042", ""), ("ttms GTE 1042", "1042\n"), ("ttms lt 1042", "0\n"), ("ttms LTE 1042", "1042\n0\n")]
    {
        let folder = Folder::new().logging(&format!(
            "formats: [{{name: f, format: '%<ttms>'}}], filters: [{{name: c, action: accept, condition: {condition}}}], \
             logs: [{{filename: a, format: f, filters: [c]}}]"
        ));

        assert_eq!(folder.logged(&[miss(), hit()]), expected.as_bytes(), "{condition}");
    }
}
