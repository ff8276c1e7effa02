//! OpenTelemetry: the spans as its own decoder reads them, `traceparent`, and collectors that fail.

use std::io::Write;
use std::process::Stdio;
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::kit::*;

const TRACE: &str = "0123456789abcdef0123456789abcdef";
const CALLER: &str = "00000000000000c1";
const SERVER: &str = "SPAN_KIND_SERVER";
const CLIENT: &str = "SPAN_KIND_CLIENT";
const FAILED: &str = "STATUS_CODE_ERROR";

struct Collector {
    origin: Origin,
    spans: Vec<Value>,
    decoded_batches: usize,
}

impl Collector {
    fn new() -> Option<Self> {
        Self::on(Origin::always(reply(200)))
    }

    fn on(origin: Origin) -> Option<Self> {
        python("otlp.py", "opentelemetry.proto").map(|_| Self { origin, spans: Vec::new(), decoded_batches: 0 })
    }

    /// Traces every request.
    fn watching(&self, setup: Setup) -> Setup {
        setup
            .record("otel.endpoint", self.origin.url())
            .record("otel.sample_rate", "1.0")
            .record("otel.interval_ms", 10)
    }

    /// Waits until `count` spans have come for which `key` has `value`, and gives them in the order of their starts.
    #[track_caller]
    fn all(&mut self, count: usize, key: &str, value: &str) -> Vec<Value> {
        let matching = |spans: &[Value]| Vec::from_iter(spans.iter().filter(|it| it[key] == value).cloned());
        eventually(&format!("{count} spans had {key} {value}"), || {
            for batch in &self.origin.seen()[self.decoded_batches..] {
                self.spans.extend(decode(&batch.body));
                self.decoded_batches += 1;
            }
            matching(&self.spans).len() >= count
        });
        let mut found = matching(&self.spans);
        assert_eq!(found.len(), count, "{found:#?}");
        found.sort_by_key(|span| span["start"].as_u64());
        found
    }

    #[track_caller]
    fn one(&mut self, key: &str, value: &str) -> Value {
        self.all(1, key, value).remove(0)
    }
}

fn decode(batch: &[u8]) -> Vec<Value> {
    let mut command = python("otlp.py", "sys").unwrap();
    let mut decoder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    decoder.stdin.take().unwrap().write_all(batch).unwrap();
    serde_json::from_slice(&decoder.wait_with_output().unwrap().stdout).expect("the decoder takes the batch")
}

#[track_caller]
fn assert_has(span: &Value, expected: Value) {
    let found = expected.as_object().unwrap().keys().map(|key| (key.clone(), span[key].clone()));
    assert_eq!(Value::Object(found.collect()), expected);
}

fn text<'a>(span: &'a Value, key: &str) -> &'a str {
    span[key].as_str().unwrap()
}

fn traced(target: &str, flags: &str) -> Request {
    get(target).field("TraceParent", format!("00-{TRACE}-{CALLER}-{flags}"))
}

fn unix_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

#[test]
fn a_miss_has_spans_for_the_request_the_lookup_and_the_attempt_and_a_hit_has_two() {
    let Some(mut collector) = Collector::new() else { return };
    let origin = Origin::always(reply(200).max_age(60).body("page"));
    let proxy = collector.watching(Proxy::before(&origin)).record("otel.service_name", "edge").start();
    let before = unix_nanos();

    proxy.send(get("/page?token=secret").host("site.test:81").field("User-Agent", "tester"));

    let (request, lookup) = (collector.one("kind", SERVER), collector.one("name", "cache lookup"));
    let attempt = collector.one("kind", CLIENT);
    assert_has(
        &request,
        json!({"name": "GET", "parent": "", "flags": 0x101, "status": "STATUS_CODE_UNSET", "service.name": "edge",
            "scope": "ringroad", "url.scheme": "http", "url.path": "/page", "server.address": "site.test",
            "server.port": 81, "http.response.status_code": 200, "http.response.body.size": 4,
            "network.protocol.version": "1.1", "user_agent.original": "tester", "ringroad.cache.result": "TCP_MISS"}),
    );
    assert_has(&lookup, json!({"trace": request["trace"], "parent": request["id"], "kind": "SPAN_KIND_INTERNAL"}));
    assert_has(
        &attempt,
        json!({"trace": request["trace"], "parent": request["id"], "url.full": format!("{}/page", origin.url()),
            "network.peer.port": origin.address.port(), "ringroad.upstream.is_parent": false,
            "http.response.status_code": 200, "http.request.resend_count": null}),
    );
    let sent = format!("00-{}-{}-01", text(&request, "trace"), text(&attempt, "id"));
    assert_eq!(origin.last().field("traceparent"), Some(sent));
    let events = &attempt["events"];
    let moments = [&request["start"], &lookup["start"], &lookup["end"], &attempt["start"], &events["connected"]];
    let moments = moments.into_iter().chain([&events["response head"], &attempt["end"]]).map(|it| it.as_u64().unwrap());
    assert!([before - 1_000_000_000].into_iter().chain(moments).chain([unix_nanos()]).is_sorted());
    let batch = collector.origin.last();
    assert_eq!((batch.target(), batch.field("content-type").unwrap()), ("/v1/traces", "application/x-protobuf".into()));
    assert!(!json!(collector.spans).to_string().contains("secret"));

    proxy.send(traced("/page?token=secret", "01").host("site.test:81"));
    assert!(collector.all(2, "trace", TRACE).iter().all(|span| span["kind"] != CLIENT));
}

