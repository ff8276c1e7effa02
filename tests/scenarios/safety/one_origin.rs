//! `run --origin`, which has no folder to say more in.

use super::*;

fn start(origin_url: &str) -> Proxy {
    let (setup, mut command) = (Setup::new(), ringroad());
    command.args(["run", "--origin", origin_url, "--listen", &setup.address.to_string()]).env("HOME", setup.folder());
    setup.start_with(command)
}

#[test]
fn the_origin_is_told_the_clients_site_by_the_proxy_alone_and_each_site_gets_its_own_page() {
    let origin = echoing("max-age=60", &["X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "Forwarded"]);
    let proxy = start(&origin.url());
    let claims =
        [("X-Forwarded-Host", "x"), ("X-Forwarded-Proto", "x"), ("X-Forwarded-Port", "1"), ("Forwarded", "host=x")];

    let forged = claims.iter().fold(get("/"), |request, (name, value)| request.field(name, value));

    assert_eq!(proxy.send(get("/").host("other.test:81")).body, "other.test:81 http - -");
    assert_eq!(proxy.send(forged).body, "site.test http - -");
    assert!((0..3).map(|_| proxy.get("/")).all(|reply| reply.is_hit() && reply.body == "site.test http - -"));
}

#[test]
fn the_origins_own_address_in_location_becomes_the_clients() {
    let origin = Origin::serve(|seen| reply(301).max_age(60).field("Location", seen.field("Wanted").unwrap()));
    let (proxy, own) = (start(&format!("{}/app", origin.url())), origin.address);
    let cases = [
        (format!("http://{own}/app/docs/?a#b"), "http://site.test/docs/?a#b".to_owned()),
        (format!("HTTPS://{own}/app"), "http://site.test/".into()),
        (format!("//{own}/app/x"), "http://site.test/x".into()),
        ("/app/login".into(), "/login".into()),
        ("/application".into(), "/application".into()),
        (format!("http://{own}0/app/"), format!("http://{own}0/app/")),
        ("https://other.test/app/".into(), "https://other.test/app/".into()),
    ];

    for (number, (sent, expected)) in cases.iter().enumerate() {
        for _ in ["miss", "from disk", "from RAM"] {
            let reply = proxy.send(get(&format!("/{number}")).field("Wanted", sent));
            assert_eq!(reply.field("Location").as_ref(), Some(expected));
        }
    }
}
