//! `escalate.so`: asks another host, or another URL, when the origin answers with certain statuses or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringroad_plugins::{Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction, Url};

use crate::options::leading_number;
use crate::syntax::{expect_scope, options};

const OPTIONS: [&str; 3] = ["--pristine [=true]", "--no-redirect-header", "--escalate-non-get-methods"];

pub struct Escalate(Arc<Settings>);

struct Settings {
    targets: BTreeMap<u16, Target>,
    /// Whether another host is asked for the client's path, and not for the remap rule's result.
    is_pristine: bool,
    tells_target: bool,
    takes_any_method: bool,
}

#[derive(Clone)]
enum Target {
    Host(String),
    Url(Url),
    /// Of the same origin.
    Path(String),
}

/// A transaction has this once it has been escalated.
struct Escalated;

impl Escalate {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let mut plugin =
            Settings { targets: BTreeMap::new(), is_pristine: false, tells_target: true, takes_any_method: false };
        for (name, value) in options(setup, &OPTIONS)? {
            match (name, value.split_once(':')) {
                ("--pristine", _) => plugin.is_pristine = true,
                ("--no-redirect-header", _) => plugin.tells_target = false,
                ("--escalate-non-get-methods", _) => plugin.takes_any_method = true,
                (_, None) => return Err(format!("expected STATUS,STATUS:TARGET, not {value:?}").into()),
                (_, Some((_, ""))) => setup.warn(format_args!("{value:?} is ignored: it has no target")),
                (_, Some((statuses, target))) => {
                    let target = match target.split_once('/') {
                        None => Url::parse(format!("http://{target}/")).map(|_| Target::Host(target.into()))?,
                        Some(("", _)) => Target::Path(target.into()),
                        Some(_) if target.contains("://") => Target::Url(Url::parse(target)?),
                        Some(_) => {
                            setup.warn(format_args!("{target:?} has no scheme, so it is a path of the same origin"));
                            Target::Path(format!("/{target}"))
                        }
                    };
                    for status in statuses.split(',').filter(|status| !status.is_empty()) {
                        plugin
                            .targets
                            .insert(leading_number(status, 100..=599, |why| setup.warn(why))?, target.clone());
                    }
                }
            }
        }
        Ok(Self(Arc::new(plugin)))
    }
}

impl Settings {
    /// What to ask after `status`, if anything. A transaction is escalated once.
    fn next_url(&self, transaction: &Transaction, status: u16) -> Result<Option<Url>> {
        // Another method may have had its effect already.
        let may_repeat = self.takes_any_method || matches!(transaction.request().method(), "GET" | "HEAD");
        let url = match self.targets.get(&status).filter(|_| may_repeat && transaction.context::<Escalated>().is_none())
        {
            None => return Ok(None),
            Some(Target::Url(url)) => url.clone(),
            Some(Target::Path(path)) => transaction.request().url.join(path)?,
            Some(Target::Host(host)) => {
                let mut url =
                    if self.is_pristine { transaction.pristine_url() } else { transaction.request().url.clone() };
                url.set_host(host).or_else(|_| url.set_authority(host))?;
                url
            }
        };
        transaction.context_or(|| Escalated);
        Ok(Some(url))
    }
}

impl Plugin for Escalate {
    fn hooks(&self) -> Hooks {
        Hook::Remap | Hook::SendRequest | Hook::ReadResponse
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let Self(settings) = self;
        match hook {
            Hook::Remap if [502, 504].iter().any(|status| settings.targets.contains_key(status)) => {
                let settings = settings.clone();
                transaction
                    .follow_on_failure(move |transaction, status| settings.next_url(transaction, status).ok()?);
            }
            Hook::SendRequest if settings.tells_target && transaction.context::<Escalated>().is_some() => {
                let mut request = transaction.server_request_mut().ok_or("there is no request")?;
                request.fields.set("x-escalate-redirect", "1")?;
            }
            Hook::ReadResponse => {
                let status = transaction.server_response().ok_or("there is no response")?.status();
                settings.next_url(transaction, status)?.into_iter().for_each(|url| transaction.follow(url));
            }
            _ => {}
        }
        Ok(Flow::Continue)
    }
}
