//! `rate_limit.so`: bounds the transactions of a remap rule, or the TLS connections for a name, across all cores.

mod limiter;
mod reputation;
mod selectors;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use ringroad_plugins::{Connection, Core, Flow, Hook, Hooks, PerCore, Plugin, Result, Scope, Setup, Transaction};

use self::limiter::{Limiter, Limits, Permit};
use self::selectors::Selector;
use crate::options::{each_option, leading_number};
use crate::syntax::{header_name, warn_of_argument};

const OPTIONS: [&str; 10] = [
    "--limit =",
    "--queue =",
    "--maxage =",
    "--rate =",
    "--prefix =",
    "--tag =",
    "--error =",
    "--retry =",
    "--header =",
    "--conntrack",
];

pub enum RateLimit {
    Rule(RuleLimit),
    /// With the permits of this core's connections, by their ids.
    Names(Vec<Selector>, PerCore<RefCell<HashMap<u64, Permit>>>),
}

pub struct RuleLimit {
    limiter: Arc<Limiter>,
    status: u16,
    retry_seconds: u32,
    /// Tells the origin how many milliseconds the request has waited.
    delay_header: Option<String>,
    /// Whether a permit lasts as long as the client's connection.
    counts_connections: bool,
}

/// The permits that a transaction, or a connection, holds.
#[derive(Default)]
struct Held(RefCell<smallvec::SmallVec<[Permit; 1]>>);

impl RateLimit {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        if setup.scope() == Scope::Global {
            return Ok(Self::Names(selectors::read(setup)?, PerCore::new()));
        }
        let site = setup.rule().map(|rule| format!("{}.{}", rule.from.scheme().as_str(), rule.from.authority()));
        let (mut limits, mut status, mut retry_seconds) = (Vec::new(), 429, 0);
        let (mut delay_header, mut counts_connections) = (None, false);
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--error" => status = leading_number(value, 200..=999, |why| setup.warn(why))?,
                "--retry" => retry_seconds = leading_number(value, 0..=u32::MAX, |why| setup.warn(why))?,
                "--header" => delay_header = Some(header_name(value)?),
                "--conntrack" => counts_connections = true,
                "" => warn_of_argument(setup, value),
                _ => limits.push((name, value)),
            }
            Ok(())
        })?;
        let limits = Limits::from_options(&limits, &mut |why| setup.warn(why))?;
        let limiter = Limiter::new(limits, "remap", &site.unwrap_or_default())?;
        Ok(Self::Rule(RuleLimit { limiter, status, retry_seconds, delay_header, counts_connections }))
    }
}

impl RuleLimit {
    async fn admit(&self, transaction: &Transaction) -> Result<Flow> {
        let held = match self.counts_connections {
            true => transaction.connection_context_or(Held::default),
            false => transaction.context_or(Held::default),
        };
        if held.0.borrow().iter().any(|permit| permit.is_of(&self.limiter)) {
            return Ok(Flow::Continue);
        }
        let (permit, waited) = match self.limiter.try_enter() {
            Some(permit) => (Some(permit), Duration::ZERO),
            None => Box::pin(self.limiter.wait(&transaction.core())).await,
        };
        if let Some(name) = self.delay_header.as_ref().filter(|_| !waited.is_zero()) {
            transaction.request_mut().fields.set(name, waited.as_millis().to_string())?;
        }
        if let Some(permit) = permit {
            held.0.borrow_mut().push(permit);
            return Ok(Flow::Continue);
        }
        transaction.set_status(self.status);
        if let seconds @ 1.. = self.retry_seconds {
            transaction.on(Hook::SendResponse, async move |transaction| {
                transaction
                    .response_mut()
                    .ok_or("there is no response")?
                    .fields
                    .set("Retry-After", seconds.to_string())?;
                Ok(Flow::Continue)
            })?;
        }
        Ok(Flow::Refuse)
    }
}

impl Plugin for RateLimit {
    fn hooks(&self) -> Hooks {
        match self {
            Self::Rule(_) => Hook::Remap.into(),
            Self::Names(..) => Hook::ConnectionStart | Hook::ConnectionClose,
        }
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        match self {
            Self::Rule(limit) => limit.admit(transaction).await,
            Self::Names(..) => Ok(Flow::Continue),
        }
    }

    async fn handle_connection(&self, hook: Hook, connection: &Connection, core: &Core) -> Result<Flow> {
        let (Self::Names(selectors, permits), Some(tls)) = (self, &connection.tls) else { return Ok(Flow::Continue) };
        let permits = permits.get_or(RefCell::default);
        let selector = selectors.iter().find(|selector| selector.names.contains(&tls.server_name));
        let selector = selector.or_else(|| selectors.iter().find(|selector| selector.is_default()));
        match selector.filter(|selector| !selector.exempt.contains(connection.client.ip())) {
            Some(selector) if hook == Hook::ConnectionStart => match selector.admit(connection.client.ip(), core).await
            {
                Some(permit) => drop(permits.borrow_mut().insert(connection.id, permit)),
                None => return Ok(Flow::Refuse),
            },
            _ => drop(permits.borrow_mut().remove(&connection.id)),
        }
        Ok(Flow::Continue)
    }
}
