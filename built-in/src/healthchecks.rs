//! `healthchecks.so`: paths whose status says whether a file exists.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::options::leading_number;
use super::syntax::{bare_path, expect_scope, lines, read_settings, warn_of_argument};
use super::watch::watch;
use ringroad_plugins::{Bytes, Core, Flow, Hook, Hooks, Plugin, Response, Result, Scope, Setup, Transaction};

const PERIOD: Duration = Duration::from_millis(250);
const LARGEST_BODY_BYTES: u64 = 16 << 10;

pub struct HealthChecks(Arc<Vec<Check>>);

struct Check {
    path: Vec<u8>,
    file: PathBuf,
    present: Response,
    missing: Response,
    content: Mutex<Option<Bytes>>,
}

impl HealthChecks {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let [file, others @ ..] = setup.arguments() else { return Err("expected the name of a file".into()) };
        others.iter().for_each(|argument| warn_of_argument(setup, argument));
        let text = match read_settings(setup, file) {
            // A reload keeps the checks that a load balancer relies on.
            Err(error) if setup.was_read_before(file) => return Err(error),
            text => text.map_err(|error| setup.warn(format_args!("there are no checks: {error}"))).unwrap_or_default(),
        };
        let mut checks = Vec::new();
        for (number, line) in lines(&text) {
            match Check::parse(line, setup) {
                Ok(check) => checks.push(check),
                Err(error) => setup.warn_at(file, number, format_args!("this line is ignored: {error}")),
            }
        }
        Ok(Self(Arc::new(checks)))
    }

    fn find(&self, path_and_query: &[u8]) -> Option<&Check> {
        self.0.iter().find(|check| check.path == bare_path(path_and_query))
    }
}

impl Check {
    fn parse(line: &str, setup: &mut Setup<'_>) -> Result<Self> {
        let [path, file, content_type, present, missing, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err("expected a path, a file, a type, and the statuses for a present and a missing file".into());
        };
        let (path, file) = (bare_path(path.as_bytes()).into(), setup.path(file));
        let mut response = |status| -> Result<_> {
            let mut response = Response::new(leading_number(status, 200..=999, |why| setup.warn(why))?);
            response.fields.set("Content-Type", content_type)?;
            response.fields.set("Cache-Control", "no-cache")?;
            Ok(response)
        };
        let check =
            Self { path, file, present: response(present)?, missing: response(missing)?, content: Mutex::default() };
        check.look();
        Ok(check)
    }

    fn look(&self) {
        // Opening anything but a regular file could wait for ever.
        let file = self.file.is_file().then(|| File::open(&self.file).ok()).flatten();
        let mut content = Vec::new();
        let read = file.and_then(|file| file.take(LARGEST_BODY_BYTES).read_to_end(&mut content).ok());
        *self.content.lock().unwrap_or_else(PoisonError::into_inner) = read.map(|_| content.into());
    }
}

impl Plugin for HealthChecks {
    fn hooks(&self) -> Hooks {
        Hook::ReadRequest.into()
    }

    fn concerns(&self, path_and_query: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        self.find(path_and_query).is_some()
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        watch(core, &self.0, PERIOD, |checks| checks.iter().for_each(Check::look));
        Ok(())
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let Some(check) = self.find(transaction.request().url.path()) else { return Ok(Flow::Continue) };
        let (response, body) = match check.content.lock().unwrap_or_else(PoisonError::into_inner).clone() {
            Some(content) => (check.present.clone(), content),
            None => (check.missing.clone(), Bytes::new()),
        };
        transaction.intercept(async move |_, _, _| Ok((response.clone(), body.clone().into())))?;
        Ok(Flow::Continue)
    }
}
