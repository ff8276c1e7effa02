//! `remap_stats.so`: bytes and statuses for each host that has been remapped.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Mutex;

use hashbrown::HashMap;
use ringroad_plugins::{Flow, Hook, Hooks, Metric, PerCore, Plugin, Result, Scope, Setup, Transaction};

use crate::syntax::{expect_scope, lock, options, warn_of_argument};

/// A rule for any host lets clients make names up. Those beyond this many count as `unknown`.
const MOST_HOSTS: usize = 4096;
const NAMES: [&str; 8] =
    ["in_bytes", "out_bytes", "status_2xx", "status_3xx", "status_4xx", "status_5xx", "status_other", "status_unknown"];

/// Each is made when it is first needed.
type HostMetrics = [std::cell::OnceCell<Option<Metric>>; NAMES.len()];

pub struct RemapStats {
    names_origin: bool,
    hosts: PerCore<RefCell<HashMap<String, Rc<HostMetrics>>>>,
}

/// A transaction has this if a rule has let it through.
struct Remapped;

impl RemapStats {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let mut names_origin = false;
        for (name, value) in options(setup, &["--post-remap-host -P", "--persistent -p"])? {
            match name {
                "--post-remap-host" => names_origin = true,
                "--persistent" => setup.warn("--persistent has no effect: every metric begins at 0 with the process"),
                _ => warn_of_argument(setup, value),
            }
        }
        Ok(Self { names_origin, hosts: PerCore::new() })
    }

    fn metrics_of<'a>(&self, host: &'a str) -> (&'a str, Rc<HostMetrics>) {
        static KNOWN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let own = self.hosts.get_or(RefCell::default);
        let has_room = || {
            let mut known = lock(&KNOWN);
            known.contains(host) || known.len() < MOST_HOSTS && known.insert(host.into())
        };
        let host = if own.borrow().contains_key(host) || !host.is_empty() && has_room() { host } else { "unknown" };
        (host, own.borrow_mut().entry_ref(host).or_default().clone())
    }
}

impl Plugin for RemapStats {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap | Hook::Close
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        if hook == Hook::PostRemap {
            transaction.context_or(|| Remapped);
        } else if transaction.context::<Remapped>().is_some() {
            let url = if self.names_origin { transaction.request().url.clone() } else { transaction.pristine_url() };
            let (host, metrics) = self.metrics_of(url.host());
            let class = match transaction.response().map(|response| usize::from(response.status() / 100)) {
                Some(class @ 2..=5) => class,
                Some(_) => 6,
                None => 7,
            };
            let total = |(head, body): (u64, u64)| (head + body) as i64;
            for (at, amount) in
                [(0, total(transaction.request_bytes())), (1, total(transaction.response_bytes())), (class, 1)]
            {
                let metric =
                    metrics[at].get_or_init(|| Metric::named(&format!("plugin.remap_stats.{host}.{}", NAMES[at])).ok());
                metric.iter().for_each(|metric| metric.add(amount));
            }
        }
        Ok(Flow::Continue)
    }
}
