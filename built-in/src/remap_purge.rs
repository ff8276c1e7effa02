//! `remap_purge.so`: a secret that purges all of one remap rule, by moving it on to a new generation of the cache.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringroad_plugins::{
    Core, Error, Flow, Hook, Hooks, Overrides, PerCore, Plugin, Request, Result, Scope, Setup, Transaction,
};
use subtle::ConstantTimeEq;

use crate::options::each_option;
use crate::syntax::{expect_scope, header_name, lock, warn_of_argument};
use crate::watch::watch;

const OPTIONS: [&str; 5] = ["--id =", "--secret =", "--header =", "--state-file --state_file =", "--allow-get"];
/// During an upgrade, the other process may purge.
const PERIOD: Duration = Duration::from_millis(250);

pub struct RemapPurge {
    id: String,
    secret: String,
    /// Where the secret is. Without it, that is the last segment of the path.
    header: Option<String>,
    allows_get: bool,
    state: Arc<State>,
    overrides: PerCore<(i64, Overrides)>,
}

/// A generation, and the file that keeps it through restarts.
struct State {
    path: PathBuf,
    generation: AtomicI64,
}

impl RemapPurge {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let mut id = setup.rule().map(|rule| rule.from.to_string()).unwrap_or_default();
        let (mut secret, mut header, mut file, mut allows_get) = ("", None, "", false);
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--id" => id = value.into(),
                "--secret" => secret = value,
                "--header" => header = Some(header_name(value).map_err(Error::in_guard)?),
                "--state-file" => file = value,
                "--allow-get" => allows_get = true,
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
        if secret.is_empty() || file.is_empty() {
            return Err("expected --secret and --state-file".into());
        }
        let in_root = || setup.root().join(format!("var/trafficserver/remap_purge/{file}.genid"));
        let state = State::at(if file.starts_with('/') { file.into() } else { in_root() })?;
        Ok(Self { id, secret: secret.into(), header, allows_get, state, overrides: PerCore::new() })
    }

    fn is_purge(&self, request: &Request) -> bool {
        let given = match &self.header {
            _ if request.method() != "PURGE" && !(self.allows_get && request.method() == "GET") => None,
            Some(name) => request.fields.lines(name).next(),
            None => request.url.path().rsplit(|&byte| byte == b'/').next(),
        };
        given.is_some_and(|given| given.ct_eq(self.secret.as_bytes()).into())
    }
}

impl State {
    /// Rules and configurations that name one file have one state.
    fn at(path: PathBuf) -> Result<Arc<Self>> {
        static ALL: Mutex<BTreeMap<PathBuf, Arc<State>>> = Mutex::new(BTreeMap::new());
        let new = || Arc::new(Self { path: path.clone(), generation: 0.into() });
        let state = lock(&ALL).entry(path.clone()).or_insert_with(new).clone();
        // Beginning again at 0 would bring back what has been purged.
        state.read().map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        Ok(state)
    }

    fn read(&self) -> io::Result<()> {
        let generation = match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
            Ok(text) if text.trim().is_empty() => 0,
            text => text?.trim().parse().map_err(|_| io::Error::other("it does not hold a number"))?,
        };
        self.generation.fetch_max(generation, SeqCst);
        Ok(())
    }

    /// The purge takes effect even if the file cannot be written.
    fn advance(&self) -> io::Result<()> {
        let (before, draft) = (self.read(), self.path.with_added_extension("new"));
        let generation = self.generation.fetch_add(1, SeqCst) + 1;
        let folder = self.path.parent().ok_or(io::ErrorKind::InvalidInput)?;
        before.and_then(|()| fs::create_dir_all(folder))?;
        let mut file = File::create(&draft)?;
        write!(file, "{generation}")?;
        file.sync_all()?;
        fs::rename(&draft, &self.path)?;
        File::open(folder)?.sync_all()
    }
}

impl Plugin for RemapPurge {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        watch(core, &self.state, PERIOD, |state| _ = state.read());
        Ok(())
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if self.is_purge(&transaction.request()) {
            let state = self.state.clone();
            let saved = transaction.core().blocking(move || state.advance()).await?;
            // Other nodes have generations of their own, and parents may have none.
            let spread = transaction.purge_rule_in_fleet().await;
            saved.map_err(|error| format!("cannot write {}: {error}", self.state.path.display()))?;
            let (status, text) =
                spread.map_or_else(|error| (503, error.to_string()), |()| (200, format!("PURGED {}", self.id)));
            transaction.set_error_body("text/plain", format!("{text}\r\n\r\n"));
            transaction.set_status(status);
            return Ok(Flow::Last);
        }
        let generation = self.state.generation.load(SeqCst);
        if generation > 0 {
            let known = match self.overrides.get().filter(|known| known.0 == generation) {
                Some(known) => known,
                None => {
                    let mut overrides = Overrides::default();
                    overrides.add("proxy.config.http.cache.generation", &generation.to_string())?;
                    self.overrides.set((generation, overrides))
                }
            };
            known.1.apply(transaction)?;
        }
        Ok(Flow::Continue)
    }
}
