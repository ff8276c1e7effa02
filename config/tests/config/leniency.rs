//! What Traffic Server starts with is at most a warning, unless requests would be misrouted or unguarded.

use ringroad_config::{CacheQuery, Config, Hosts, RemapQuery, RuleKind, Scheme};

use crate::folder::{Folder, assert_refused};

/// Gives up on a long run of `a`.
const EXPLOSIVE: &str = r"(a|aa)+\1(?=b)";

#[track_caller]
fn warned(name: &str, text: &str, cause: &str) -> Config {
    Folder::with(name, text).warns_of(name, cause)
}

fn record(line: &str) -> String {
    format!("CONFIG proxy.config.{line}")
}

fn route(config: &Config, host: &str, path: &str) -> Option<String> {
    let (host, path_and_query) = (host.as_bytes(), path.as_bytes());
    let query = RemapQuery { scheme: Scheme::Http, host, port: 80, recv_port: 80, path_and_query, is_websocket: false };
    config.remap.decide(&query).map(|found| String::from_utf8(found.url(path_and_query)).unwrap())
}

pub fn query(path: &str) -> CacheQuery<'_> {
    CacheQuery {
        scheme: Scheme::Http,
        host: b"origin.test",
        port: 80,
        path_and_query: path.as_bytes(),
        method: b"GET",
        client: [127, 0, 0, 1].into(),
        destination: None,
        internal: false,
        unix_seconds: 0,
    }
}

#[test]
fn a_bad_value_of_a_record_gets_the_nearest_good_one() {
    let cases = [
        ("http.cache.http INT 2", "1"),
        ("http.connect_attempts_max_retries INT 1000", "255"),
        ("http.connect_attempts_timeout INT 15s", "15"),
        ("http.transaction_active_timeout_in INT -1", "0"),
        ("net.connections_throttle INT -5", "0"),
        ("http.cache.required_headers INT 7", "2"),
        ("url_remap.remap_required INT yes", "1"),
        ("proxy_name STRING edge one", "edge"),
    ];
    for (line, used) in cases {
        let config = warned("records.config", &record(line), "is used");

        let name = format!("proxy.config.{}", line.split(' ').next().unwrap());
        assert_eq!(config.records.get(&name).unwrap().to_string(), used, "{line}");
    }
}

#[test]
fn nothing_stands_in_for_a_record_that_guards() {
    assert_refused(
        "records.config",
        &[
            (&record("http.connect_ports STRING https"), "must be"),
            (&record("ssl.client.certification_level INT 3"), "must be"),
            ("LOCAL proxy.local.incoming_ip_to_bind STRING localhost", "must be"),
            ("CONFIG proxy.config.admin.user_id nobody", "expected INT"),
        ],
    );
    warned("records.config", "proxy.config.http.cache.http INT 1", "this line is skipped");
}

#[test]
fn sloppy_ports_are_opened_or_skipped() {
    let cases = [
        ("81 82:fast", "unknown option", "0.0.0.0:81 0.0.0.0:82"),
        ("81 ssl 99999", "it has no number", "0.0.0.0:81"),
        ("80:81", "80 is ignored", "0.0.0.0:81"),
        ("127.0.0.1:81", "is read as ip-in", "127.0.0.1:81"),
        ("81 81", "listed twice", "0.0.0.0:81"),
        ("81 82:ipv6:ip-in=127.0.0.1", "other address family", "0.0.0.0:81"),
        ("81:ip-in-127.0.0.2:tr-pass # was 80", "tr-pass is ignored", "127.0.0.2:81"),
        ("81:compressed 82:plugin", "is not opened", "0.0.0.0:81"),
        ("NULL", "so 8080 is used", "0.0.0.0:8080"),
    ];
    for (ports, cause, expected) in cases {
        let config = warned("records.config", &record(&format!("http.server_ports STRING {ports}")), cause);

        assert_eq!(config.ports.iter().map(|port| port.address.to_string()).collect::<Vec<_>>().join(" "), expected);
    }
}

#[test]
fn a_port_is_not_opened_without_a_guard_that_it_was_meant_to_have() {
    for ports in ["443:sll", "443ssl", "81:ip-in=localhost", "/run/x.sock:uds-perm=rw"] {
        assert_refused("records.config", &[(&record(&format!("http.server_ports STRING {ports}")), "has a bad port")]);
    }
}

#[test]
fn urls_of_rules_are_read_as_traffic_server_reads_them() {
    let rules = "map a.test/x http://o.test/y\nmap b.test:80 http://user:word@o.test:/\nmap c.test/d// http://o.test/e?q=1\n\
                 map http://d.test/?q http://never.test/\nmap http://*.test/ http://never.test/\nmap file:///x http://o.test/";

    let config = warned("remap.config", rules, "a request keeps its own query");

    assert_eq!(route(&config, "a.test", "/x/1").unwrap(), "http://o.test/y/1");
    assert_eq!(route(&config, "b.test", "/1").unwrap(), "http://o.test/1");
    assert_eq!(route(&config, "c.test", "/d/1?own").unwrap(), "http://o.test/e/1?own");
    assert_eq!((route(&config, "d.test", "/?q"), config.remap.rules().len()), (None, 3));
    assert_refused("remap.config", &[("map /admin?x http://o.test/ @action=deny", "has a query")]);
}

