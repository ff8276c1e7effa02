//! Making plugins from a configuration, at the start and in a reload.

#[path = "../../config/tests/config/savings.rs"]
mod savings;

use std::fs;
use std::sync::{Arc, Mutex};

use ringroad_config::{Config, Environment, Problem};
use ringroad_plugins::host::Set;
use ringroad_plugins::{Event, Flow, Hook, Hooks, Plugin, Result, Transaction};
use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("records.config", "").write("storage.config", "");
        folder
    }

    fn write(&self, name: &str, text: &str) -> &Self {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    fn config(&self) -> Config {
        let (config, problems) = Config::load(self.0.path(), &Environment::default());
        config.unwrap_or_else(|| panic!("{problems:?}"))
    }

    /// `line` is a plugin and its arguments. It goes on a rule unless it begins with `global`.
    fn name(&self, line: &str) -> &Self {
        match line.strip_prefix("global ") {
            Some(line) => self.write("plugin.config", line).write("remap.config", ""),
            None => self
                .write("plugin.config", "")
                .write("remap.config", &format!("map / http://a/ @plugin={}", line.replace(' ', " @pparam="))),
        }
    }
}

fn problems(config: &Config) -> Vec<Problem> {
    Set::new(config, Arc::new(ringroad_built_in::registry())).1
}

