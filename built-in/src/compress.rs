//! `compress.so`: compresses responses for the clients that accept it.

mod coding;
mod settings;

use std::sync::Arc;

pub use self::coding::{Coding, Effort};
use self::settings::{OnRange, Site};
use ringroad_plugins::{
    Fields, Flow, Hook, Hooks, Keep, Lookup, Plugin, Response, Result, Scope, Setup, Transaction, Transform,
};

const ACCEPT_ENCODING: &str = "Accept-Encoding";

pub struct Compress {
    /// The first is for any host that has none of its own.
    sites: Vec<Arc<Site>>,
    scope: Scope,
}

impl Compress {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        Ok(Self { sites: settings::read(setup)?.into_iter().map(Arc::new).collect(), scope: setup.scope() })
    }

    /// Nothing if the plugin is to leave the transaction alone.
    fn site_of(&self, transaction: &Transaction) -> Option<&Arc<Site>> {
        let pristine = transaction.pristine_url();
        let own = self.sites[1..].iter().find(|site| site.host == pristine.host() || site.host == pristine.authority());
        let url =
            || if self.scope == Scope::Global { pristine.to_string() } else { transaction.request().url.to_string() };
        Some(own.unwrap_or(&self.sites[0])).filter(|site| site.is_enabled && site.allows(url))
    }
}

impl Plugin for Compress {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap | Hook::CacheLookupComplete | Hook::SendRequest | Hook::ReadResponse | Hook::SendResponse
    }

    fn concerns(&self, _: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        self.sites.iter().any(|site| site.is_enabled && (site.has_types() || site.hides_codings))
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let Some(site) = self.site_of(transaction) else { return Ok(Flow::Continue) };
        match hook {
            Hook::PostRemap => prepare(site, transaction)?,
            Hook::CacheLookupComplete => {
                let is_needed = match transaction.lookup() {
                    Some(Lookup::Fresh) => transaction.cached_response().is_some_and(|it| site.takes(&it)),
                    _ => !site.stores_result,
                };
                if is_needed {
                    compress(site, transaction, Keep::Original)?;
                }
            }
            Hook::SendRequest if site.hides_codings => {
                transaction.server_request_mut().into_iter().for_each(|mut it| it.fields.remove(ACCEPT_ENCODING));
            }
            Hook::ReadResponse if site.stores_result => {
                // A 304's own list would replace the stored one.
                let renews = |it: &Response| it.status() == 304 && it.fields.has("Vary");
                let is_renewed = transaction.server_response().is_some_and(|it| renews(&it))
                    && transaction.cached_response().is_some_and(|it| varies(&it.fields));
                if is_renewed || transaction.server_response().is_some_and(|it| site.takes(&it)) {
                    // Uncompressed too, or that variant would answer for all clients.
                    transaction.server_response_mut().into_iter().try_for_each(|mut it| vary(&mut it.fields))?;
                    compress(site, transaction, Keep::Result)?;
                }
            }
            Hook::SendResponse if transaction.response().is_some_and(|it| !varies(&it.fields) && site.takes(&it)) => {
                transaction.response_mut().into_iter().try_for_each(|mut it| vary(&mut it.fields))?;
            }
            _ => {}
        }
        Ok(Flow::Continue)
    }
}

/// Settles what the request says of ranges and codings, before the cache goes by it.
fn prepare(site: &Site, transaction: &Transaction) -> Result<()> {
    if transaction.request().fields.has("Range") {
        match site.on_range {
            OnRange::DropCodings => transaction.request_mut().fields.remove(ACCEPT_ENCODING),
            OnRange::DropRange if site.coding_for(&transaction.request().fields).is_some() => {
                transaction.request_mut().fields.remove("Range");
            }
            _ => {}
        }
    }
    // Each value is a variant, so unless the proxy reduces them, it is done here.
    if settings::reduction(&transaction.records()) == 0 && transaction.request().fields.has(ACCEPT_ENCODING) {
        let fields = &mut transaction.request_mut().fields;
        let is_useful =
            |coding: &Coding| matches!(coding, Coding::Brotli | Coding::Gzip) || site.codings.contains(coding);
        let useful = Coding::BY_PREFERENCE.into_iter().filter(|coding| is_useful(coding) && coding.is_accepted(fields));
        let mut names: Vec<_> = useful.map(Coding::name).collect();
        if names.contains(&"gzip") && site.codings.contains(&Coding::Gzip) {
            names.retain(|name| *name != "deflate");
        }
        match names.is_empty() {
            true => fields.remove(ACCEPT_ENCODING),
            false => fields.set(ACCEPT_ENCODING, names.join(", "))?,
        }
    }
    Ok(())
}

fn compress(site: &Arc<Site>, transaction: &Transaction, keep: Keep) -> Result<()> {
    let request = transaction.request();
    let is_fit =
        matches!(request.method(), "GET" | "POST") && (site.on_range != OnRange::Pass || !request.fields.has("Range"));
    let Some(coding) = site.coding_for(&request.fields).filter(|_| is_fit) else { return Ok(()) };
    let (effort, flushes, site) = (site.effort, site.flushes, site.clone());
    let transform = Transform::new(async move |transaction, input, output| {
        coding.stream(effort, flushes, &transaction.core(), input, output).await
    });
    let head = move |_: &Transaction, response: &mut Response| {
        let takes = site.takes(response);
        response.fields.set("Content-Encoding", coding.name())?;
        vary(&mut response.fields).map(|()| takes)
    };
    transaction.transform_response(transform.with_head(head).keeping(keep).optional())
}

fn varies(fields: &Fields) -> bool {
    fields.members("Vary").any(|name| name == b"*" || name.eq_ignore_ascii_case(ACCEPT_ENCODING.as_bytes()))
}

fn vary(fields: &mut Fields) -> Result<()> {
    match fields.get("Vary") {
        _ if varies(fields) => Ok(()),
        Some(others) => fields.set("Vary", [&others[..], b", ", ACCEPT_ENCODING.as_bytes()].concat()),
        None => fields.set("Vary", ACCEPT_ENCODING),
    }
}