#[test]
fn a_trusted_client_decides_and_a_stranger_does_not() {
    let Some(mut collector) = Collector::new() else { return };
    let origin = Origin::always(reply(200));
    let rules = format!(
        "map /all {0}/ @plugin=conf_remap.so @pparam=proxy.config.otel.sample_rate=1.0\nmap / {0}/\n",
        origin.url()
    );
    let setup = collector.watching(Setup::new().cores(1)).file("remap.config", rules).record("otel.sample_rate", "0.0");
    let proxy = setup.record("otel.trusted_clients", "127.0.0.7").start();
    let passed_on = |client: &str, request: Request| {
        Connection::from(client, proxy.address).send(request.field("tracestate", "a=1").field("tracestate", "b=2"));
        let (seen, parent) = (origin.last(), origin.last().field("traceparent").unwrap());
        assert!(parent.contains(TRACE) && !parent.contains(CALLER) && seen.has("tracestate"), "{parent}");
        parent[53..].to_owned()
    };

    assert_eq!(passed_on("127.0.0.7", traced("/all-declined", "00")), "00");
    assert_eq!(passed_on("127.0.0.8", traced("/demanded", "01")), "00");
    assert_eq!(passed_on("127.0.0.8", traced("/all", "00")), "01");
    assert_eq!(passed_on("127.0.0.7", traced("/asked", "ff")), "03");

    let asked = collector.one("url.path", "/asked");
    assert_has(&asked, json!({"trace": TRACE, "parent": CALLER, "flags": 0x303, "state": "a=1,b=2"}));
    assert_eq!(collector.all(2, "kind", SERVER)[0]["url.path"], "/all");
}

#[test]
fn an_invalid_or_repeated_traceparent_begins_a_new_trace_and_odd_text_stays_valid() {
    let Some(mut collector) = Collector::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = collector.watching(Proxy::before(&origin)).start();
    let upper_case = get("/").field("traceparent", format!("00-{}-{CALLER}-01", TRACE.to_uppercase()));

    for request in [upper_case, traced("/", "01").field("traceparent", format!("00-{TRACE}-{CALLER}-01"))] {
        proxy.send(request.field("tracestate", "a=1"));
        let (seen, parent) = (origin.last(), origin.last().field("traceparent").unwrap());
        assert!(parent.len() == 55 && !parent.to_lowercase().contains(TRACE) && !seen.has("tracestate"));
    }
    let odd =
        [&b"BREW / HTTP/1.1\r\nHost: a\r\nUser-Agent: \xff"[..], "é".repeat(600).as_bytes(), b"\r\n\r\n"].concat();
    proxy.connect().write(odd).any_head();
    proxy.connect().write("nonsense\r\n\r\n").any_head();

    let requests = collector.all(4, "kind", SERVER);
    assert!(requests.iter().all(|span| span["parent"] == "" && span["state"] == ""));
    assert_has(
        &requests[2],
        json!({"name": "HTTP", "http.request.method": "_OTHER", "http.request.method_original": "BREW"}),
    );
    assert_eq!(requests[2]["user_agent.original"], format!("\u{fffd}{}", "é".repeat(254)));
    assert_eq!(requests[3]["http.response.status_code"], 400);
}

#[test]
fn a_request_that_follows_another_has_a_span_for_its_wait() {
    let Some(mut collector) = Collector::new() else { return };
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(60).body("page").held_at(&gate));
    let proxy = collector.watching(Proxy::before(&origin)).start();
    let mut first = proxy.begin(get("/"));
    gate.await_arrivals(1);
    let mut second = proxy.begin(traced("/", "01"));
    eventually("it waited", || proxy.metric("ringroad.cache.collapsed_requests") == 1);
    let opened = unix_nanos();

    gate.open();

    assert!(first.reply().body == "page" && second.reply().body == "page");
    let wait = collector.one("name", "cache wait");
    assert_has(&wait, json!({"trace": TRACE, "ringroad.cache.wait": "answered"}));
    assert!((wait["start"].as_u64()..wait["end"].as_u64()).contains(&Some(opened)));
    assert_ne!(collector.one("kind", CLIENT)["trace"], TRACE);
}

