//! ringroad between programs that we did not write.

use std::fs;

use crate::kit::*;

fn before(peer: &Peer) -> Setup {
    Setup::new().file("remap.config", format!("map / http://{}/\n", peer.address))
}

#[test]
fn curl_downloads_resumes_and_uploads_through_the_proxy_to_nginx() {
    if !installed("nginx") || !installed("curl") {
        return;
    }
    let (film, text) = (noise(1, 9 * MIB), "compressible ".repeat(10_000));
    let site = Setup::new().file("film", &film).file("page.html", &text).file("start", &film[..3 * MIB + 5]);
    let nginx = Peer::nginx(
        site,
        "expires 1h; gzip on; gzip_proxied any; gzip_vary on; dav_methods PUT; client_max_body_size 0;",
    );
    let (proxy, path) = (before(&nginx).store_size("256M").start(), |name| nginx.setup().path(name));
    let curl = |arguments: &[&str], target| {
        let output =
            tool("curl").args(["-sSf", "--noproxy", "*"]).args(arguments).arg(proxy.url(target)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };

    curl(&["-C", "-", "-o", path("start").to_str().unwrap()], "/film");
    assert!(fs::read(path("start")).unwrap() == film && curl(&[], "/film") == film && proxy.get("/film").is_hit());
    for _ in 0..2 {
        assert!(curl(&["--compressed"], "/page.html") == text.as_bytes() && curl(&[], "/page.html") == text.as_bytes());
    }
    assert_eq!(
        proxy.send(get("/page.html").field("Accept-Encoding", "gzip")).field("Content-Encoding").unwrap(),
        "gzip"
    );
    curl(&["-T", path("film").to_str().unwrap()], "/page.html");
    assert!(curl(&[], "/page.html") == film);
}

#[test]
fn wrk_sees_no_error() {
    if !installed("nginx") || !installed("wrk") {
        return;
    }
    let nginx =
        Peer::nginx(Setup::new().file("hit", noise(1, 32 * KIB)).file("pass", "x"), "location /hit { expires 1h; }");
    let proxy = before(&nginx).start();

    for target in ["/hit", "/pass"] {
        let output =
            tool("wrk").args(["-t1", "-c50", "-d1s", "--timeout", "60s", &proxy.url(target)]).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            report.contains("requests in") && !report.contains("errors") && !report.contains("Non-2xx"),
            "{report}"
        );
    }
}