#[test]
fn quotes_keep_an_argument_together() {
    let rule = r#"map / http://o.test/ @plugin=a.so @pparam="a # b" @pparam=--x='c d' @pparam=it's @pparam=e # note"#;

    let config = Folder::with("remap.config", rule).clean();

    assert_eq!(config.remap.plugin_chains()[0][0].arguments, ["\"a # b\"", "--x='c d'", "it's", "e"]);
}

#[test]
fn odd_lines_of_remap_config_are_warnings() {
    let inspector = warned("remap.config", "map /cache/ http://{cache}", "answers 404");
    assert_eq!(inspector.remap.rules()[0].kind, RuleKind::Inspector);

    let obeyed = warned("remap.config", "map / http://o.test/ \\\n# @plugin=a.so \\\n @plugin=b.so", "behind a #");
    assert_eq!(obeyed.remap.plugin_chains()[0].len(), 2);

    let commented = "# map /old http://o.test/ \\\n  @plugin=a.so \\\n  @pparam=x\nmap / http://o.test/";
    assert_eq!(Folder::with("remap.config", commented).clean().remap.rules().len(), 1);

    warned("remap.config", "map / http://o.test/ @colour=red", "unknown option");
    warned("remap.config", ".deletefilter gone\nmap / http://o.test/", "this line is skipped");
    warned("remap.config", "map_with_referer / http://o.test/", "acts as a map");
    assert_refused("remap.config", &[("map / http://o.test/ @action=allow @from=10.0.0.1", "unknown option")]);
}

#[test]
fn a_second_definition_adds_to_a_filter() {
    let rules = ".definefilter in @action=allow @src_ip=10.0.0.1\n.definefilter in @src_ip=10.0.0.2\n\
                 .activatefilter in\nmap / http://o.test/";
    let config = Folder::with("remap.config", rules).clean();

    let allows = |last: u8| {
        let client = [10, 0, 0, last].into();
        config.remap.rules()[0].allows(&ringroad_config::FilterQuery { client, local: client, method: b"GET" })
    };
    assert_eq!([1, 2, 3].map(allows), [true, true, false]);
}

#[test]
fn a_parent_rule_is_skipped_unless_its_parents_are_the_only_way() {
    for line in [
        "dest_domain=. round_robin=consistent_hash go_direct=false",
        "dest_domain=. parent=\"\" secondary_parent=\"\" go_direct=false",
        "dest_domain=. parent=p.test",
    ] {
        assert!(warned("parent.config", line, "this line is skipped").parents.is_empty());
    }
    let odd = "dest_domain=. primary_parent=p.test:80 qstring=drop secondary_mode=0 go_direct=false";
    assert_eq!(warned("parent.config", odd, "a setting is ignored").parents.hosts().len(), 1);
    assert_refused("parent.config", &[("dest_domain=. parent=p.test go_direct=false", "host:port")]);
}

#[test]
fn a_broken_strategy_is_an_error_only_where_it_is_used() {
    let strategies = "strategies:\n- {strategy: empty, policy: first_live, groups: }\n- {strategy: odd, policy: best}";

    warned("strategies.yaml", strategies, "has no hosts");

    let folder = Folder::with("strategies.yaml", strategies).and("remap.config", "map / http://o.test/ @strategy=odd");
    folder.fails(&["remap.config:1: the strategy \"odd\" cannot be used: strategies.yaml:3: unknown policy"]);
}

#[test]
fn sloppy_volumes_and_hosts_are_skipped() {
    let folder = Folder::with("storage.config", "store 1G fast\nstore 1G")
        .and("volume.config", "volume=1 scheme=http size=60%\nvolume=1 size=1%\nvolume=2 size=60%\nvolume=3 size=40%")
        .and("hosting.config", "hostname=a.test volume=3\nhostname=b.test volume=2\nhostname=c.test partition=1");

    let storage = folder.load().0.unwrap().storage;

    assert_eq!((storage.spans.len(), storage.volumes.len()), (1, 2));
    let volumes = |host: &str| storage.rule_for(host.as_bytes()).unwrap().volumes.clone();
    assert_eq!(["a.test", "b.test", "c.test"].map(volumes), [vec![3], vec![1, 3], vec![1, 3]]);

    let storage = folder.and("records.config", record("cache.default_volumes STRING 1")).load().0.unwrap().storage;
    assert_eq!(storage.rule_for(b"b.test").map(|rule| (&rule.hosts, &rule.volumes[..])), Some((&Hosts::Any, &[1][..])));
}

