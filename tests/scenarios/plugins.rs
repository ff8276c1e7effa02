//! Plugins: the interface, by way of `tests/probe`, and those that are built in.

mod built_in;
mod compress;
mod fastcgi;
mod hooks;
mod intercepts;
mod live;
mod transforms;

use crate::kit::*;

/// A folder whose one global plugin is the probe.
fn probed(origin: &Origin) -> Setup {
    Proxy::before(origin).file("plugin.config", "probe.so")
}

impl Request {
    /// Tells the probe what to do at a hook.
    fn at(self, hook: &str, order: impl std::fmt::Display) -> Self {
        self.field(&format!("At-{hook}"), order)
    }
}

#[track_caller]
fn assert_field(head: &Reply, name: &str, value: &str) {
    assert_eq!(head.field(name).as_deref(), Some(value), "{head:?}");
}

#[test]
fn the_example_greets_and_shouts() {
    let origin = Origin::always(reply(200).max_age(60).field("Content-Type", "text/plain").body("quiet"));
    let rule = format!("map / {}/ @plugin=hello.so @pparam=world", origin.url());
    let proxy = Setup::new().file("remap.config", rule).start_example("hello");

    for reply in [proxy.get("/"), proxy.get("/")] {
        assert_eq!(reply.body, *"QUIET");
        assert_field(&reply, "Hello", "world");
    }
    assert_eq!(origin.requests(), 1);
}

#[test]
fn an_unknown_plugin_is_an_error_that_lists_the_known_ones_unless_it_only_observes() {
    let (works, said) = Setup::new().file("remap.config", "\nmap / http://a/ @plugin=authproxy.so").run(&["check"]);
    assert!(!works && said.contains("remap.config:2: authproxy.so") && said.contains("header_rewrite.so"), "{said}");

    let lines =
        "tcpinfo.so\nremap_stats.so\nsystem_stats.so\ncompress.so none\nxdebug.so --what\nstats_over_http.so --no";
    let (works, said) = Setup::new().file("plugin.config", lines).run(&["check"]);
    assert!(works && said.matches("is not loaded").count() == 6, "{said}");
}
