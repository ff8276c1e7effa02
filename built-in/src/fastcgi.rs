//! `ats_fastcgi.so`: has a FastCGI server, such as php-fpm, stand for the origin of `.php` paths.

mod environment;
mod exchange;
mod pool;
mod settings;
mod wire;

use std::sync::Arc;

use self::environment::Script;
use self::pool::Pool;
use self::settings::Settings;
use ringroad_plugins::{Core, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

pub struct FastCgi {
    /// Nothing if it is switched off.
    pool: Option<Arc<Pool>>,
    hook: Hook,
}

/// In a transaction's context once a rule's plugin has had its say, so that the global one keeps out.
struct Decided;

impl FastCgi {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let settings = Settings::read(setup)?;
        let hook = if setup.scope() == Scope::Rule { Hook::Remap } else { Hook::PostRemap };
        Ok(Self { pool: settings.is_enabled.then(|| Arc::new(Pool::new(settings))), hook })
    }
}

impl Plugin for FastCgi {
    fn hooks(&self) -> Hooks {
        match (&self.pool, self.hook) {
            (None, Hook::PostRemap) => Hooks::NONE,
            _ => self.hook | Hook::PostRemap,
        }
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        self.pool.iter().for_each(|pool| pool.warm(core));
        Ok(())
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        if hook == Hook::Remap {
            transaction.context_or(|| Decided);
            return Ok(Flow::Continue);
        }
        let is_overruled = self.hook == Hook::PostRemap && transaction.context::<Decided>().is_some();
        let is_script = || Script::in_path(transaction.request().url.path()).is_some();
        if let Some(pool) = self.pool.as_ref().filter(|_| !is_overruled && is_script()).cloned() {
            transaction.intercept_server(async move |transaction, request, body| {
                exchange::answer(pool.clone(), transaction, request, body).await
            })?;
        }
        Ok(Flow::Continue)
    }
}