#[test]
fn each_attempt_has_a_span_and_the_trace_goes_on_through_a_parent() {
    let Some(mut collector) = Collector::new() else { return };
    let origin = Origin::always(reply(503));
    let parent = Setup::new().file("remap.config", format!("map http://far.test/ {}/\n", origin.url()));
    let parent =
        collector.watching(parent).record("otel.service_name", "parent").record("otel.sample_rate", "0.0").start();
    let parents = format!("dest_domain=. parent=\"{};{}\" round_robin=false\n", own_address(), parent.address);
    let edge = Setup::new().file("remap.config", "map / http://far.test/\n").file("parent.config", parents);
    let edge = collector.watching(edge).record("http.parent_proxy.self_detect", 0).start();

    assert_eq!(edge.get("/").status, 503);

    let (attempts, requests) = (collector.all(3, "kind", CLIENT), collector.all(2, "kind", SERVER));
    assert_has(
        &attempts[0],
        json!({"status": FAILED, "error.type": "connect", "message": "the connection to the origin failed",
            "ringroad.upstream.is_parent": true, "parent": requests[0]["id"]}),
    );
    assert_has(&attempts[1], json!({"error.type": "503", "http.request.resend_count": 1, "parent": requests[0]["id"]}));
    assert_has(&requests[1], json!({"service.name": "parent", "parent": attempts[1]["id"], "status": FAILED}));
    assert_has(&attempts[2], json!({"trace": requests[0]["trace"], "parent": requests[1]["id"]}));
}

#[test]
fn a_refused_stream_and_a_body_that_breaks_off_are_failures() {
    let Some(mut collector) = Collector::new() else { return };
    let origin = FrameOrigin::clear();
    let setup = Setup::new().file("remap.config", format!("map / http://{}/\n", origin.address));
    let proxy = collector.watching(setup).record("http2.prior_knowledge_out", 1).start();
    let (mut client, mut server) = (proxy.begin(get("/")), origin.accept());

    server.request_for("/");
    server.reset_with(1, h2::REFUSED_STREAM);
    server.until(|it| it.streams.get(&3).is_some_and(|it| it.has_ended));
    server.begin_answer(3, "200", &[]);
    client.head();
    server.reset_with(3, h2::INTERNAL_ERROR);

    let attempts = collector.all(2, "kind", CLIENT);
    assert_has(&attempts[0], json!({"error.type": "refused", "network.protocol.version": "2"}));
    assert_has(&attempts[1], json!({"error.type": "closed", "http.response.status_code": 200}));
    assert!(server.streams[&3].field("traceparent").unwrap().contains(text(&attempts[1], "id")));
    assert_has(&collector.one("kind", SERVER), json!({"status": FAILED, "error.type": "cut"}));
}

#[test]
fn a_refresh_belongs_to_the_trace_that_caused_it_and_hooks_do_not_make_the_header_a_variant() {
    let Some(mut collector) = Collector::new() else { return };
    let stale = reply(200).control("max-age=60, stale-while-revalidate=600").field("Age", 100);
    let origin = Origin::script([stale, reply(200).max_age(60)]);
    let rule = format!("map / {}/ @plugin=header_rewrite.so @pparam=rules\n", origin.url());
    let copy = "cond %{SEND_REQUEST_HDR_HOOK}\nset-header X-Copy %{HEADER:traceparent}\n";
    let proxy = collector.watching(Setup::new()).file("remap.config", rule).file("rules", copy).start();
    proxy.get("/");

    assert!(proxy.send(traced("/", "01")).is_hit());

    let (refresh, attempts) = (collector.one("name", "background fetch"), collector.all(2, "kind", CLIENT));
    assert_has(&refresh, json!({"trace": TRACE, "parent": collector.one("parent", CALLER)["id"]}));
    assert_eq!(attempts[1]["parent"], refresh["id"]);
    assert_eq!(origin.last().field("x-copy"), origin.last().field("traceparent"));
    assert!(proxy.get("/").is_hit() && origin.requests() == 2);
}

#[test]
fn a_reload_switches_tracing_on_moves_it_and_switches_it_off() {
    let Some((mut first, mut second)) = Collector::new().zip(Collector::new()) else { return };
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).record("otel.interval_ms", 10).start();
    let send_to = |url: &str| {
        proxy.setup().append("records.config", &format!("CONFIG proxy.config.otel.endpoint STRING {url}"));
        proxy.reload();
    };
    let is_passed_unchanged = |target| {
        proxy.send(traced(target, "01"));
        origin.last().field("traceparent").unwrap().contains(CALLER)
    };

    assert!(is_passed_unchanged("/before"));
    send_to(&first.origin.url());
    assert!(!is_passed_unchanged("/first"));
    first.all(3, "trace", TRACE);
    send_to("NULL");
    assert!(is_passed_unchanged("/between"));
    send_to(&format!("{}/own/path", second.origin.url()));
    proxy.send(traced("/second", "01"));

    assert_eq!(second.one("kind", SERVER)["url.path"], "/second");
    assert_eq!(second.origin.last().target(), "/own/path");
    assert_eq!(first.one("kind", SERVER)["url.path"], "/first");
}

