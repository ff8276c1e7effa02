//! Configuration files, and the built-in plugins' files and arguments.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::{env, fs};

use ringroad_config::statistics::Expression;
use ringroad_config::{Config, Environment, Problem, RemapQuery, Scheme};
use ringroad_plugins::Registry;
use ringroad_plugins::host::Set;

/// The samples that a file refers to.
const COMPANIONS: &[(&str, &[&str])] = &[
    ("hosting.config", &["storage.config", "volume.config"]),
    ("ip_allow.yaml", &["ip_categories.yaml"]),
    ("remap.config", &["ip_categories.yaml"]),
    ("strategies.yaml", &["hosts.yaml"]),
    ("volume.config", &["storage.config"]),
];

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = env::temp_dir().join(format!("ringroad-fuzz-{}", std::process::id()));
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../config/tests/fixtures/older");
    fs::create_dir_all(folder.join("body_factory/default")).unwrap();
    // Reading the built-in formulas would take a quarter of each run.
    fs::write(folder.join("stats.config.xml"), "").unwrap();
    for name in COMPANIONS.iter().filter(|(name, _)| *name == *crate::PARSER).flat_map(|(_, names)| *names) {
        fs::copy(samples.join(name), folder.join(name)).unwrap();
    }
    folder
});

pub fn file(name: &str, content: &[u8]) {
    let names_files = name.starts_with("records") || plain(content).contains("include");
    if names_files && may_leave_folder(content) {
        return;
    }
    let is_page = name == "default" || name == ".body_factory_info";
    let Some(config) = load(&if is_page { format!("body_factory/default/{name}") } else { name.into() }, content)
    else {
        return;
    };
    let (scheme, host, path_and_query) = (Scheme::Http, b"www.example.com", b"/admin/a?b");
    let query = RemapQuery { scheme, host, port: 80, recv_port: 80, path_and_query, is_websocket: false };
    if let Some(found) = config.remap.decide(&query) {
        assert!(found.url(path_and_query).iter().all(|&byte| byte > b' '));
    }
}

pub fn plugin_file(plugin: &str, content: &[u8]) {
    static CONFIG: LazyLock<Config> = LazyLock::new(|| {
        let (name, line) = match crate::PARSER.as_str() {
            "regex_revalidate.so" => ("plugin.config", "regex_revalidate.so --config own".into()),
            plugin @ ("healthchecks.so" | "stats_over_http.so") => ("plugin.config", format!("{plugin} own")),
            plugin => ("remap.config", format!("map / http://a/ @plugin={plugin} @pparam=own")),
        };
        load(name, line.as_bytes()).unwrap()
    });
    let text = plain(content);
    let leaves = match plugin {
        "healthchecks.so" => text
            .split(['\r', '\n'])
            .any(|line| line.matches('/').count() > 1 || line.contains('/') && !line.starts_with('/')),
        _ => text.contains("access") && may_leave_folder(content),
    };
    if !leaves {
        fs::write(FOLDER.join("own"), content).unwrap();
        make_plugins(&CONFIG);
    }
}

/// A plugin's name and its arguments, which can name no file outside the folder: `|` stands for a slash in a capture.
pub fn plugin_arguments(line: &[u8]) {
    let Some(line) = str::from_utf8(line).ok().filter(|line| !line.contains(['/', '\n', '\r', '$'])) else { return };
    let word = |word: &str| if word.starts_with("--capture") { word.replace('|', "/") } else { word.into() };
    let words: Vec<_> = line.split_whitespace().map(word).collect();
    if !line.contains('|') || words.first().is_some_and(|plugin| plugin == "cachekey.so") {
        let rule = format!("map / http://a/ @plugin={}", words.join(" @pparam="));
        load("remap.config", rule.as_bytes()).inspect(make_plugins);
    }
}

pub fn expression(input: &[u8]) {
    let Ok(Ok(expression)) = str::from_utf8(input).map(Expression::parse) else { return };
    for value in [0.0, -3.0, f64::MAX] {
        let _ = expression.compute(|_| Some(value));
    }
}

fn load(name: &str, content: &[u8]) -> Option<Config> {
    let switch = match name {
        "socks.config" => Some(("PROXY_CONFIG_SOCKS_SOCKS_NEEDED", "1")),
        "splitdns.config" => Some(("PROXY_CONFIG_DNS_SPLITDNS_ENABLED", "1")),
        _ => None,
    };
    let environment: Environment = switch.into_iter().collect();
    fs::write(FOLDER.join(name), content).unwrap();
    judged(Config::load(&FOLDER, &environment))
}

fn make_plugins(config: &Config) {
    static REGISTRY: LazyLock<Arc<Registry>> = LazyLock::new(|| Arc::new(ringroad_built_in::registry()));
    judged(Set::new(config, REGISTRY.clone()));
}

fn judged<T>((outcome, problems): (Option<T>, Vec<Problem>)) -> Option<T> {
    assert_eq!(outcome.is_none(), problems.iter().any(Problem::is_error));
    problems.iter().for_each(|problem| assert!(!problem.to_string().contains(char::is_control), "{problem:?}"));
    outcome
}

/// In lower case, and without the zeroes of UTF-16.
fn plain(content: &[u8]) -> String {
    content.iter().filter(|&&byte| byte != 0).map(|byte| byte.to_ascii_lowercase() as char).collect()
}

/// Some settings name other files, and those of the host are not to be read.
fn may_leave_folder(content: &[u8]) -> bool {
    let text = plain(content);
    let is_rooted = |(at, _)| !text[..at].ends_with(|before: char| before.is_ascii_alphanumeric() || before == '/');
    text.contains("..") || text.contains('\\') || text.match_indices('/').any(is_rooted)
}
