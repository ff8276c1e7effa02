//! What Traffic Server 10 has added to `header_rewrite.so`. The differential cases have the rest.

use std::os::unix::fs::PermissionsExt;

use super::{assert_field, with_plugin};
use crate::kit::*;

fn with_rules(origin: &Origin, rules: &str) -> Setup {
    with_plugin(origin, "header_rewrite.so rules").file("rules", rules)
}

#[test]
fn branches_groups_and_captures() {
    let rules = r#"
        cond %{SEND_RESPONSE_HDR_HOOK}
          if
            cond %{GROUP}
              cond %{CLIENT-URL:QUERY:kind} (a,b) [OR]
              cond %{CLIENT-HEADER:Kind} =A [NOCASE]
            cond %{GROUP:END}
            cond %{CLIENT-URL:PATH} (jpg,png) [EXT,NOT]
              set-header Branch first
          elif
            cond %{CLIENT-URL:PATH} /^item-(\d+)/
              if
                cond %{METHOD} =HEAD
                  set-header Branch head
                else
                  set-header Branch "item %{LAST-CAPTURE:1}"
              endif
          else
              set-header Branch last
          endif
          set-header After yes"#;
    let origin = Origin::always(reply(200));
    let proxy = with_rules(&origin, rules).start();

    for (request, branch) in [
        (get("/x?other=1&kind=b"), "first"),
        (get("/x").field("Kind", "a"), "first"),
        (get("/x.png?kind=b"), "last"),
        (get("/item-17.png?kind=a"), "item 17"),
        (request("HEAD", "/item-17"), "head"),
    ] {
        let reply = proxy.send(request);
        assert_field(&reply, "Branch", branch);
        assert_field(&reply, "After", "yes");
    }
}

#[test]
fn state_lasts_for_a_transaction_or_for_a_connection() {
    let rules = "
        cond %{CLIENT-HEADER:Mark} =1
          set-state-flag 2 true
          set-state-int8 1 200
          set-session-flag 0 true
        cond %{SEND_RESPONSE_HDR_HOOK}
          set-header State %{STATE-FLAG:2}/%{STATE-INT8:1}/%{STATE-INT8:0}/%{SESSION-FLAG:0}";
    let origin = Origin::always(reply(200).max_age(60));
    let proxy = with_rules(&origin, rules).start();
    let mut connection = proxy.connect();

    assert_field(&connection.send(get("/").field("Mark", 1)), "State", "TRUE/200/0/TRUE");
    assert_field(&connection.send(get("/")), "State", "FALSE/0/0/TRUE");
    assert_field(&proxy.get("/"), "State", "FALSE/0/0/FALSE");
}

#[test]
fn an_error_gets_its_body_from_another_url() {
    let rules = "cond %{READ_RESPONSE_HDR_HOOK}\ncond %{STATUS} =404\nset-body-from http://site.test/sorry";
    let origin = Origin::serve(|seen| match seen.target() {
        "/sorry" => reply(200).field("Content-Type", "text/x-own").body("so sorry"),
        _ => reply(404).body("the origin's own"),
    });
    let proxy = with_rules(&origin, rules).start();

    let reply = proxy.get("/missing");

    assert_eq!((reply.status, reply.body.text()), (404, "so sorry".into()));
}

#[test]
fn a_clients_text_stays_text_in_a_body() {
    let origin = Origin::always(reply(200));
    let proxy = with_rules(&origin, "set-status 403\nset-body \"no %{CLIENT-HEADER:Name}\"").start();

    assert_eq!(proxy.send(get("/").field("Name", "<b>")).body.text().trim(), "no &#60;b&#62;");
}