#[test]
fn what_is_queued_is_sent_at_a_stop_over_tls_and_with_the_credentials() {
    let secured = Origin::always(reply(200)).secured(AUTHORITY.issue("127.0.0.1").server(&[]));
    let Some(mut collector) = Collector::on(secured) else { return };
    let origin = Origin::always(reply(200));
    let setup = (collector.watching(Proxy::before(&origin)).record("otel.interval_ms", 600_000))
        .record("otel.endpoint", format!("https://{}", collector.origin.address))
        .file("keys", "\u{feff}# for the collector\r\n\r\nAuthorization: Bearer abc\r\n")
        .record("otel.headers.filename", "keys")
        .file("own.pem", Authority::new("another").pem())
        .record("otel.CA.cert.filename", "own.pem");

    let proxy = setup.start();
    proxy.get("/distrusted");
    let setup = proxy.stop();
    assert_eq!(collector.origin.requests(), 0);
    let proxy = setup.file("own.pem", AUTHORITY.pem()).start();
    proxy.get("/trusted");
    proxy.stop();

    assert_eq!(collector.one("kind", SERVER)["url.path"], "/trusted");
    assert_eq!(collector.origin.last().field("authorization").as_deref(), Some("Bearer abc"));
}

#[test]
fn a_busy_collector_gets_its_batch_again_and_one_that_objects_does_not() {
    // A `Status` with a message, and a partial success that rejects one span.
    let (objection, partial) = (b"\x12\x09bad\nspans".to_vec(), b"\x0a\x09\x08\x01\x12\x05large".to_vec());
    let busy = |status, after: String| reply(status).field("Retry-After", after);
    let scripts = [
        busy(503, "0".into()),
        busy(429, date_in(-5)),
        reply(200),
        reply(400).body(objection),
        reply(200).body(partial),
    ];
    let collector = Origin::script(scripts);
    let setup = Setup::new().record("otel.endpoint", collector.url()).record("otel.interval_ms", 10);
    let proxy = setup.record("otel.sample_rate", "1.0").start();
    let counts = || ["exported", "failed"].map(|name| proxy.metric(&format!("ringroad.otel.spans_{name}")));

    for expected in [[1, 0], [1, 1], [1, 2]] {
        assert_eq!(proxy.get("/unmapped").status, 404);
        eventually("the span was counted", || counts() == expected);
    }

    let batches = collector.seen();
    assert!(batches.len() == 5 && batches[0].body == batches[2].body && batches[3].body != batches[4].body);
    eventually("it says why", || proxy.log().contains("has rejected 1 of 1 spans: large"));
}

#[test]
fn a_collector_that_hangs_costs_spans_and_no_request() {
    let gate = Gate::new();
    let (collector, origin) = (Origin::always(reply(200).held_at(&gate)), Origin::always(reply(200).max_age(60)));
    let setup = Proxy::before(&origin).record("otel.endpoint", collector.url()).record("otel.sample_rate", "1.0");
    let proxy = setup.start();
    let count = |name: &str| proxy.metric(&format!("ringroad.otel.spans_{name}"));
    let mut client = proxy.connect();

    assert!((0..5000).all(|_| client.send(get("/")).status == 200));
    assert!(count("dropped") > 0);
    gate.open();

    eventually("every span was counted", || count("exported") + count("dropped") + count("failed") == 10_001);
    assert!(count("exported") >= 8192);
}

#[test]
fn check_names_a_faulty_setting_and_keeps_secrets_to_itself() {
    let setup = Setup::new().record("otel.endpoint", "http://127.0.0.1:9").record("otel.headers.filename", "keys");
    let setup =
        setup.file("keys", "Good: 1\napi-key=hunter2\n").file("ca", "none").record("otel.CA.cert.filename", "ca");

    let (is_fine, said) = setup.run(&["check"]);

    assert!(!is_fine && said.contains("keys:2: expected `Name: value`") && !said.contains("hunter2"), "{said}");
    assert!(said.contains("ca holds no certificate in PEM"), "{said}");
    let (_, said) = Setup::new().record("otel.endpoint", "collector:4317").run(&["check"]);
    assert!(said.contains("an http or https URL"), "{said}");
}
