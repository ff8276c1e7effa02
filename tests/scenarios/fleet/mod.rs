//! Purges that reach every node, through a real `nats-server`.

mod access;
mod outages;
mod spreading;
mod storm;
mod tiers;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use crate::kit::*;

/// An origin whose pages have their version as their body, and their name as their tag.
struct Site {
    origin: Origin,
    versions: Arc<Mutex<HashMap<String, usize>>>,
}

impl Site {
    fn new() -> Self {
        Self::with_control("max-age=3600, stale-while-revalidate=3600, stale-if-error=3600")
    }

    fn with_control(control: &'static str) -> Self {
        let versions = Arc::new(Mutex::new(HashMap::<String, usize>::new()));
        let known = versions.clone();
        let origin = Origin::serve(move |seen| {
            let page = seen.target().rsplit('/').next().unwrap();
            let version = known.lock().unwrap().get(page).copied().unwrap_or(0);
            let tag = format!("\"{version}\"");
            let is_same = seen.field("If-None-Match") == Some(tag.clone());
            let script = if is_same { reply(304) } else { reply(200).body(version.to_string()) };
            script.control(control).field("ETag", tag).field("Surrogate-Key", page)
        });
        Self { origin, versions }
    }

    /// Gives the page's new version.
    fn change(&self, page: &str) -> usize {
        *self.versions.lock().unwrap().entry(page.into()).and_modify(|version| *version += 1).or_insert(1)
    }

    /// A node that asks the origin.
    fn node(&self, nats: SocketAddr, name: &str) -> Setup {
        self.with_rule(nats, name, "site.test")
    }

    /// A node that knows the site only by the name that edges give it.
    fn parent(&self, nats: SocketAddr, name: &str) -> Setup {
        self.with_rule(nats, name, "shield.test")
    }

    fn with_rule(&self, nats: SocketAddr, name: &str, host: &str) -> Setup {
        Setup::new().in_fleet(nats, name).file("remap.config", format!("map http://{host}/ {}/\n", self.origin.url()))
    }
}

/// A node whose keys are not those of its parents.
fn edge(nats: SocketAddr, name: &str, parents: &[SocketAddr]) -> Setup {
    let parents = parents.iter().enumerate().map(|(number, address)| format!("{address}&{number}"));
    let rule = format!("dest_domain=. parent=\"{}\"", parents.collect::<Vec<_>>().join(";"));
    Setup::new()
        .in_fleet(nats, name)
        .file("remap.config", "map http://site.test/ http://shield.test/inner/\n")
        .file("parent.config", format!("{rule} round_robin=consistent_hash go_direct=false\n"))
        .record("http.parent_proxy.self_detect", 0)
        .record("http.parent_proxy.retry_time", 1)
}

impl Proxy {
    #[track_caller]
    fn page(&self, page: &str) -> Reply {
        self.send(get(&format!("/{page}")).host("site.test"))
    }

    /// Fetches the page, and makes sure that it is a hit from then on.
    #[track_caller]
    fn fill(&self, page: &str) {
        eventually("the page was a hit", || self.page(page).is_hit());
    }

    #[track_caller]
    fn purge_page(&self, page: &str) -> Reply {
        self.send(request("PURGE", &format!("/{page}")).host("site.test"))
    }

    #[track_caller]
    fn fleet(&self, name: &str) -> usize {
        self.metric(&format!("ringroad.fleet.{name}"))
    }

    #[track_caller]
    fn await_fleet(&self, name: &str, value: usize) {
        eventually(&format!("{name} was {value}"), || self.fleet(name) == value);
    }

    /// Returns when every node has applied the purges so far.
    #[track_caller]
    fn await_all_nodes(&self) {
        self.ctl("cache purge --tag nothing --wait 50s");
    }
}
