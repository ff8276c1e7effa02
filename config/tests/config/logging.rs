//! `logging.yaml` and the records for logs.

use ringroad_config::Records;
use ringroad_config::logging::{Destination, Field, Format, Permissions, Piece, RollOn};

use crate::folder::Folder;

const FILE: &str = r#"
logging:
  formats:
    - {name: short, format: '%<chi> %<{Host}cqh[0:9]> %<{TS_MILESTONE_UA_CLOSE-TS_MILESTONE_SM_START}msdms>'}
    - {name: totals, format: '%<COUNT(*)> %<SUM(psql)>', interval: 10}
  filters:
    - {name: local, action: reject, condition: chi MATCH 10.0.0.0-10.0.0.9}
  logs:
    - {filename: plain, format: short, filters: [local], rolling_enabled: log.roll.size, rolling_size_mb: 20}
    - {filename: old, format: totals, mode: binary}
    - {filename: live, format: short, mode: ascii_pipe}
    - {filename: bare., format: short}
    - {filename: stdout, format: short}
"#;

#[test]
fn logs_get_their_files_and_options() {
    let records =
        "CONFIG proxy.config.log.logfile_dir STRING logs\nCONFIG proxy.config.log.logfile_perm STRING rw-r-----";
    let folder = Folder::with("logging.yaml", FILE).and("records.config", records);

    let logging = folder.warns(&["logging.yaml:10: there is no binary form"]).logging;

    let path = |name| folder.path().join("logs").join(name);
    let file = |name| Destination::File(path(name));
    let found: Vec<_> = logging.outputs().map(|output| output.destination.clone()).collect();
    let (pipe, stream) = (Destination::Pipe(path("live.pipe")), Destination::Stdout);
    assert_eq!(
        found,
        [file("plain.log"), file("old.log"), pipe, file("bare"), stream, file("diags.log"), file("error.log")]
    );
    let first = &logging.logs[0].output;
    assert_eq!((first.rolling.on, first.rolling.size_bytes), (RollOn::Size, 20 << 20));
    assert_eq!((first.permissions, logging.logs[1].output.rolling.on), (Permissions(0o640), RollOn::Time));
}

#[test]
fn nothing_goes_to_a_file_unless_that_is_asked_for() {
    assert_eq!(Folder::with("logging.yaml", "logging:").clean().logging.outputs().count(), 0);

    let off = Folder::with("logging.yaml", FILE).variable("PROXY_CONFIG_LOG_LOGGING_ENABLED", "0");
    assert_eq!(off.load().0.unwrap().logging.folder, None);
}

#[test]
fn bad_definitions_name_their_cause_and_are_errors_only_in_filters_where_secrets_are_wiped() {
    let format = |text| format!("logging: {{formats: [{{name: f, format: '{text}'}}]}}");
    let filter = |text| format!("logging: {{filters: [{{name: f, action: accept, condition: '{text}'}}]}}");
    let logs = |text| format!("logging: {{formats: [{{name: f, format: x}}], logs: [{text}]}}");
    for (line, cause) in [
        (format("%<chi"), "lacks its \">\""),
        (format("%<SUM(psql)>"), "needs a format with an interval"),
        (filter("pssc MATCH ok"), "\"ok\" is not an integer"),
        (filter("cqu GT 1"), "is not a number"),
        (filter("cqu LIKE x"), "unknown operator"),
        (filter("chi MATCH here"), "is not an address"),
        (logs("{filename: a, format: g}"), "unknown format \"g\""),
        (logs("{filename: a, format: f, filters: [secrets]}"), "unknown filter \"secrets\""),
        (logs("{filename: a, format: f, rolling_offset_hr: 24}"), "must be 0 to 23"),
        (logs("{filename: a, format: f}, {filename: a.log, format: f}"), "another log is written to"),
    ] {
        let (config, problems) = Folder::with("logging.yaml", &line).load();
        assert!(config.is_some() && problems.iter().any(|problem| problem.cause.contains(cause)), "{problems:?}");
        let with_secrets = Folder::with("logging.yaml", format!("{line} # wipe_field_value")).load().0;
        assert_eq!(with_secrets.is_none(), line.contains("filters"), "{line}");
    }
}

#[test]
fn a_field_that_is_not_understood_is_a_dash_with_a_warning() {
    for (code, cause) in [
        ("cqtqq", "unknown log field \"cqtqq\"; did you mean \"cqtq\"?"),
        ("cqh", "the log field cqh needs a header's name"),
        ("{never}ms", "unknown milestone"),
        ("cqu[1]", "expected a slice"),
        ("chi??cqu", "only a header can have ?? after it"),
    ] {
        let text = format!(
            "logging: {{formats: [{{name: f, format: '%<{code}>'}}], logs: [{{filename: a, format: f, fast: true}}]}}"
        );

        let config = Folder::with("logging.yaml", text).warns(&[&format!("logging.yaml:1: {cause}")]);

        assert_eq!(config.logging.logs[0].format.pieces, [Piece::Literal(Box::new(*b"-"))]);
    }
}

#[test]
fn slices_and_byte_escapes_mean_what_they_do_in_traffic_server() {
    let parse = |text: &str| Format::parse(text, &Records::default()).unwrap().pieces.remove(0);
    for (slice, picked) in
        [(":", 0..10), ("2:5", 2..5), ("-3:", 7..10), (":-4", 0..6), ("8:2", 8..8), ("-99:99", 0..10)]
    {
        let Piece::Field(_, Some(parsed)) = parse(&format!("%<cqu[{slice}]>")) else { panic!("{slice}") };
        assert_eq!(parsed.within(10), picked);
    }
    assert_eq!(parse(r"\x41\102\\\q"), Piece::Literal(br"AB\\q".as_slice().into()));
    assert_eq!(parse("%<{proxy.config.http.cache.http}record>"), Piece::Field(Field::Constant("1".into()), None));
}

#[test]
fn debug_tags_match_from_their_start() {
    let mut records = Records::default();
    records.set("proxy.config.diags.debug.tags", "http.*s|dns").unwrap();

    assert_eq!(
        ["http_hdrs", "dns_recv", "split_dns"].map(|tag| records.diags_debug_tags.matches(tag)),
        [true, true, false]
    );
    assert!(records.set("proxy.config.diags.debug.tags", "[").is_err());
}

/// Loads damaged copies of `text`, and checks that every problem can be printed.
pub fn assert_survives_damage(name: &str, text: &str) {
    let (mut random, folder, mut noticed) = (fastrand::Rng::with_seed(8), Folder::with(name, ""), 0);
    for _ in 0..300 {
        let mut characters: Vec<_> = text.chars().collect();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..characters.len());
            characters[at] = random.choice("%<>{}[]():-\\&#$/\"é\u{a0}\n 9".chars().collect::<Vec<_>>()).unwrap();
        }
        std::fs::write(folder.path().join(name), String::from_iter(characters)).unwrap();
        let problems = folder.load().1;
        assert!(!problems.iter().any(|problem| problem.to_string().contains(char::is_control)), "{problems:?}");
        noticed += usize::from(!problems.is_empty());
    }
    assert!(noticed > 100);
}

#[test]
fn a_damaged_file_never_panics() {
    assert_survives_damage("logging.yaml", &FILE.replace("local", "wipe"));
}
