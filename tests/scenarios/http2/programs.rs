//! Clients that we did not write, and the load harness.

use std::fs::File;
use std::process::Command;

use crate::kit::*;

/// Serves under its own address, so that no client needs to resolve a name.
fn by_address(origin: &Origin) -> (Setup, String) {
    let setup = Setup::new().tls();
    let url = format!("https://{}", setup.address);
    (setup.file("remap.config", format!("map {url}/ {}/\n", origin.url())), url)
}

#[track_caller]
fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[track_caller]
fn text(command: &mut Command) -> String {
    String::from_utf8_lossy(&output(command)).into()
}

#[test]
fn curl_downloads_and_uploads() {
    if !installed("curl") {
        return;
    }
    let film = noise(1, 5 * MIB);
    let served = resource("film", film.clone()).max_age(60);
    let origin = Origin::serve(move |seen| if seen.method() == "PUT" { reply(201) } else { served.clone() });
    let (setup, url) = by_address(&origin);
    let setup = setup.record("http.max_post_size", 5 * MIB).file("more", noise(2, 6 * MIB));
    let proxy = setup.file("film", &film).start();
    let curl = |path: &str| {
        let mut curl = tool("curl");
        curl.current_dir(proxy.setup().folder()).args(["-sS", "--noproxy", "*", "--http2", "--cacert", "ca.pem"]);
        curl.args(["--max-time", "60"]).arg(format!("{url}{path}"));
        curl
    };

    assert!(output(&mut curl("/film")) == film && output(&mut curl("/film")) == film);
    assert!(output(curl("/film").args(["-r", "3000000-3000099"])) == film[3_000_000..3_000_100]);
    let head = text(curl("/film").arg("-I"));
    assert!(
        head.starts_with("HTTP/2 200") && head.contains("content-length: 5242880") && head.contains("; hit"),
        "{head}"
    );
    assert_eq!(origin.requests(), 1);

    output(curl("/sized").args(["-f", "-T", "film"]));
    assert!(origin.last().body == film && origin.last().has("Content-Length"));
    output(curl("/piped").args(["-f", "-T", "-"]).stdin(File::open(proxy.setup().path("film")).unwrap()));
    assert!(origin.last().body == film && origin.last().has("Transfer-Encoding"));
    assert!(text(curl("/refused").args(["-T", "more"])).starts_with("413 "));
}

#[test]
fn nghttp_gets_many_bodies_through_small_windows_with_padding_and_continuations() {
    if !installed("nghttp") {
        return;
    }
    let origin = Origin::always(reply(200).max_age(60).body("0123456789".repeat(30_000)).chunked());
    let (setup, url) = by_address(&origin);
    let _proxy = setup.start();

    let options = ["--timeout=60", "-w14", "-W16", "-m4", "--padding=99", "--continuation"];
    let bodies = output(tool("nghttp").args(options).args([format!("{url}/a"), format!("{url}/b")]));

    assert_eq!(bodies.len(), 8 * 300_000);
    assert_eq!(bodies.iter().filter(|&&byte| byte == b'7').count(), 8 * 30_000);
    assert_eq!(origin.requests(), 2);
}

#[test]
fn h2load_sees_no_error() {
    if !installed("h2load") {
        return;
    }
    let origin = Origin::serve(|seen| match seen.target() {
        "/hit" => reply(200).max_age(60).body(noise(1, KIB)),
        _ => reply(200).control("no-store").body(noise(2, 3 * KIB)),
    });
    let (setup, url) = by_address(&origin);
    let _proxy = setup.start();

    let report = text(tool("h2load").args(["-n4000", "-c4", "-m16", "-N60", &format!("{url}/hit"), "/pass"]));

    assert!(
        report.contains("protocol: h2") && report.contains("4000 succeeded") && report.contains("4000 2xx"),
        "{report}"
    );
    assert!(report.contains(&format!("({}) data", 2000 * 4 * KIB)), "{report}");
}