/// A plugin's line, its file `own`, and the start of the one problem.
const MISTAKES: &[(&str, &str, &str)] = &[
    (
        "header_rewrite.so own",
        "\ncond %{GEO:COUNTRY} =US\nset-status 403",
        "error own:2: header_rewrite.so: %{GEO} has no",
    ),
    ("header_rewrite.so own", "cond %{HEADER:A} /(?=a/", "error own:1: header_rewrite.so: bad regular expression"),
    ("header_rewrite.so own", "cond %{HEADER:A} >x [PRE]\nno-op", "warning own:1: header_rewrite.so: PRE, SUF"),
    ("header_rewrite.so own", "cond %{NOW} >x\nno-op", "warning own:1: header_rewrite.so: expected a number"),
    ("header_rewrite.so own", "cond %{IP:A} {1.2.3.4\nno-op", "error own:1: header_rewrite.so: a list of addresses"),
    ("header_rewrite.so own", "cond %{HEDAER:A} =b\nno-op", "error own:1: header_rewrite.so: %{HEDAER:A} is unknown"),
    ("header_rewrite.so own", "set-header A \"b", "warning own:1: header_rewrite.so: a quote is not closed"),
    ("header_rewrite.so own", "set-header Vary \"b", "error own:1: header_rewrite.so: a quote is not closed"),
    ("header_rewrite.so own", "set-headr A b", "error own:1: header_rewrite.so: the operator"),
    (
        "header_rewrite.so own",
        "set-config proxy.config.none %{METHOD}",
        "warning own:1: header_rewrite.so: unknown record",
    ),
    (
        "header_rewrite.so own",
        "set-status-reason a",
        "warning own:1: header_rewrite.so: set-status-reason has no effect",
    ),
    (
        "header_rewrite.so own",
        "cond %{READ_REQUEST_HDR_HOOK}\nno-op",
        "warning own:1: header_rewrite.so: this rule has no",
    ),
    ("header_rewrite.so none", "", "error remap.config:1: header_rewrite.so: "),
    (
        "conf_remap.so proxy.config.http.cache.http=7",
        "",
        "warning remap.config:1: conf_remap.so: proxy.config.http.cache.http",
    ),
    (
        "conf_remap.so own",
        "CONFIG proxy.config.exec_thread.limit INT 1",
        "warning own:1: conf_remap.so: proxy.config.exec",
    ),
    ("conf_remap.so own", "records:", "error own: conf_remap.so: expected records"),
    (
        "conf_remap.so own",
        "records:\n  http: {insert_age_in_response: 0}\n---\nrecords: {exec_thread: {limit: 1}}",
        "warning own: conf_remap.so: proxy.config.exec",
    ),
    (
        "global conf_remap.so proxy.config.http.cache.http=0",
        "",
        "error plugin.config:1: conf_remap.so: it works only on",
    ),
    ("cachekey.so --sort-parms", "", "warning remap.config:1: cachekey.so: the option"),
    ("cachekey.so --include-parms=a", "", "error remap.config:1: cachekey.so: "),
    ("cachekey.so --capture-path=/(a)/$2/", "", "error remap.config:1: cachekey.so: a $ in"),
    ("regex_remap.so own", "(a) http://b/$2", "error own:1: regex_remap.so: the regular expression has no group"),
    ("regex_remap.so own profile", "a http://b/", "warning remap.config:1: regex_remap.so: profile"),
    ("global regex_revalidate.so -c own", "a soon", "warning own:1: regex_revalidate.so: this rule is ignored"),
    (
        "global regex_revalidate.so -c own -l log",
        "",
        "warning plugin.config:1: regex_revalidate.so: --log has no effect",
    ),
    ("compress.so", "", "warning remap.config:1: compress.so: there is no compressible-content-type"),
    (
        "compress.so own",
        "compressible-content-type *\nsupported-algorithms br",
        "warning remap.config:1: compress.so: proxy.config.http.normalize_ae",
    ),
    ("compress.so own", "compressible-content-type **/[a-c]*\nallow /[a", "warning own:2: compress.so: allow: a ["),
    (
        "compress.so own",
        "compressible-content-type * supported-algorithms lzma",
        "warning own:1: compress.so: supported-algorithms",
    ),
    ("cache_promote.so --hits=2", "", "error remap.config:1: cache_promote.so: expected --policy"),
    ("global stats_over_http.so own", "allow_ip=near", "error own:1: stats_over_http.so: \"near\" is no address"),
    ("global stats_over_http.so --odd", "", "warning plugin.config:1: stats_over_http.so: the option"),
    (
        "header_rewrite.so own",
        "cond %{METHOD} (GET,\"PUT\") [PRE,ODD]\nset-status 403",
        "error own:1: header_rewrite.so: a flag",
    ),
    ("global xdebug.so --enable=x-cache,probe", "", "warning plugin.config:1: xdebug.so: \"probe\" is not implemented"),
    ("global healthchecks.so own", "/a /b text/plain 200", "warning own:1: healthchecks.so: this line is ignored"),
    ("slice.so --prefetch-count=4", "", "warning remap.config:1: slice.so: --prefetch-count is not needed"),
    ("url_sig.so own", "key0 = a\nerror_url = 302", "error own:2: url_sig.so: expected error_url"),
    ("uri_signing.so own", r#"{"us": {"keys": [{"kty": "odd"}]}}"#, "error own: uri_signing.so: a key of"),
    (
        "maxmind_acl.so own",
        "maxmind: {database: none, allow: {ip: [10.0.0.1]}}",
        "error own: maxmind_acl.so: cannot read",
    ),
    (
        "global rate_limit.so own",
        "selector: [{sni: a, limit: 1, ip-rep: none}]",
        "error own: rate_limit.so: the ip-rep of a",
    ),
    (
        "s3_auth.so --config=own",
        "access_key=a\nsecret_key=b\nregion=c",
        "warning own:3: s3_auth.so: this line is no known",
    ),
    ("escalate.so 404", "", "error remap.config:1: escalate.so: expected STATUS"),
    (
        "background_fetch.so -c own",
        "exclude Content-Length <few",
        "warning own:1: background_fetch.so: this rule is ignored",
    ),
    (
        "ats_fastcgi.so own",
        "CONFIG proxy.config.http.fcgi.host.max_connections INT 0",
        "error own:1: ats_fastcgi.so: expected a number",
    ),
];

#[test]
fn a_mistake_or_an_option_without_effect_is_named_with_its_place() {
    let folder = Folder::new();
    let surprise = |(line, file, expected): &(&str, &str, &str)| {
        let said = problems(&folder.name(line).write("own", file).config());
        let describe =
            |it: &Problem| format!("{} {}: {}", if it.is_error() { "error" } else { "warning" }, it.place, it.cause);
        let said: Vec<_> = said.iter().map(describe).collect();
        (said.len() != 1 || !said[0].starts_with(expected)).then(|| format!("{line}, {file}: {said:?}\n"))
    };

    let surprises: String = MISTAKES.iter().filter_map(surprise).collect();
    assert!(surprises.is_empty(), "{surprises}");
}

#[test]
fn no_damaged_file_makes_a_plugin_panic() {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(1));
    let marks = [
        "\"",
        "\\",
        "/",
        "%{",
        "}",
        "{",
        "[",
        "]",
        "#",
        " ",
        "=",
        "$",
        "é",
        "\n",
        ":",
        ",",
        "-",
        "@",
        "99999999999999999999",
    ];
    for (line, file, _) in MISTAKES.iter().filter(|(_, file, _)| !file.is_empty()) {
        let config = folder.name(line).config();
        for _ in 0..150 {
            let mut parts: Vec<_> = file.chars().map(String::from).collect();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..=parts.len());
                parts.splice(at..parts.len().min(at + random.usize(..8)), [random.choice(marks).unwrap().into()]);
            }
            folder.write("own", &parts.concat());
            assert!(problems(&config).iter().all(|it| !it.cause.contains("panicked")), "{line}: {:?}", parts.concat());
        }
    }
}

