//! The admin listener.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::kit::{Folder, eventually};
use crate::*;

fn start() -> (Telemetry, Admin) {
    let (telemetry, _) = Folder::new().start();
    let admin = Admin::on(TcpListener::bind("127.0.0.1:0").unwrap(), &telemetry).unwrap();
    (telemetry, admin)
}

/// Empty if the connection is reset.
fn ask(admin: &Admin, line: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(admin.address()).unwrap(), String::new());
    let _ = stream
        .write_all(format!("{line} HTTP/1.1\r\n\r\n").as_bytes())
        .and_then(|()| stream.read_to_string(&mut answer));
    answer
}

fn status(admin: &Admin, line: &str) -> Option<u16> {
    ask(admin, line).get(9..12)?.parse().ok()
}

#[test]
fn it_is_off_unless_given_a_port_and_then_on_loopback() {
    let (telemetry, admin) = start();
    assert!(Admin::start(&Folder::new().config().records, &telemetry).unwrap().is_none());

    let taken = Folder::new().records(&[&format!("admin.http.port INT {}", admin.address().port())]).config().records;
    let error = Admin::start(&taken, &telemetry).err().unwrap().to_string();
    assert!(error.starts_with(&format!("the admin listener cannot use {}: ", admin.address())), "{error}");
}

#[test]
fn it_serves_metrics_and_changes_nothing() {
    let (_telemetry, admin) = start();

    assert!(ask(&admin, "GET /metrics?x=1").contains("\nringroad_requests_total{method=\"GET\"} 0\n"));
    assert!(ask(&admin, "GET /_stats").contains("\r\n\r\n{ \"global\": {\n"));
    assert!(ask(&admin, "HEAD /metrics").ends_with("\r\n\r\n"));
    let lines = ["POST /metrics", "GET /other", "not HTTP at all"];
    assert_eq!(lines.map(|line| status(&admin, line)), [Some(405), Some(404), Some(400)]);
    // The refusal may be lost to a reset, since the rest of the request is not read.
    assert!(matches!(status(&admin, &format!("GET /{}", "a".repeat(100_000))), None | Some(414 | 431)));
}

#[test]
fn health_follows_the_cores_and_readiness_the_engine_too() {
    let (telemetry, admin) = start();
    let statuses = || ["GET /health", "GET /ready", "GET /metrics"].map(|line| status(&admin, line).unwrap());

    assert_eq!(statuses(), [200, 503, 200]);
    telemetry.set_ready(true);
    assert_eq!(statuses(), [200, 200, 200]);
    telemetry.collect_with(|| None);
    assert_eq!(statuses(), [503, 503, 503]);
}

#[test]
fn idle_clients_give_way_to_newer_ones() {
    let (_telemetry, admin) = start();

    let mut idle: Vec<_> = (0..40).map(|_| TcpStream::connect(admin.address()).unwrap()).collect();

    eventually(|| status(&admin, "GET /health") == Some(200));
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn the_page_is_self_contained_and_gets_the_latest_reloads_as_data() {
    let (telemetry, admin) = start();
    for number in 0..60 {
        telemetry.note_reload(Reload {
            unix_seconds: number,
            is_applied: number < 59,
            detail: "<b>\"bold\"</b>".into(),
        });
    }

    let reloads: serde_json::Value =
        serde_json::from_str(ask(&admin, "GET /reloads").split_once("\r\n\r\n").unwrap().1).unwrap();

    assert_eq!(reloads.as_array().unwrap().len(), 50);
    assert_eq!(reloads[0], serde_json::json!({"time": 59, "applied": false, "detail": "<b>\"bold\"</b>"}));
    assert!(ask(&admin, "GET /metrics").contains("\nringroad_reloads_total{result=\"applied\"} 59\n"));
    let page = ask(&admin, "GET /");
    assert!(page.contains("<title>ringroad</title>") && page.contains("default-src 'none'"));
    assert!(!["://", "src=", "innerHTML"].iter().any(|word| page.contains(word)));
}

struct Prometheus(Child);

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn a_real_prometheus_scrapes_it() {
    let ((telemetry, admin), folder) = (start(), Folder::new());
    (0..3).for_each(|_| telemetry.note_reload(Reload { unix_seconds: 0, is_applied: true, detail: String::new() }));
    let job = format!("{{job_name: r, scrape_interval: 1s, static_configs: [{{targets: ['{}']}}]}}", admin.address());
    std::fs::write(folder.path("prometheus.yml"), format!("scrape_configs: [{job}]")).unwrap();
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]);
    let said = std::fs::File::create(folder.path("said")).unwrap();
    let Ok(_running) = command.current_dir(folder.path("")).stdout(Stdio::null()).stderr(said).spawn().map(Prometheus)
    else {
        return assert!(std::env::var_os("CI").is_none(), "prometheus is not installed");
    };
    let query = || {
        let said = folder.read("said");
        let (_, rest) = said.split_once("msg=\"Listening on\" address=")?;
        let (mut stream, mut answer) =
            (TcpStream::connect(rest.split_once(char::is_whitespace)?.0).ok()?, String::new());
        stream.write_all(b"GET /api/v1/query?query=sum(ringroad_reloads_total) HTTP/1.0\r\n\r\n").ok()?;
        stream.read_to_string(&mut answer).ok().map(|_| answer)
    };

    eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        query().is_some_and(|answer| answer.contains(",\"3\"]"))
    });
}
