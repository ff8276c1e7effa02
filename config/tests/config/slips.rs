//! A slip that can only refuse more requests, or that bears on none, is a warning. Its twin that opens is an error.

use ringroad_config::{Config, Environment, FilterQuery, OriginPolicy, Problem, Scheme};
use ringroad_config::{Progress, Recipe, Reload, Reread};

use crate::folder::{Folder, assert_refused, assert_warned};
use crate::leniency::query;
use crate::remap::decide;

fn secure(name: &str, text: &str) -> Folder {
    Folder::with("records.config", "CONFIG proxy.config.http.server_ports STRING 443:ssl").and(name, text)
}

fn is_never_cached(config: &Config, path: &str) -> bool {
    config.cache_rules.decide(&query(path)).never_cache
}

#[test]
fn odd_hosts_and_ports_of_rules_match_what_they_do_in_traffic_server() {
    let rules = "map http://a.test:*/ http://never.test/\nregex_map http://(.*):(\\d+)/ http://$1:$2/\n\
                 map_with_recv_port / http://never.test/\nreverse_map http://o.test/ http://*.test/\n\
                 regex_map /x http://o.test:81;\nregex_map http://(?:w\\.)?b.test:/ http://p.test/";
    let expected = [
        "remap.config:1: no request matches this rule",
        "remap.config:2: no request matches this rule",
        "remap.config:3: no request matches this rule",
        "remap.config:4: this line is skipped",
        "remap.config:5: \";\" after the port",
    ];

    let config = Folder::with("remap.config", rules).warns(&expected);

    let origin = |host, port, path| decide(&config, Scheme::Http, host, port, path).map(|found| found.port);
    assert_eq!([origin("z.test", 80, "/x/1"), origin("w.b.test", 80, "/")], [Some(81), Some(80)]);
    assert_eq!([origin("z.test", 82, "/x/1"), origin("a.test", 80, "/")], [None, None]);
    assert_refused(
        "remap.config",
        &[
            ("map http://a.test:*/ http://o.test/ @action=deny", "not a port"),
            ("map / http://o.test:8o80/", "not a port"),
        ],
    );
}

#[test]
fn a_rule_that_misses_its_requests_is_no_hole_in_a_filter_that_all_rules_have() {
    for stray in ["http://*.a.test/", "http://a.test/img/*", "http://a.test/x?y"] {
        let rules = |before_last| {
            let filter = ".definefilter f @action=deny @method=PUT\n.activatefilter f";
            Folder::with("remap.config", format!("{filter}\nmap {stray} http://o/\n{before_last}\nmap / http://o/"))
        };

        rules("").warns(&["remap.config:3: "]);
        rules(".deactivatefilter f").fails(&["remap.config:3: "]);
        rules("").variable("PROXY_CONFIG_URL_REMAP_REMAP_REQUIRED", "0").fails(&["remap.config:3: "]);
    }
}

#[test]
fn options_and_words_that_guard_nothing_are_ignored() {
    assert_warned(
        "remap.config",
        &[
            ("map / http://o/ @map_id=1 @volumes=1", "did you mean \"volume\""),
            ("map / http://o/ @plugin=cachekey.so @param=--sort-params", "did you mean \"pparam\""),
            ("redirect http://a/ http://b/ @strategy=gone", "a strategy has no effect"),
            (".deletefilter ip_allow", "this line is skipped"),
            (".definefilter f @internal=1\n.activatefilter f\nmap / http://o/\n.deactivatefilter f g", "one name"),
        ],
    );
    assert_refused("remap.config", &[("map / http://o/ @plugin=tslua.so @param=a.lua", "did you mean")]);
}

#[test]
fn a_hidden_rule_may_have_records_of_its_own_unless_they_guard() {
    let hidden = |argument| {
        let rules =
            format!("map http://a/ http://o/\nmap http://a/x http://o/ @plugin=conf_remap.so @pparam={argument}");
        Folder::with("remap.config", rules)
    };

    hidden("proxy.config.url_remap.pristine_host_hdr=1").warns(&["remap.config:2: this rule never applies"]);
    hidden("proxy.config.http.cache.http=0").fails(&["remap.config:2: the plugin never applies"]);
    hidden("own.config").fails(&["remap.config:2: the plugin never applies"]);
}

