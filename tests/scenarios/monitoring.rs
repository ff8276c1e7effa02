//! Metrics for each site and certificate, and the dashboard and the alerts that are shipped for them.

use std::io::Write;
use std::process::Stdio;

use crate::kit::*;

const DASHBOARD: &str = include_str!("../../packaging/monitoring/dashboard.json");
const ALERTS: &str = include_str!("../../packaging/monitoring/alerts.yaml");

#[test]
fn each_site_is_counted_and_made_up_hosts_cannot_crowd_out_those_that_rules_name() {
    let (origin, broken) = (Origin::always(reply(200).max_age(60).body("page")), Origin::always(reply(503)));
    let (good, bad) = (origin.url(), broken.url());
    let rules = format!("map http://a.test/ {good}/\nmap http://b.test/ {bad}/\nmap / {good}/any/\n");
    let (setup, admin) = Proxy::before(&origin).file("remap.config", rules).record("stats.max_sites", 6).with_admin();
    let proxy = setup.start();

    (0..20).for_each(|number| _ = proxy.send(get("/").host(&format!("made-up-{number}.test"))));
    (0..8).for_each(|_| _ = proxy.send(get("/").host("A.test:80")));
    proxy.reload();
    (0..2).for_each(|_| _ = proxy.send(get("/").host("b.test")));

    let metrics = Metrics::at(admin);
    let of = |site: &str, figures: [&str; 3]| figures.map(|it| metrics.count(&format!("ringroad.site.{site}.{it}")));
    assert_eq!(of("a.test", ["requests", "hits", "2xx"]), [8, 7, 8]);
    assert_eq!(of("b.test", ["hits", "5xx", "le_10000000us"]), [0, 2, 2]);
    assert_eq!(metrics.count("ringroad.site.made-up-2.test.requests"), 1);
    assert_eq!(metrics.count("ringroad.site.(other).requests"), 17);
    assert!(metrics.count("ringroad.site.a.test.bytes") > 8 * 4);
}

#[test]
fn a_certificates_end_is_a_metric_that_follows_its_renewal() {
    let ending_in = |year| {
        let change = |params: &mut rcgen::CertificateParams| params.not_after = rcgen::date_time_ymd(year, 1, 1);
        AUTHORITY.issue_with("site.test", rcgen::KeyPair::generate().unwrap(), change).combined()
    };
    let (setup, admin) =
        Proxy::before(&Origin::always(reply(200))).tls().file("site.pem", ending_in(2100)).with_admin();
    let proxy = setup.start();
    let end = || Metrics::at(admin).count("ringroad.certificate.site.test.expiry");
    assert_eq!(end(), 4_102_444_800);

    proxy.setup().rewrite("site.pem", ending_in(2101));
    proxy.reload();

    assert_eq!(end(), 4_102_444_800 + 365 * 86_400);
}

#[test]
fn the_dashboard_and_the_alerts_are_valid_and_name_only_metrics_that_exist() {
    if !installed("promtool") {
        return;
    }
    let origin = Origin::always(reply(200));
    let (setup, admin) = Proxy::before(&origin).tls().file("alerts.yaml", ALERTS).with_admin();
    let proxy = setup.start();
    proxy.connect_securely().send(get("/"));
    let dashboard: serde_json::Value = serde_json::from_str(DASHBOARD).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap());
    let as_rule = |(at, target): (usize, &serde_json::Value)| {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "5m");
        serde_json::json!({"record": format!("panel:{at}"), "expr": query})
    };
    let rules =
        serde_json::json!({"groups": [{"name": "all", "rules": Vec::from_iter(targets.enumerate().map(as_rule))}]});
    proxy.setup().rewrite("panels.yaml", rules.to_string());

    let page = Connection::to(admin).send(get("/metrics")).body.text();

    let mut check = tool("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    check.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(check.wait().unwrap().success());
    Said::by(tool("promtool").current_dir(proxy.setup().folder()).args([
        "check",
        "rules",
        "alerts.yaml",
        "panels.yaml",
    ]))
    .success();
    let words = [DASHBOARD, ALERTS].map(|text| text.split(|it: char| !it.is_ascii_lowercase() && it != '_'));
    for name in words.into_iter().flatten().filter(|word| word.starts_with("ringroad_")) {
        assert!(page.contains(&format!("\n{name}{{")) || page.contains(&format!("\n{name} ")), "there is no {name}");
    }
}

#[test]
fn the_alerts_fire_for_a_failing_site_and_an_ending_certificate_and_no_others() {
    if !installed("promtool") {
        return;
    }
    let trial = r#"
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'ringroad_site_requests_total{site="bad"}', values: 0+600x20}
      - {series: 'ringroad_site_responses_total{site="bad",class="5xx"}', values: 0+60x20}
      - {series: 'ringroad_site_requests_total{site="good"}', values: 0+600x20}
      - {series: 'ringroad_site_responses_total{site="good",class="5xx"}', values: 0+6x20}
      - {series: 'ringroad_certificate_expiry_timestamp_seconds{name="soon"}', values: 86400+0x20}
      - {series: 'ringroad_certificate_expiry_timestamp_seconds{name="late"}', values: 8640000+0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: RingroadSiteFailing
        exp_alerts:
          - exp_labels: {site: bad, severity: critical}
            exp_annotations: {summary: Over 5% of the responses of bad are 5xx}
      - eval_time: 15m
        alertname: RingroadCertificateEnding
        exp_alerts:
          - exp_labels: {name: soon, severity: warning}
            exp_annotations: {summary: The certificate for soon ends within 14 days}
"#;
    let setup = Setup::new().file("alerts.yaml", ALERTS).file("trial.yaml", trial);

    let said = Said::by(tool("promtool").current_dir(setup.folder()).args(["test", "rules", "trial.yaml"])).success();

    assert!(said.contains("SUCCESS"), "{said}");
}
