//! HTTP/2 with origins and parents: real servers, and frames written by hand.

mod faults;
mod flow;
mod messages;
mod programs;
mod retries;
mod sharing;

use crate::kit::*;

const STORABLE: (&str, &str) = ("cache-control", "max-age=60");

/// One core, which offers HTTP/2 and knows `origin.test`.
fn offering() -> Setup {
    (Setup::new().cores(1).record("ssl.client.alpn_protocols", "h2,http/1.1"))
        .file("hosts", "127.0.0.1 origin.test a.origin.test b.origin.test")
        .record("hostdb.host_file.path", "hosts")
        .file("ca.pem", AUTHORITY.pem())
        .record("ssl.client.CA.cert.filename", "ca.pem")
}

fn before(origin: &FrameOrigin) -> Setup {
    offering().file("remap.config", format!("map / https://origin.test:{}/\n", origin.address.port()))
}

/// The same, for clients of HTTP/2.
fn securely_before(origin: &FrameOrigin) -> Setup {
    let rule = format!("map https://site.test/ https://origin.test:{}/\n", origin.address.port());
    offering().tls().file("remap.config", rule)
}

/// The origin's side of a connection that has carried one request, on stream 1.
fn warmed(proxy: &Proxy, origin: &FrameOrigin) -> Frames {
    let (mut client, mut server) = (proxy.begin(get("/first")), origin.accept());
    server.answer("/first", &[], "first");
    assert_eq!(client.reply().body, "first");
    server
}
