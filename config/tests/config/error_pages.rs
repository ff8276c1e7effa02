use std::fs;

use ringroad_config::{Config, PageQuery};

use crate::folder::Folder;

fn sets() -> Folder {
    let folder = Folder::with("records.config", "");
    for set in ["default", "fr", "de", "a.test"] {
        fs::create_dir_all(folder.path().join("body_factory").join(set)).unwrap();
    }
    [
        ("default/connect#failed_connect", "%<cquuc> %<{Host}cqh> 100% %<open"),
        ("default/access#denied", "denied"),
        ("default/shop_access#denied", "shop"),
        ("fr/.body_factory_info", "# a set\nContent-Language: fr-CA\nContent-Charset: iso-8859-1\n"),
        ("fr/access#denied", "interdit"),
        ("de/.body_factory_info", "Content-Language: de\nContent-Type: text/plain"),
        ("de/default", "Fehler"),
        ("a.test/access#denied", "host"),
    ]
    .into_iter()
    .fold(folder, |folder, (name, text)| folder.and(&format!("body_factory/{name}"), text))
}

fn with(name: &str, value: &str) -> Config {
    let mut config = sets().clean();
    config.records.set(&format!("proxy.config.body_factory.{name}"), value).unwrap();
    config
}

fn named(template: &str) -> PageQuery<'_> {
    PageQuery { template, ..PageQuery::default() }
}

fn body(config: &Config, query: PageQuery) -> Option<String> {
    let expand = |field: &str| (field == "cquuc").then(|| b"/<b>&'\"%<cquuc>".to_vec());
    config.error_pages.render(&query, &config.records, expand).map(|page| String::from_utf8(page.body).unwrap())
}

#[test]
fn fields_are_filled_in_and_escaped() {
    let page = body(&sets().clean(), named("connect#failed_connect"));

    assert_eq!(page.unwrap(), "/&lt;b&gt;&amp;&#39;&quot;%&lt;cquuc&gt; - 100% %<open");
}

#[test]
fn there_is_no_page_without_a_template_or_past_the_size_limit() {
    assert_eq!(body(&sets().clean(), named("timeout#activity")), None);
    assert_eq!(body(&with("enable_customizations", "0"), named("access#denied")), None);
    assert_eq!(body(&with("response_max_size", "6"), named("access#denied")).unwrap(), "denied");
    assert_eq!(body(&with("response_max_size", "40"), named("connect#failed_connect")), None);
    assert!(Folder::with("records.config", "").clean().error_pages.is_empty());
}

#[test]
fn the_set_that_the_client_likes_best_is_used() {
    let config = with("enable_customizations", "2");
    let asking =
        |language: &'static str| PageQuery { accept_language: Some(language.as_bytes()), ..named("access#denied") };

    for (language, text) in
        [("FR", "interdit"), ("fr;q=0.5, de", "Fehler"), ("es", "denied"), ("*", "denied"), ("fr;q=0, f", "denied")]
    {
        assert_eq!(body(&config, asking(language)).unwrap(), text, "{language}");
    }
    assert_eq!(body(&config, PageQuery { accept_charset: Some(b"utf-8"), ..asking("fr") }).unwrap(), "denied");
    assert_eq!(body(&sets().clean(), asking("fr")).unwrap(), "denied");
    let labels = |query| {
        config.error_pages.render(&query, &config.records, |_| None).map(|page| (page.content_type, page.language))
    };
    assert_eq!(labels(asking("fr")), Some(("text/html; charset=iso-8859-1", "fr-CA")));
    assert_eq!(labels(asking("de")), Some(("text/plain; charset=utf-8", "de")));
    assert_eq!(labels(PageQuery { template: "connect#failed_connect", ..asking("fr") }).unwrap().1, "en");
}

#[test]
fn a_host_or_a_prefix_can_have_pages_of_its_own() {
    let (by_host, prefixed) = (with("enable_customizations", "3"), with("template_base", "shop"));

    assert_eq!(body(&by_host, PageQuery { host: b"a.test", ..named("access#denied") }).unwrap(), "host");
    assert_eq!(body(&by_host, PageQuery { host: b"b.test", ..named("access#denied") }).unwrap(), "denied");
    assert_eq!(body(&prefixed, named("access#denied")).unwrap(), "shop");
    assert!(body(&prefixed, named("connect#failed_connect")).is_some());
}

#[test]
fn a_record_can_move_the_sets() {
    let folder = sets().variable("PROXY_CONFIG_BODY_FACTORY_TEMPLATE_SETS_DIR", "pages");
    let (config, problems) = folder.load();
    assert!(config.is_some_and(|config| config.error_pages.is_empty()));
    assert!(problems[0].cause.contains("built-in error pages are used"), "{problems:?}");

    fs::rename(folder.path().join("body_factory"), folder.path().join("pages")).unwrap();

    assert_eq!(body(&folder.clean(), named("access#denied")).unwrap(), "denied");
}