struct Listener(Arc<Mutex<Vec<String>>>);

impl Plugin for Listener {
    fn hooks(&self) -> Hooks {
        Hooks::NONE
    }

    async fn handle(&self, _: Hook, _: &Transaction) -> Result<Flow> {
        Ok(Flow::Continue)
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        if let Event::Message { tag, data } = event {
            self.0.lock().unwrap().push(format!("{tag} {}", data.len()));
        }
        panic!("which the others do not feel")
    }
}

#[test]
fn a_reload_makes_anew_only_the_plugins_whose_arguments_files_or_records_have_changed() {
    let (folder, heard) = (Folder::new(), Arc::<Mutex<Vec<String>>>::default());
    let shared = heard.clone();
    let registry = ringroad_built_in::registry().with("listener.so", move |_| Ok(Listener(shared.clone())));
    let rule = |path| format!("map /{path} http://a/ @plugin=header_rewrite.so @pparam=own\n");
    folder.write("plugin.config", "listener.so 1\nlistener.so 2\ncollapsed_forwarding.so").write("own", "no-op");
    folder.write("remap.config", &["a", "b"].map(rule).concat());
    let first = Set::new(&folder.config(), Arc::new(registry)).0.unwrap();
    let made =
        || Set::after(&folder.config(), &first).0.map(|set| set.made().map(|it| it.name.clone()).collect::<Vec<_>>());

    assert_eq!((first.made().count(), first.is_outdated(), made()), (4, false, Some(vec![])));
    folder
        .write("own", "set-debug")
        .write("records.config", "CONFIG proxy.config.http.cache.open_write_fail_action INT 1");
    assert!(first.is_outdated());
    assert_eq!(made().unwrap(), ["collapsed_forwarding.so", "header_rewrite.so"]);
    folder.write("own", "nonsense");
    assert_eq!(made(), None);

    first.announce(Event::Message { tag: "tag", data: b"abc" });
    assert_eq!(*heard.lock().unwrap(), ["tag 3", "tag 3"]);
}

#[test]
fn each_plugins_file_is_read_to_its_end_however_it_was_saved() {
    for sample in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap().flatten() {
        let (plugin, folder) = (sample.file_name().to_string_lossy().replace(".config", ".so"), Folder::new());
        folder.name(&match &*plugin {
            "regex_revalidate.so" => format!("global {plugin} --config own"),
            "healthchecks.so" | "stats_over_http.so" => format!("global {plugin} own"),
            _ => format!("{plugin} own"),
        });
        let (config, sound) = (folder.config(), fs::read_to_string(sample.path()).unwrap());
        let found = |content: &[u8]| {
            let _ = fs::remove_file(folder.0.path().join("own"));
            fs::write(folder.0.path().join("own"), content).unwrap();
            problems(&config)
        };
        let faulty = format!("{sound}(nonsense\n");
        assert_eq!((found(sound.as_bytes()), found(faulty.as_bytes()).len()), (vec![], 1), "{plugin}");

        for text in [sound, faulty] {
            for (how, content) in savings::savings(&text, false) {
                assert_eq!(found(&content), found(text.as_bytes()), "{plugin}, with {how}");
            }
        }
    }
}

