//! Connections that share a core, while all that they send and receive comes in pieces.

use std::net::SocketAddr;
use std::thread;

use crate::kit::*;

const CLIENTS: u64 = 9;
const REQUESTS: u64 = 24;

/// Each is its client's own, and takes a few pieces.
struct Errand {
    target: String,
    note: String,
    upload: Option<Vec<u8>>,
}

impl Errand {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let note = (0..random.usize(1..7000)).map(|_| random.alphanumeric()).collect();
        let upload = (random.u8(..3) == 0).then(|| noise(seed, random.usize(1..30_000)));
        Self { target: format!("/{}", if upload.is_some() { seed + 1000 } else { random.u64(..40) }), note, upload }
    }

    fn method(&self) -> &'static str {
        if self.upload.is_some() { "PUT" } else { "GET" }
    }

    fn answer(&self) -> Vec<u8> {
        self.upload.as_ref().map_or_else(|| content_of(&self.target), |it| [self.note.as_bytes(), it].concat())
    }
}

fn content_of(target: &str) -> Vec<u8> {
    let number = target[1..].parse().unwrap();
    noise(number, number as usize * 997)
}

fn answer(seen: &Seen) -> Script {
    let script = match seen.method() {
        "PUT" => reply(200).body([seen.field("Note").unwrap().as_bytes(), &seen.body].concat()),
        _ => reply(200).max_age(600).body(content_of(seen.target())),
    };
    let script = script.field("Filler", "x".repeat(1 + seen.number * 613 % 7000));
    if seen.number.is_multiple_of(2) { script.chunked() } else { script }
}

fn run_over_http1(mut connection: Connection, errands: impl Iterator<Item = Errand>) {
    for errand in errands {
        let request = request(errand.method(), &errand.target).field("Note", &errand.note);
        let reply = connection.send(errand.upload.clone().into_iter().fold(request, Request::body));
        assert!(reply.whole && reply.body == errand.answer(), "{}: {reply:?}", errand.target);
    }
}

fn run_over_http2(address: SocketAddr, errands: impl Iterator<Item = Errand>) {
    let mut frames = Frames::to(address);
    for errand in errands {
        let stream = frames.begin(errand.method(), &errand.target, &[("note", &errand.note)]);
        frames.upload(stream, errand.upload.as_deref().unwrap_or_default());
        frames.end(stream);
        assert!(frames.finish(stream).is_whole(200, errand.answer()), "{}", errand.target);
    }
}

#[test]
fn every_client_gets_its_own_bytes_in_every_protocol() {
    let origins = [Origin::serve(answer), Origin::serve(answer).secured(AUTHORITY.issue("origin.test").server(&[]))];
    let far = origins.each_ref().map(|origin| Chopper::before(origin.address));
    let rules = format!("map https://site.test/ https://{}/\nmap / http://{}/\n", far[1].address, far[0].address);
    let setup = Setup::new().cores(1).tls().record("ssl.client.verify.server.policy", "DISABLED");
    let plain = own_address();
    let ports =
        format!("{}:ip-in={}:ssl {}:ip-in={}", setup.address.port(), setup.address.ip(), plain.port(), plain.ip());
    let proxy = setup.record("http.server_ports", ports).file("remap.config", rules).start();
    let [plain, secure] = [plain, proxy.address].map(Chopper::before);

    thread::scope(|scope| {
        for client in 0..CLIENTS {
            let (errands, plain, secure) =
                ((client * REQUESTS..).take(REQUESTS as usize).map(Errand::new), plain.address, secure.address);
            scope.spawn(move || match client % 3 {
                0 => run_over_http1(Connection::to(plain), errands),
                1 => run_over_http1(TlsClient::new().connect(secure, "site.test"), errands),
                _ => run_over_http2(secure, errands),
            });
        }
    });
}
