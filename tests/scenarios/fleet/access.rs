//! Credentials, TLS, and settings that are wrong.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::*;

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let claims = json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": claims});
    let text = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims]
        .map(|it| URL_SAFE_NO_PAD.encode(it.to_string()))
        .join(".");
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(text.as_bytes()).unwrap()))
}

/// The settings of a server that an operator runs, and the `.creds` file of a user.
fn operator_and_user() -> (String, String) {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "mem_storage": -1});
    let accounts = [(&system, json!({})), (&account, limits)].map(|(key, limits)| {
        format!("{}: {}", key.public_key(), jwt(&operator, key, json!({"type": "account", "limits": limits})))
    });
    let settings = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}\n}}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        accounts.join("\n"),
    );
    let token = jwt(&account, &user, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
    let parts = [("NATS USER JWT", token), ("USER NKEY SEED", user.seed().unwrap())];
    (
        settings,
        parts
            .map(|(kind, text)| format!("-----BEGIN {kind}-----\r\n{text}\r\n------END {kind}------\r\n"))
            .join("\r\n"),
    )
}

#[test]
fn each_kind_of_credentials_is_taken_and_a_changed_file_needs_no_reload() {
    let user = KeyPair::new_user();
    let allowed =
        r#"publish: ["ringroad.>", "$JS.API.>", "$JS.FC.>", "_INBOX.>"], subscribe: ["ringroad.>", "_INBOX.>"]"#;
    let kinds = [
        (
            format!("authorization {{ users: [{{ user: node, password: \"p:w\", permissions: {{ {allowed} }} }}] }}"),
            "node:p:w\n".into(),
        ),
        ("authorization { token: word }".into(), "\u{feff}word\r\n".into()),
        (format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key()), user.seed().unwrap()),
        operator_and_user(),
    ];
    let Some(mut nats) = Nats::prepare() else { return };
    nats.run(&kinds[0].0);
    let setup = Site::new().node(nats.address, "node").quick_to_give_up();
    let node = setup.record("fleet.credentials_file", "login").file("login", "node:mistaken").start();
    eventually("the log said why", || node.log().contains("authorization violation"));
    assert_eq!(node.purge_page("page").status, 503);

    for (settings, credentials) in kinds {
        nats.run(&settings);
        node.setup().rewrite("login", credentials);

        eventually("a purge spread", || node.try_ctl("cache purge --tag x --wait 1s").out.contains("applied  node"));
    }

    assert!(!node.log().contains("mistaken"));
}

#[test]
fn tls_checks_the_server_shows_the_nodes_certificate_and_never_falls_back() {
    let Some(mut nats) = Nats::start() else { return };
    let (site, server) = (Site::new(), AUTHORITY.issue(&nats.address.ip().to_string()));
    let with_authority = |name, authority: String| {
        let setup = site.node(nats.address, name).quick_to_give_up().file("ca.pem", authority);
        let setup = setup.file("node.pem", AUTHORITY.issue("node.test").combined());
        setup.record("fleet.tls.ca_file", "ca.pem").record("fleet.tls.cert_file", "node.pem").start()
    };
    let [trusting, wary] =
        [with_authority("trusting", AUTHORITY.pem()), with_authority("wary", Authority::new("other").pem())];
    assert_eq!(trusting.purge_page("in-the-clear").status, 503);

    let files = [("cert", server.certificate), ("key", server.key), ("ca", AUTHORITY.pem())];
    let files = files.map(|(name, text)| format!("{name}_file: {:?}", nats.file(name, &text)));
    nats.run(&format!("tls {{ {}, verify: true, timeout: 30 }}", files.join(", ")));

    eventually("a purge spread", || trusting.purge_page("page").status == 200);
    eventually("the log said why", || wary.log().contains("invalid peer certificate"));
    assert_eq!(wary.purge_page("page").status, 503);
}

#[test]
fn check_says_what_is_wrong_with_a_fleets_settings() {
    let origin = Origin::always(reply(200));
    let sound = || Proxy::before(&origin).in_fleet(own_address(), "node");
    assert!(sound().record("fleet.servers", "tls://a.test, b.test:4223,nats://[::1]").run(&["check"]).0);

    for (setup, cause) in [
        (sound().record("fleet.secret_file", "NULL"), "openssl rand"),
        (sound().file("fleet.secret", "short"), "16 characters"),
        (sound().record("fleet.servers", "nats://user:word@a.test"), "credentials belong in"),
        (sound().record("fleet.servers", "http://a.test"), "is not nats://HOST:PORT"),
        (sound().record("fleet.stream", "a.b"), "fleet.stream"),
        (sound().record("fleet.node_name", "a.*"), "fleet.node_name"),
        (sound().record("fleet.credentials_file", "absent"), "cannot read"),
        (sound().record("fleet.tls.key_file", "fleet.secret"), "it needs proxy.config.fleet.tls.cert_file"),
        (sound().record("fleet.timeout", "1h"), "from 1 to 30 s"),
    ] {
        let (works, said) = setup.run(&["check"]);
        assert!(!works && said.contains(cause) && said.contains("records.config:"), "{cause}: {said}");
    }
}