#[test]
fn a_cache_rule_is_skipped_unless_it_is_a_ban() {
    warned("cache.config", "dest_domain=*.test ttl-in-cache=1d", "this line is skipped");
    warned("cache.config", "dest_domain=. action=always-cache", "this line is skipped");
    assert_refused(
        "cache.config",
        &[("dest_domain=*.test action=never-cache", "host name"), ("dest_domain=. action=no-cache", "unknown action")],
    );
}

#[test]
fn the_older_form_of_the_access_rules_is_read() {
    let rules = "src_ip=127.0.0.1 action=ip_allow method=ALL\nsrc_ip=0.0.0.0-255.255.255.255 action=ip_deny method=PUSH|PURGE\n\
                 dest_ip=10.0.0.0/8 action=ip_deny";
    let access = Folder::with("ip_allow.config", rules).clean().access;

    let (own, other) = ([127, 0, 0, 1].into(), [10, 0, 0, 1].into());
    assert!(access.inbound(own).allows(b"PURGE") && access.inbound(other).allows(b"GET"));
    assert!(!access.inbound(other).allows(b"PURGE") && access.outbound(other).denies_all());
    assert_refused("ip_allow.config", &[("src_ip=10.0.0.1 action=ip_dny", "unknown action")]);
}

#[test]
fn a_ban_on_the_block_of_mapped_addresses_leaves_ipv4_alone() {
    let rules = "ip_allow:\n- {apply: in, ip_addrs: 0/0, action: allow}\n\
                 - {apply: out, ip_addrs: '::ffff:0:0/96', action: deny, methods: CONNECT}";

    assert!(Folder::with("ip_allow.yaml", rules).clean().access.outbound([192, 0, 2, 1].into()).allows(b"CONNECT"));
}

#[test]
fn unknown_keys_are_warnings_unless_they_resemble_a_guard() {
    let secure = |name, text| Folder::with(name, text).and("records.config", record("http.server_ports STRING 1:ssl"));

    secure("sni.yaml", "sni: [{fqdn: a.test, owner: us}]").warns(&["sni.yaml:1: unknown key"]);
    secure("sni.yaml", "sni: [{fqdn: a.test, verify_clent: STRICT}]").fails(&["sni.yaml:1: unknown key"]);
    secure("ssl_multicert.config", "dest_ip=*").warns(&["ssl_multicert.config:1: this line is skipped"]);
    warned("ip_allow.yaml", "ip_allow: [{apply: in, ip_addrs: 0/0, action: allow, note: all}]", "unknown key");
    warned("plugin.config", "lua.so $HOME \"a b", "a quote is not closed");
}

#[test]
fn too_few_remap_rules_are_an_error() {
    Folder::with("records.config", record("url_remap.min_rules_required INT 1")).clean();
    Folder::with("records.config", record("url_remap.min_rules_required INT 2")).fails(&["remap.config: there are 1"]);
}

#[test]
fn a_request_that_a_pattern_gives_up_on_is_neither_cached_nor_sent_anywhere() {
    let config =
        Folder::with("cache.config", format!("url_regex={EXPLOSIVE} revalidate=1d\ndest_domain=. ttl-in-cache=1d"))
            .and("parent.config", format!("url_regex={EXPLOSIVE} parent=p.test:80\ndest_domain=. go_direct=true"))
            .clean();
    let long = format!("/{}", "a".repeat(200));
    let group = |path| &config.parents.groups()[config.parents.group_for(&query(path)).unwrap()];

    let control = config.cache_rules.decide(&query(&long));

    assert!(control.never_cache && control.ttl.is_none() && config.cache_rules.decide(&query("/a")).ttl.is_some());
    assert!(group(&long).is_empty() && !group(&long).go_direct && group("/a").go_direct);
}

#[test]
fn a_path_under_etc_trafficserver_follows_a_folder_that_was_moved() {
    let folder = Folder::with("records.config", record("ssl.server.cert.path STRING etc/trafficserver/ssl"));
    std::fs::create_dir(folder.path().join("ssl")).unwrap();
    let folder = folder.and("ssl_multicert.config", "ssl_cert_name=a.pem");

    assert_eq!(folder.clean().tls.sites[0].pairs[0].certificate.path(), folder.path().join("ssl/a.pem"));
}

#[test]
fn yaml_may_have_tabs_after_colons_and_lists_that_are_not_indented() {
    let rules =
        "ip_allow:\n  - apply:\tin\n    ip_addrs: [ # ours ]\n  '10.0.0.1',\n\t10.0.0.2\n]\n    action: allow\n";

    let access = Folder::with("ip_allow.yaml", rules).clean().access;

    assert_eq!([1, 2, 3].map(|last| access.inbound([10, 0, 0, last].into()).allows(b"GET")), [true, true, false]);
    Folder::with("ip_allow.yaml", rules.replace("allow\n", "alow\n")).fails(&["ip_allow.yaml:7: unknown action"]);
}

#[test]
fn traces_of_quic_go_beside_their_base_name() {
    let folder = Folder::with("records.config", record("quic.qlog.file_base STRING traces/edge"));

    assert_eq!(folder.clean().qlog_folder, Some(folder.path().join("traces")));
}
