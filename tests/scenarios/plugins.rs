//! Plugins: the interface, by way of `tests/probe`, and those that are built in.

mod built_in;
mod compress;
mod esi;
mod fastcgi;
mod guards;
mod header_rewrite;
mod hooks;
mod intercepts;
mod limits;
mod live;
mod options;
mod transforms;

use crate::kit::*;

/// A folder whose one global plugin is the probe.
fn probed(origin: &Origin) -> Setup {
    Proxy::before(origin).file("plugin.config", "probe.so")
}

/// A folder whose one rule has the plugin of `line`, which is split at its spaces.
fn with_plugin(origin: &Origin, line: &str) -> Setup {
    Setup::new().file("remap.config", format!("map / {}/ @plugin={}", origin.url(), line.replace(' ', " @pparam=")))
}

fn plugin_metric(proxy: &Proxy, name: &str) -> usize {
    let said = proxy.try_ctl(&format!("metric get {name}"));
    said.out.split_whitespace().last().map_or(0, |number| number.parse().unwrap())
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
    let (works, said) = Setup::new().file("remap.config", "\nmap / http://a/ @plugin=nothing.so").run(&["check"]);
    assert!(!works && said.contains("remap.config:2: nothing.so") && said.contains("header_rewrite.so"), "{said}");

    let lines = "tcpinfo.so\nsystem_stats.so\ncompress.so none";
    let (works, said) = Setup::new().record("plugin.plugin_dir", "none").file("plugin.config", lines).run(&["check"]);
    assert!(works && said.matches("is not loaded").count() == 3, "{said}");
}