#[test]
fn a_setting_in_another_encoding_is_refused_and_control_characters_are_shown_escaped() {
    let folder = Folder::new();
    let said = |content: &[u8]| {
        fs::write(folder.0.path().join("own"), content).unwrap();
        problems(&folder.name("header_rewrite.so own").config()).iter().map(Problem::to_string).collect::<String>()
    };

    assert_eq!(said(b"set-header A b # caf\xe9"), "");
    assert!(said(b"\nset-header A caf\xe9").starts_with("own:2: header_rewrite.so: this line is not UTF-8"));
    assert!(said(b"set-header A %{CLIENT-URL:\x1b}").contains("or QUERY, not \"\\u{1b}\""));
}

#[test]
fn one_check_finds_all_that_is_wrong_in_a_file_of_rules() {
    let folder = Folder::new();
    let rules =
        "set-headr A b\ncond %{HEADER:A} /(/\nno-op\ncond %{METHOD} =put\nno-op\ncond %{METHOD} =get\nset-status 403";

    let said = problems(&folder.name("header_rewrite.so own").write("own", rules).config());

    let said: Vec<_> = said.iter().map(|it| (it.place.line, it.is_error())).collect();
    assert_eq!(said, [(4, false), (1, true), (2, true), (6, true)]);
    let said = problems(&folder.name("regex_remap.so own").write("own", "( http://b/\n(a) http://b/$2").config());
    assert_eq!(Vec::from_iter(said.iter().map(|it| it.place.line)), [1, 2]);
}

#[test]
fn a_file_of_rules_may_be_both_global_and_on_a_rule() {
    let folder = Folder::new();
    folder.name("header_rewrite.so own").write("plugin.config", "header_rewrite.so own");

    assert_eq!(problems(&folder.write("own", "cond %{REMAP_PSEUDO_HOOK}\nset-status 403").config()), []);
}

#[track_caller]
fn assert_error(folder: &Folder, plugin: &str, file: &str, line: u32, cause: &str) {
    let said = problems(&folder.name(plugin).write("own", file).config());
    let is_expected = matches!(&said[..], [it] if it.is_error() && it.place.line == line && it.cause.contains(cause));
    assert!(is_expected, "{plugin}, {file}: {said:?}");
}

#[test]
fn a_guard_that_cannot_work_is_an_error() {
    let folder = Folder::new();
    for (plugin, file, line, cause) in [
        ("header_rewrite.so own", "cond %{READ_REQUEST_HDR_HOOK}\nset-status 403", 1, "its hook is for plugin.config"),
        (
            "global header_rewrite.so own",
            "cond %{REMAP_PSEUDO_HOOK}\nrm-header Secret",
            1,
            "its hook is for remap rules",
        ),
        (
            "global header_rewrite.so own",
            "cond %{IP:CLIENT} {10.0.0.0/8} [NOT]\nset-status 403",
            1,
            "once the origin has answered",
        ),
        ("header_rewrite.so own", "no-op [L]\ncond %{METHOD} =PUT\nset-status 403", 2, "has [L] and no condition"),
        (
            "header_rewrite.so own",
            "cond %{METHOD} =GET\ncond %{SEND_REQUEST_HDR_HOOK}\nset-header Authorization a",
            2,
            "conditions above are lost",
        ),
        ("header_rewrite.so own", "cond %{TXN_CLOSE_HOOK}\nset-status 403", 2, "no effect at this hook"),
        (
            "header_rewrite.so own",
            "cond %{SEND_RESPONSE_HDR_HOOK}\nset-http-cntl SERVER_NO_STORE on",
            2,
            "no effect at this hook",
        ),
        ("header_rewrite.so own", "set-header Cache-Control “private”", 1, "typographic quote"),
        ("header_rewrite.so own", "set-header \u{200b}Cache-Control private", 1, "U+200B"),
        ("header_rewrite.so own", "set-header Cache-Control: private", 1, "this line is skipped"),
        ("header_rewrite.so own", "cond %{METHOD} =GET\n[NOT]\nset-status 403", 2, "a line of their own"),
        ("header_rewrite.so own", "cond %{NOW:HUOR} >8\nset-state-flag 0 true", 1, "never holds"),
        ("header_rewrite.so own", "rm-header A B", 1, "takes one word"),
        ("header_rewrite.so own", "rm-header X-Secret-*", 1, "one exact name"),
        ("regex_remap.so own", "^/(.*) http://b/$1\n^/admin http://b/ @status=403", 2, "line 1 matches every path"),
        ("regex_remap.so own", "^/admin http://b/@status=403", 1, "a space before each option"),
        ("regex_remap.so own", "^/admin http://b/ @status=403 @status=200", 1, "one @status"),
        ("regex_remap.so own", "^admin http://b/ @status=403", 1, "begins with a slash"),
        ("regex_remap.so own", "^/ad\u{200b}min http://b/ @status=403", 1, "U+200B"),
        ("global stats_over_http.so own", "allow_ip=10.0.0.1/0", 1, "covers every address"),
        ("global stats_over_http.so own", "path=a allow_ip=10.0.0.1", 1, "expected one of"),
        ("global stats_over_http.so own", "# nothing", 0, "the file is empty"),
        ("global stats_over_http.so gone.conf", "", 1, "cannot read"),
        ("global stats_over_http.so /etc/gone", "", 1, "cannot read"),
    ] {
        assert_error(&folder, plugin, file, line, cause);
    }
}