#[test]
fn a_hidden_rule_for_an_inspector_page_guards_nothing_unless_it_refuses_everyone() {
    let hidden = |filter| Folder::with("remap.config", format!("map / http://o/\nmap /ci http://{{cache}} {filter}"));

    hidden("@action=allow @src_ip=10.0.0.1").warns_of("remap.config", "this rule never applies");
    hidden("@action=deny").fails(&["remap.config:2: the filter never applies"]);
}

#[test]
fn a_strategy_does_without_a_host_that_lacks_its_scheme_unless_no_other_is_left() {
    let folder = |scheme| {
        let first =
            format!("{{host: a, hash_string: '', protocol: [{{scheme: {scheme}, port: 1}}, {{scheme: ws, port: 2}}]}}");
        let hosts = format!("[{first}, {{host: b, protocol: [{{scheme: https, port: 3}}]}}]");
        let strategies = format!("strategies: [{{strategy: s, policy: first_live, scheme: http, groups: [{hosts}]}}]");
        Folder::with("strategies.yaml", strategies).and("remap.config", "map / http://o/ @strategy=s")
    };

    let config = folder("http").warns_of("strategies.yaml", "a host is left out: b has no port for http");

    assert!(matches!(config.parents.hosts(), [only] if only.port == 1));
    folder("https").fails(&["remap.config:1: the strategy \"s\" cannot be used"]);
}

#[test]
fn a_slip_in_a_filter_that_allows_lets_fewer_requests_pass() {
    let allows = |options, cause| {
        let rule = format!("map / http://o/ @action=allow {options}");
        let config = Folder::with("remap.config", rule).warns_of("remap.config", cause);
        let client = [10, 0, 0, 2].into();
        [&b"GET"[..], b"PUT"]
            .map(|method| config.remap.rules()[0].allows(&FilterQuery { client, local: client, method }))
    };

    assert_eq!(allows("@method=GET,PUT", "not a single method"), [false, false]);
    assert_eq!(allows("@method=GET PUT", "are ignored"), [true, false]);
    assert_eq!(allows("@src_ip=10.0.0.1 10.0.0.2", "are ignored"), [false, false]);
    assert_refused(
        "remap.config",
        &[
            ("map / http://o/ @action=deny @method=GET,PUT", "not a single method"),
            ("map / http://o/ @action=allow @method=GET 10.0.0.1", "each value needs an option"),
            ("map / http://o/ @action=allow @src_ip=10.0.0.1 GET", "each value needs an option"),
            ("map / http://o/ @action=allow @src_ip=~10.0.0.1 10.0.0.2", "each value needs an option"),
        ],
    );
}

#[test]
fn a_slip_in_ip_allow_is_a_warning_if_it_lets_nobody_in() {
    let file = |rule| {
        format!("ip_allow: [{{apply: in, {rule}}}, ~, {{apply: in, ip_addrs: 0/0, action: allow, methods: GET}}]")
    };
    for (rule, cause, expected) in [
        ("ip_addrs: [], action: deny", "no addresses", [true, false]),
        ("ip_addrs: [localhost, 10.0.0.1], action: allow", "is not an address", [true, true]),
        ("ip_addrs: 10.0.0.1, action: allow, method: ALL", "did you mean", [true, true]),
        ("ip_addrs: 10.0.0.1, action: allow, action: allow", "appears twice", [true, true]),
        ("ip_addrs: 10.0.0.1, action: allow, methods: GET|PUT", "not a single method", [false, false]),
        ("ip_addrs: 10.0.0.1, action: allow, methods: []", "a value is missing", [false, false]),
    ] {
        let access = Folder::with("ip_allow.yaml", file(rule)).warns_of("ip_allow.yaml", cause).access;

        assert_eq!([&b"GET"[..], b"PUT"].map(|it| access.inbound([10, 0, 0, 1].into()).allows(it)), expected, "{rule}");
    }
    for (rule, cause) in [
        ("ip_addrs: localhost, action: deny", "is not an address"),
        ("ip_addrs: localhost, action: allow, methods: HEAD", "is not an address"),
        ("ip_addrs: 10.0.0.1, action: allow, method: HEAD", "did you mean"),
        ("ip_addrs: 10.0.0.1, action: allow, action: deny", "appears twice"),
        ("ip_addrs: 10.0.0.1, action: deny, methods: GET|PUT", "not a single method"),
        ("ip_addrs: 10.0.0.1, action: deny, methods: []", "a value is missing"),
    ] {
        assert_refused("ip_allow.yaml", &[(&file(rule), cause)]);
    }
}

