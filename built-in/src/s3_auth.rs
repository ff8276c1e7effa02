//! `s3_auth.so` and `origin_server_auth.so`: sign each request to an origin that is a bucket.

mod settings;
mod signing;

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ringroad_plugins::{Core, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

use self::settings::{Settings, Source};
use crate::syntax::{expect_scope, lock};
use crate::watch::watch;

const PERIOD: Duration = Duration::from_secs(1);

pub struct S3Auth(Arc<Credentials>);

struct Credentials {
    source: Source,
    settings: Mutex<Arc<Settings>>,
}

impl S3Auth {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let (source, settings) = Source::read(setup)?;
        Ok(Self(Arc::new(Credentials { source, settings: Mutex::new(Arc::new(settings)) })))
    }
}

impl Plugin for S3Auth {
    fn hooks(&self) -> Hooks {
        Hook::SendRequest.into()
    }

    /// Credentials that expire are replaced in their file by someone else, with no reload.
    fn start_on_core(&self, core: &Core) -> Result<()> {
        if lock(&self.0.settings).expires {
            watch(core, &self.0, PERIOD, |credentials| match credentials.source.read_again() {
                Ok(settings) => *lock(&credentials.settings) = Arc::new(settings),
                Err(why) => tracing::warn!(throttled = true, "s3_auth.so keeps the credentials that it has: {why}"),
            });
        }
        Ok(())
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let settings = lock(&self.0.settings).clone();
        signing::sign(
            &settings,
            &mut *transaction.server_request_mut().ok_or("there is no request")?,
            SystemTime::now(),
        )?;
        // These credentials are the proxy's own, and the same for every client.
        if !transaction.request().fields.has("Authorization") {
            transaction.override_record("proxy.config.http.cache.ignore_authentication", "1")?;
        }
        Ok(Flow::Continue)
    }
}
