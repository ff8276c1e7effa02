//! Each log field whose value does not depend on the moment, and the status line and `Via` of each reply.

use std::net::SocketAddr;
use std::time::Duration;

use crate::kit::*;

const CODES: &str = "caun cccs cfsc chi chih chm cluc cqcl cqhm cqhv cqint cqmpt cqpv cqssa cqssc cqssl cqssr cqssu \
    cqssv cqtr cqtx cqu cquc cqup cqus cquuc cquuh cquup crc crec crsc cscert cssn ctec ctid ctpd ctpw cwr cwtr nhi \
    nhp pfsc phr piid pitag ppd pps ppv pqcl pqssl pqssr prrp pscert psch pssc sca shi shn sscl sshv sssc \
    {Host}cqh {Content-Length}ssh {Content-Length}cssh {Location}epsh {Via}psh[-25:] \
    {proxy.config.http.background_fill_completed_threshold}record \
    {TS_MILESTONE_PLUGIN_TOTAL-TS_MILESTONE_SM_START}msdms {TS_MILESTONE_TLS_HANDSHAKE_END}ms";

fn mix() -> Vec<Request> {
    vec![
        get("/page?a=%7e"),
        get("/page?a=%7e"),
        get("/private").field("Cookie", "a=b"),
        request("POST", "/private").body("name=value"),
        get("/").host("unmapped.test:81"),
        get("/").host("moved.test"),
        get("/").host("denied.test"),
    ]
}

fn setup(origin: &Origin) -> Setup {
    let rules = format!(
        "map http://site.test/ {0}/\nredirect http://moved.test/ http://site.test/\n\
         map http://denied.test/ http://denied.test/ @action=deny @method=GET\n",
        origin.url()
    );
    let format = CODES.split(' ').map(|code| format!("%<{code}>")).collect::<Vec<_>>().join("|");
    let setup = Setup::new().file("remap.config", rules).without_ram().logging(&format);
    setup.record("body_factory.response_suppression_mode", 1).record("http.insert_response_via_str", 3)
}

/// Traffic Server has hits from memory even without a RAM tier.
fn values(server: SocketAddr, setup: &Setup, pause: Duration) -> Vec<String> {
    for request in mix() {
        Connection::to(server).send(request);
        std::thread::sleep(pause);
    }
    let lines = lines_of(&setup.path("state/access.log"), mix().len());
    let lines =
        lines.iter().map(|line| line.replace("TCP_MEM_HIT", "TCP_HIT").replace("HIT_RAM", "HIT").replace("cRs", "cHs"));
    let named = |(number, line): (usize, String)| {
        line.split('|')
            .zip(CODES.split(' '))
            .map(|(value, code)| format!("{number} {code} {value}"))
            .collect::<Vec<_>>()
    };
    lines.enumerate().flat_map(named).collect()
}

#[test]
fn each_field_has_traffic_servers_value() {
    if !installed("traffic_server") {
        return;
    }
    let origin = Origin::serve(|seen| match seen.target() {
        "/private" => reply(200).control("private").body("mine"),
        _ => reply(200).max_age(600).body("page"),
    });
    let proxy = setup(&origin).cores(1).start();
    let ours = values(proxy.address, proxy.setup(), Duration::ZERO);

    let mut differences = String::new();
    for pause in super::PAUSES {
        let theirs = setup(&origin).record("log.periodic_tasks_interval", 1).record("log.max_secs_per_buffer", 1);
        let peer = Peer::traffic_server(theirs);
        let theirs = values(peer.address, peer.setup(), pause);
        let differing = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
        differences = differing.map(|(ours, theirs)| format!("ours   {ours}\ntheirs {theirs}\n")).collect();
        if differences.is_empty() {
            break;
        }
    }
    assert!(differences.is_empty(), "{differences}");
}