#[test]
fn a_condition_that_cannot_mean_what_it_says_is_an_error_in_a_guard() {
    let folder = Folder::new();
    for (condition, cause) in [
        ("%{IP:CLIENT} =“10.0.0.1”", "typographic quote"),
        ("%{IP:CLIENT} =10.0.0.1\u{200b}", "U+200B"),
        ("%{IP:CLIENT} =10.0.0.0/8", "it is one address"),
        ("%{IP:CLIENT} {}", "is empty"),
        ("%{METHOD} !=GET", "[NOT] negates"),
        ("%{METHOD} ==PUT", "plain text"),
        ("%{METHOD} =(PUT,POST)", "a set is written"),
        ("%{METHOD} {PUT,POST}", "a set of texts"),
        ("%{METHOD} (PUT|POST)", "expected a set"),
        ("%{METHOD} (PUT,POST", "not closed"),
        ("%{METHOD} =PUT,POST", "a single method"),
        ("%{METHOD} =put", "capitals"),
        ("%{HEADER:A} =b|c", "written as a set"),
        ("%{METHOD} (PUT,DELTE)", "did you mean"),
        ("%{METHOD} =GET[NOT]", "a space before the flags"),
        ("%{HEADER:A} ='b'", "single quotes"),
        ("%{HEADER:A} =%{HEADER:B}", "not expanded"),
        ("%{HEADER: A} =b", "not the name of a header"),
        ("%{CLIENT-URL:PATH} =/admin", "first slash"),
        ("%{CLIENT-URL:PATH} /^\\/admin/", "first slash"),
        ("%{CLIENT-URL:PATH} =admin/*", "no wildcard"),
        ("%{CLIENT-URL:QUERY} =/^a/", "no = before it"),
        ("%{STATUS} =200", "no value yet"),
        ("%{INTERNAL-TRANSACTION} =FALSE", "operand is ignored"),
        ("%{METHOD} =GET NOT", "the rest is ignored"),
        ("%{HEADER:A} /b/i", "the rest is ignored"),
        ("%{HEADER:A} =\"b", "a quote is not closed"),
        ("%{IP:CLEINT} =10.0.0.1", "is unknown"),
        ("%{NOW:HOUR} =1,2", "is read as the number 1"),
        ("METHOD =GET", "expected %{NAME}"),
        ("%{METHOD} >A [PRE]", "are for tests of text"),
    ] {
        assert_error(&folder, "header_rewrite.so own", &format!("cond {condition}\nset-status 403"), 1, cause);
    }
}

#[test]
fn odd_text_is_accepted_in_double_quotes_in_a_comment_and_where_it_guards_nothing() {
    let folder = Folder::new();
    let said = |file| problems(&folder.name("header_rewrite.so own").write("own", file).config());

    assert_eq!(said("cond %{HEADER:A} =\"!(a,b) “c”\" # “d”\nset-status 403\nset-body “No”\u{a0}!"), []);
    assert_eq!(said("cond %{HEADER:Location} =/a/\ncond %{CLIENT-URL:PATH} /^\\/?a/\nset-status 403"), []);
    assert!(matches!(&said("cond %{METHOD} =put\nset-header A b")[..], [only] if !only.is_error()));
    assert!(matches!(&said("set-header A “b”")[..], [only] if !only.is_error()));
    for path in ["metrics", "/own/metrics", "metrics.json"] {
        assert_eq!(problems(&Folder::new().name(&format!("global stats_over_http.so {path}")).config()), []);
    }
}
