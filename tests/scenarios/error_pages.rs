//! The proxy's own replies, and the operator's templates for them.

use crate::kit::*;

#[test]
fn a_page_can_show_any_log_field_and_keeps_a_clients_text_as_text() {
    let template = "%<{Location}epsh> %<pssc> %<prrp> %<{Server}psh[:8]> %<{X-Mine}cqh> %<{No}cqh??cquuh> %<cqtd>";
    let setup = Setup::new().file("remap.config", "redirect http://site.test/ http://new.test/\n");
    let proxy = setup.file("body_factory/default/redirect#moved_permanently", template).start();

    let page = proxy.send(get("/x").field("X-Mine", "<b>")).body.text();

    let (start, date) = page.rsplit_once(' ').unwrap();
    assert_eq!(start, "http://new.test/x 301 Redirect ringroad &lt;b&gt; site.test");
    assert!(date.starts_with("20") && date.len() == 10, "{page}");
}

#[test]
fn check_warns_of_a_field_that_a_page_cannot_show() {
    let (is_good, said) = Setup::new().file("body_factory/default/default", "%<cqtdd>").run(&["check"]);

    assert!(is_good && said.contains("default/default: warning: unknown log field \"cqtdd\""), "{said}");
}

#[test]
fn a_fetch_that_takes_too_long_has_another_page_than_one_that_stands_still() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let page = |limit: &str| {
        let setup = Proxy::before(&origin).record(&format!("http.transaction_{limit}_timeout_out"), 1);
        let setup = setup.file("body_factory/default/timeout#activity", "long");
        setup.file("body_factory/default/timeout#inactivity", "still").start().get("/").body.text()
    };

    assert_eq!(["active", "no_activity"].map(page), ["long", "still"]);
}