#[test]
fn a_rule_runs_another_plugin_for_some_requests() {
    let rules = "cond %{CLIENT-URL:PATH} /^private/\nrun-plugin url_sig.so keys\n\
                 cond %{CLIENT-URL:PATH} /^closed/\nrun-plugin rate_limit.so \"--limit=0 --error=503\"";
    let origin = Origin::always(reply(200));
    let proxy = with_rules(&origin, rules).file("keys", "key0 = word").start();

    assert_eq!(["/private", "/closed", "/open"].map(|path| proxy.get(path).status), [403, 503, 200]);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn the_query_is_sorted_and_thinned_out() {
    let origin = Origin::always(reply(200));
    let proxy = with_rules(&origin, "rm-destination QUERY \"x,y\"\nsort-destination QUERY").start();

    proxy.get("/?b=2&x=0&a=1&y");

    assert_eq!(origin.last().target(), "/?a=1&b=2");
}

#[test]
fn norm_decodes_a_value_but_starts_no_new_line() {
    let rules = "cond %{CLIENT-URL:QUERY} =\"a b\" [NORM,CASE]\nset-status 403\n\
                 cond %{IP} =127.0.0.1\nset-header Asked %{CLIENT-URL:QUERY [NORM]}";
    let origin = Origin::always(reply(200));
    let proxy = with_rules(&origin, rules).start();

    assert_eq!(["/?%61%20b", "/?%2561%0D%0AOwn:1"].map(|target| proxy.get(target).status), [403, 200]);
    assert_eq!(["Asked", "Own"].map(|name| origin.last().field(name)), [Some("%61  Own:1".into()), None]);
}

#[test]
fn a_condition_that_cannot_be_read_never_holds() {
    let rules = "cond %{NOW} >soon [NOT]\nset-header One yes\n\
                 cond METHOD =GET\nset-header Two yes\n\
                 cond %{ID:ANY} =1 [OR]\ncond %{METHOD} =GET\nset-header Three yes";
    let origin = Origin::always(reply(200));
    with_rules(&origin, rules).start().get("/");

    assert_eq!(["One", "Two", "Three"].map(|name| origin.last().field(name).is_some()), [false, false, true]);
}

#[test]
fn a_rule_at_the_close_still_shapes_the_log() {
    let rules = "cond %{SEND_RESPONSE_HDR_HOOK}\nset-header @End early\n\
                 cond %{TXN_CLOSE_HOOK}\nset-header @End %{STATUS}/%{TCP-INFO}\n\
                 cond %{TXN_CLOSE_HOOK}\ncond %{CLIENT-URL:PATH} =quiet\nset-http-cntl LOGGING off";
    let origin = Origin::always(reply(200).max_age(60));
    let proxy = with_rules(&origin, rules).logging("%<cqup> %<{@End}psh>").start();
    let mut connection = proxy.connect();

    ["/quiet", "/a", "/a"].into_iter().for_each(|path| drop(connection.send(get(path))));

    for line in lines_of(&proxy.setup().path("state/access.log"), 2) {
        assert_eq!(line.strip_prefix("a 200/").map(|tcp| tcp.split(';').count()), Some(4), "{line}");
    }
}

#[test]
fn a_file_in_hrw4u_goes_through_the_compiler_that_is_installed() {
    let origin = Origin::always(reply(200));
    let setup = with_plugin(&origin, "header_rewrite.so a.hrw4u").file("a.hrw4u", "REMAP { inbound.req.Own = 1; }");
    let folder = setup.folder().display().to_string();
    let setup = setup.record("bin_path", folder);
    let install = |script: &str| {
        setup.rewrite("traffic_hrw4u", format!("#!/bin/sh\n{script}"));
        std::fs::set_permissions(setup.path("traffic_hrw4u"), PermissionsExt::from_mode(0o755)).unwrap();
    };
    let refuses = |cause: &str| matches!(setup.run(&["check"]), (false, said) if said.contains(cause));

    assert!(refuses("needs Traffic Server's compiler"));
    install("echo no-op; echo 'line 1: a slip' >&2; exit 1");
    assert!(refuses("line 1: a slip"));
    install(r#"sed -E 's/.*req\.(\w+) = (\w+);.*/set-header \1 \2/' "$1""#);
    setup.start().get("/");

    assert_eq!(origin.last().field("Own"), Some("1".into()));
}

#[test]
fn blocks_that_are_not_closed_are_errors() {
    let origin = Origin::always(reply(200));
    for (rules, cause) in [
        ("if\ncond %{TRUE}\nno-op", "rules:1: header_rewrite.so: an `if` in this rule has no `endif`"),
        ("no-op\nendif", "rules:2: header_rewrite.so: no `if` is open"),
        ("cond %{GROUP}\ncond %{TRUE}\nno-op", "rules:3: header_rewrite.so: a group has no %{GROUP:END}"),
        ("cond %{TRUE}\nno-op\nelse\nno-op\nelse", "rules:5: header_rewrite.so: no branch can follow `else`"),
    ] {
        let (works, said) = with_rules(&origin, rules).run(&["check"]);
        assert!(!works && said.contains(cause), "{said}");
    }
}

#[test]
fn certificates_are_spelled_as_by_openssl_and_cannot_be_claimed_without_one() {
    let client = AUTHORITY.issue_with("a.test b.test 10.0.0.1", rcgen::KeyPair::generate().unwrap(), |params| {
        params.distinguished_name.push(rcgen::DnType::OrganizationName, "Évil, CN = \"admin\"");
        params.serial_number = Some(0x80ff.into());
    });
    let parts = ["SUBJECT", "ISSUER", "SERIAL", "NOT_BEFORE", "NOT_AFTER", "PEM", "VERSION", "SAN:DNS", "SAN:IP"];
    let rules = parts.map(|it| format!("set-header {} %{{INBOUND:CLIENT-CERT:{it}}}\n", it.replace(':', "-"))).concat();
    let origin = Origin::always(reply(200));
    let setup = with_rules(&origin, &(rules + "set-header Own %{INBOUND:SERVER-CERT:SUBJECT}")).tls();
    let setup = setup.record("ssl.client.certification_level", 1).record("ssl.CA.cert.filename", "ca.pem");
    let proxy = setup.file("client.pem", &client.certificate).start();
    let printed = |option: &str| {
        let mut openssl = std::process::Command::new("openssl");
        openssl.args(["x509", "-noout", "-nameopt", "oneline", option, "-in"]).arg(proxy.setup().path("client.pem"));
        Said::by(&mut openssl).success().split_once('=').unwrap().1.trim().to_owned()
    };

    TlsClient::showing(&client).connect(proxy.address, "site.test").send(get("/"));
    let shown = origin.last();
    proxy.connect_securely().send(get("/").field("Subject", "CN = admin"));

    for (part, option) in parts.iter().zip(["-subject", "-issuer", "-serial", "-startdate", "-enddate"]) {
        assert_eq!(shown.field(part), Some(printed(option)));
    }
    assert_eq!(shown.field("PEM"), Some(client.certificate.replace('\n', " ").trim().into()));
    let rest = ["VERSION", "SAN-DNS", "SAN-IP", "Own"].map(|name| shown.field(name).unwrap());
    assert_eq!(rest, ["2", "a.test;b.test", "10.0.0.1", "CN = site.test"]);
    assert_eq!(origin.last().field("Subject"), None);
}