#[test]
fn chromium_loads_a_page_with_its_parts() {
    if !installed("chromium") {
        return;
    }
    const SCRIPT: &str = "onload = () => {
        const loads = [...performance.getEntriesByType('navigation'), ...performance.getEntriesByType('resource')];
        const protocols = [...new Set(loads.map(load => load.nextHopProtocol))];
        const width = [...document.images].reduce((sum, image) => sum + image.naturalWidth, 0);
        document.body.textContent = `${protocols} ${width} ${getComputedStyle(document.body).color}`;
    };";
    let origin = Origin::serve(|seen| {
        let images: String = (0..30).map(|number| format!("<img src=/{number}.svg>")).collect();
        let (kind, body) = match seen.target() {
            "/" => {
                ("text/html", format!("<link rel=stylesheet href=/style><script src=/script></script><body>{images}"))
            }
            "/style" => ("text/css", "body { color: rgb(1, 2, 3) }".into()),
            "/script" => ("text/javascript", format!("/* {} */ {SCRIPT}", "padding ".repeat(50_000))),
            _ => ("image/svg+xml", "<svg xmlns='http://www.w3.org/2000/svg' width='7' height='7'/>".into()),
        };
        reply(200).max_age(60).field("Content-Type", kind).body(body)
    });
    let proxy = super::before(&origin).record("http.insert_forwarded", "connection=std").start();

    let mut chromium = chromium(proxy.setup());
    chromium.arg("--ignore-certificate-errors");
    chromium.arg(format!("--host-resolver-rules=MAP site.test {}, MAP * ~NOTFOUND", proxy.address));
    let page = text(chromium.args(["--dump-dom", "https://site.test/"]));

    assert!(page.contains("<body>h2 210 rgb(1, 2, 3)"), "{page}");
    assert!(origin.seen().iter().all(|seen| seen.field("Forwarded").unwrap() == "connection=https/2"));
}

#[test]
fn bench_verifies_bodies_over_tls_and_http_2_and_3() {
    let (setup, origin) = (Setup::new().quic(), own_address().to_string());
    let url = format!("https://{}/", setup.address);
    let rules = format!("map {url} http://{origin}/\nmap https://site.test/ http://{origin}/\n");
    let proxy = setup.file("remap.config", rules).start();
    let bench = |options: &str| {
        let mut bench = ringroad();
        bench.current_dir(proxy.setup().folder()).args(["bench", &url, "--origin", &origin, "--timeout", "60"]);
        bench.args(["-c2", "--keys", "9", "--sizes", "1K:4,300K:1", "--json"]).args(options.split(' '));
        // On a busy machine a short run can end before its first request.
        let mut outputs = ["300ms", "10s"].into_iter().map(move |time| {
            let mut timed = ringroad();
            timed
                .current_dir(bench.get_current_dir().unwrap())
                .args(bench.get_args())
                .args(["-d", time])
                .output()
                .unwrap()
        });
        let output = outputs.find(|output| !String::from_utf8_lossy(&output.stderr).contains("none was sent")).unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        (serde_json::from_slice::<serde_json::Value>(&output.stdout).expect(&said), said)
    };

    for options in [
        "--cacert ca.pem",
        "--http2 -m8 --cacert ca.pem -H Host:site.test",
        "--http2 -m4 --insecure -r500",
        "--http2 -m2 --insecure --ranges 50 --conditional 30 --pace 2M",
        "--http3 -m8 --cacert ca.pem -H Host:site.test --ranges 30 --conditional 30",
        "--http3 -m2 --insecure --pace 2M",
    ] {
        let (report, complaint) = bench(options);
        let errors: u64 = report["errors"].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum();
        assert_eq!((errors, &*complaint, &report["verified"]), (0, "", &true.into()), "{options}: {report}");
    }
    std::fs::write(proxy.setup().path("other.pem"), Authority::new("other").pem()).unwrap();
    assert!(bench("--http2 --cacert other.pem").1.contains("UnknownIssuer"));
}

#[test]
fn the_origin_is_told_the_protocol_in_the_words_of_traffic_server() {
    if !installed("traffic_server") || !installed("curl") {
        return;
    }
    let origin = Origin::always(reply(204));
    let setup = || {
        let setup = by_address(&origin).0.record("http.insert_request_via_str", 4);
        let folder = setup.folder().display().to_string();
        let setup = setup.record("ssl.server.cert.path", &folder).record("ssl.server.private_key.path", folder);
        setup.record("http.insert_forwarded", "proto|connection=compact|connection=std|connection=full")
    };
    let (theirs, ours) = (Peer::traffic_server(setup()), setup().start());

    for protocol in ["--http2", "--http1.1"] {
        let [expected, told] = [theirs.address, ours.address].map(|address| {
            output(tool("curl").args(["-sSfk", "--noproxy", "*", protocol, &format!("https://{address}/")]));
            let via = origin.last().field("Via").unwrap();
            let (received, stack) = (via.split(' ').next().unwrap(), via.rsplit('[').next().unwrap());
            format!("{received} {stack} {}", origin.last().field("Forwarded").unwrap())
        });
        assert_eq!(told, expected);
    }
}