#[test]
fn only_the_action_makes_a_cache_rule_a_ban() {
    assert_warned(
        "cache.config",
        &[
            ("url_regex=/never/ ttl-in-cache=1y", "this line is skipped"),
            ("dest_domain=. ttl-in-cache=“1d” # never", "this line is skipped"),
        ],
    );
    assert_refused(
        "cache.config",
        &[("dest_domain=. action = never", "key=value"), ("dest_domain=. action=“never”", "quote")],
    );

    let both = Folder::with("cache.config", "dest_domain=. ttl-in-cache=0 action=never-cache");
    assert!(is_never_cached(&both.warns(&["cache.config:1: ttl-in-cache is ignored"]), "/"));
}

#[test]
fn two_backslashes_between_quotes_are_one() {
    let config = Folder::with("cache.config", r#"url_regex="\\.php\\?" action=never-cache"#).clean();

    assert_eq!(["/a.php?b", "/aphp?b", "/a.php"].map(|path| is_never_cached(&config, path)), [true, false, false]);

    let folder = Folder::with("records.config", "CONFIG proxy.config.dns.splitDNS.enabled INT 1");
    let config = folder.and("splitdns.config", r#"url_regex="^a\\.test" named=192.0.2.1"#).clean();

    assert_eq!(["a.test", "a-test"].map(|host| config.dns.rule_for(host).is_some()), [true, false]);
}

#[test]
fn tuning_of_tls_that_cannot_be_read_is_ignored() {
    for (rule, cause) in [
        ("fqdn: a, disable_h2: maybe", "a setting is ignored"),
        ("fqdn: a, valid_tls_versions_in: []", "a value is missing"),
        ("fqdn: a, partial_blind_route: 'b:1', tunnel_alpn: [], tunnel_prewarm_max: 99999", "expected 0 to"),
        ("fqdn: '.*', verify_server_policy: DISABLED, verify_client: NONE", "can never match"),
    ] {
        secure("sni.yaml", &format!("sni: [{{{rule}}}]")).warns_of("sni.yaml", cause);
    }
    let line = "ssl_cert_name=a.pem, ssl_key_name=NULL ssl_ca_name=gone ticket_key_name=gone ssl_ticket_enabled=2";

    let config = secure("ssl_multicert.config", &format!("{line} ssl_ticket_number=50\naction=tunnel"))
        .warns_of("ssl_multicert.config", "ssl_ca_name is ignored");

    let [site] = &config.tls.sites[..] else { panic!("{:?}", config.tls.sites) };
    assert!(matches!(&site.pairs[..], [pair] if pair.key.is_none()) && site.chains.is_empty());
    assert_eq!((site.tickets, site.ticket_count, &site.ticket_keys), (Some(true), None, &None));
}

#[test]
fn the_stock_folder_of_authorities_names_none_until_it_holds_one() {
    let with = |more: &str| {
        Folder::with("records.config", format!("CONFIG proxy.config.ssl.client.CA.cert.path STRING {more}"))
    };
    let folder = with("etc/trafficserver");
    let names_any = |config: Config| {
        !config.tls.origin_files(&OriginPolicy::new(None, &config.records, &config.records)).0.is_empty()
    };

    assert!(!names_any(folder.clean()));
    assert!(names_any(folder.and("0123abcd.0", "").clean()));
    assert!(names_any(with("/ssl").clean()));
    assert!(!names_any(with("/ssl\nCONFIG proxy.config.ssl.server.cert.path STRING /ssl").clean()));
    assert!(!names_any(with("/ssl\nCONFIG proxy.config.ssl.client.verify.server.policy STRING PERMISSIVE").clean()));
}

#[test]
fn a_span_that_cannot_be_used_is_skipped_beside_one_that_can() {
    let config = Folder::with("storage.config", "/a 1M\n/b 1G\n/").warns(&["storage.config:1", "storage.config:3"]);

    assert_eq!(config.storage.spans.len(), 1);
}

#[test]
fn an_invisible_character_in_records_is_an_error_only_for_a_guard() {
    let line = "CONFIG proxy.config.proxy_name STRING a\u{200b}";
    assert_warned("records.config", &[(line, "U+200B")]);
    assert_refused("records.config", &[("CONFIG proxy.config.http.connect\u{200b}_ports STRING 443", "U+200B")]);
}

#[test]
fn a_record_is_read_without_its_quotes_or_its_comment() {
    for (line, used) in [
        ("http.connect_ports STRING \"443 563\"", "443 563"),
        ("http.connect_ports STRING 443 563 # and 25 one day", "443 563"),
        ("http.negative_caching_list STRING 404 410 # gone", "404 410"),
        ("dns.nameservers STRING localhost 127.0.0.53", "127.0.0.53"),
        ("ssl.client.certification_level INT 2;", "2"),
        ("http.proxy_protocol_whitelist STRING 10.0.0.1", "10.0.0.1"),
    ] {
        let config = Folder::with("records.config", format!("CONFIG proxy.config.{line}")).warns(&["records.config:1"]);

        let name = format!("proxy.config.{}", line.split(' ').next().unwrap().replace("white", "allow"));
        assert_eq!(config.records.get(&name).unwrap().to_string(), used);
    }
    assert_refused(
        "records.config",
        &[
            ("CONFIG proxy.config.http.proxy_protocol_allowlist STRING # 10.0.0.1", "must be"),
            ("CONFIG proxy.config.dns.nameservers STRING localhost", "must be"),
        ],
    );
}

#[test]
fn a_records_yaml_without_its_top_key_has_no_effect() {
    let folder = Folder::with("records.yaml", "proxy: {config: {proxy_name: newer}}");
    assert_ne!(&*folder.warns_of("records.yaml", "no effect").records.proxy_name, "newer");

    let both = folder.and("records.config", "CONFIG proxy.config.proxy_name STRING older");
    assert_eq!(&*both.warns(&["records.yaml: this file has no key"]).records.proxy_name, "older");
}

#[test]
fn the_store_does_without_a_repeated_id_and_a_volume_that_does_not_fit() {
    let folder = Folder::with("storage.config", "a 1Gi id=x\nb 1G id=x")
        .and("volume.config", "volume=1 scheme=http size=100%\nvolume=2 scheme=http size=128");

    let storage =
        folder.warns(&["storage.config:2: a setting is ignored", "volume.config:2: this line is skipped"]).storage;

    assert_eq!((storage.spans[0].size, &storage.spans[1].id, storage.volumes.len()), (Some(1 << 30), &None, 1));
}

#[test]
fn a_server_starts_with_a_malformed_logging_yaml_but_no_reload_ends_its_logs() {
    struct Silent;
    impl Progress for Silent {
        fn begin(&mut self, _: &'static str) {}
        fn end(&mut self, _: &'static str, _: Option<&std::path::Path>, _: &[Problem]) {}
        fn note(&mut self, _: String) {}
    }
    let logging =
        |format| format!("logging: {{formats: [{{name: f, format: {format}}}], logs: [{{filename: a, format: f}}]}}");
    let folder = Folder::with("logging.yaml", logging("'%<chi>'"));
    let mut recipe = Recipe::for_folder(folder.path(), &Environment::default());
    let running = recipe.load().0.unwrap();

    let folder = folder.and("logging.yaml", logging("%<chi> %<cqu>"));

    assert!(folder.warns_of("logging.yaml", "no access log is written").logging.logs.is_empty());
    let (config, problems) =
        recipe.reload(Reload { running: &running, reread: Reread::ChangedFiles, progress: &mut Silent });
    assert!(config.is_none() && matches!(&problems[..], [only] if only.cause.contains("bad YAML")), "{problems:?}");
}
