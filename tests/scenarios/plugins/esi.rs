//! `esi.so`, beyond what the differential cases show.

use super::with_plugin;
use crate::kit::*;

fn template(text: &str) -> Script {
    reply(200).field("Content-Type", "text/html").field("X-Esi", 1).max_age(60).body(text)
}

#[test]
fn a_page_begins_at_once_and_its_includes_are_fetched_side_by_side() {
    let (gate, page) = (Gate::new(), r#"top <esi:include src="/a"/> <esi:include src="/b"/> <esi:include src="/c"/>"#);
    let held = gate.clone();
    let origin = Origin::serve(move |seen| match seen.target() {
        "/" => template(page),
        part => reply(200).body(part).held_at(&held),
    });
    let proxy = with_plugin(&origin, "esi.so").start();
    let mut client = proxy.begin(get("/"));

    gate.await_arrivals(3);
    let head = client.head();
    gate.open();

    assert_eq!(client.finish(head).body.text(), "top /a /b /c");
}

#[test]
fn a_template_that_includes_itself_comes_to_an_end() {
    let origin = Origin::always(template(r#"(<esi:include src="/" onerror="continue"/>)"#));
    let proxy = with_plugin(&origin, "esi.so --max-inclusion-depth=2").start();

    assert_eq!(proxy.get("/").body.text(), "((()))");
    assert_eq!(origin.requests(), 1);
}

#[test]
fn each_client_gets_its_own_part_and_never_the_template() {
    let origin = Origin::serve(|seen| match seen.target() {
        "/" => template(r#"<esi:remove>secret</esi:remove>hello <esi:include src="/name"/>"#).tag("1"),
        _ => reply(200).control("private").body(seen.field("Cookie").unwrap_or_default()),
    });
    let proxy = with_plugin(&origin, "esi.so").start();
    let as_user = |name| get("/").field("Cookie", name);

    assert_eq!(proxy.send(as_user("u=1")).body.text(), "hello u=1");
    assert_eq!(proxy.send(as_user("u=2").bytes_at(0, 20)).body.text(), "hello u=2");
    assert_eq!(proxy.send(as_user("u=3").field("If-None-Match", "\"1\"")).body.text(), "hello u=3");
    assert_eq!(proxy.send(as_user("u=3").field("If-Modified-Since", date_in(5))).body.text(), "hello u=3");
    let packed = proxy.send(as_user("u=4").field("Accept-Encoding", "gzip"));
    assert_eq!(std::io::read_to_string(flate2::read::GzDecoder::new(&packed.body[..])).unwrap(), "hello u=4");
}

#[test]
fn a_client_cannot_lead_an_include_out_of_its_folder() {
    let origin = Origin::serve(|seen| match seen.target().starts_with("/page") {
        true => template(r#"<esi:include src="/parts/$(QUERY_STRING{p})"/>"#),
        false => reply(200).body(seen.target()),
    });
    let proxy = with_plugin(&origin, "esi.so").start();

    assert_eq!(proxy.get("/page?p=a?b").body.text(), "/parts/a%3Fb");
}
