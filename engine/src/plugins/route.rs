//! The hooks up to routing, and taking over what plugins have made of the request.

use std::rc::Rc;

use ringroad_config::Scheme;
use ringroad_http::{Form, Method, Name, Request, Version};
use ringroad_plugins::{Hook, Url};

use super::{Overruled, Run, begin};
use crate::client::{Client, Refusal, Route, check_method, client_url};
use crate::shard::Shard;
use crate::transaction::Transaction;

/// Says whether the request has been routed, so that no remap rule is to be looked for.
pub async fn before_remap(transaction: &mut Transaction) -> Result<bool, Refusal> {
    let run = Run::of(transaction);
    for hook in [Hook::ReadRequest, Hook::PreRemap] {
        let outcome = run.call(hook).await;
        transaction.records = run.handle.records();
        outcome?;
        if run.state().is_request_touched.get() {
            follow_host_field(&run, &transaction.request)?;
            take_request(&run, transaction, Some(&run.handle.request().url))?;
        }
    }
    if !run.state().choices.borrow().skips_remap && !transaction.plugged.is_intercepted() {
        return Ok(false);
    }
    check_method(transaction)?;
    transaction.route.go_to(&transaction.request, false);
    Ok(true)
}

/// Runs the rule's plugins, and the hooks that follow.
pub async fn after_remap(
    shard: &Rc<Shard>,
    transaction: &mut Transaction,
    client: &Rc<dyn Client>,
) -> Result<(), Refusal> {
    let run = transaction.plugged.run.clone().unwrap_or_else(|| begin(shard, transaction, client));
    let (state, routed) = (run.state(), url_of_route(&transaction.route));
    let _ = state.pristine_url.set(std::mem::replace(&mut state.request.borrow_mut().url, routed));
    run.surroundings.rule.set(transaction.route.rule);
    if let Some(chain) = transaction.route.plugins {
        state.chain.add_rule(&transaction.settings.plugins, chain);
        let (kept_host, outcome) = (transaction.records.url_remap_pristine_host_hdr, run.call(Hook::Remap).await);
        transaction.records = run.handle.records();
        outcome?;
        let keeps_host = transaction.records.url_remap_pristine_host_hdr;
        if state.is_request_touched.get() || keeps_host != kept_host {
            let site = keeps_host.then(|| site_named(&run, &transaction.request)).transpose()?;
            take_request(&run, transaction, None)?;
            if keeps_host || kept_host || !is_routed_to(&transaction.route, &run.handle.request().url) {
                aim(&run, transaction, site.filter(|site| !site.host().is_empty()).as_ref())?;
            }
        }
    }
    if run.handle.request().fields.inner().only(Name::Host) != Some(transaction.route.host_field()) {
        state.request.borrow_mut().fields.inner_mut().set(Name::Host, transaction.route.host_field());
    }
    name_object(&run, transaction);
    if state.chain.wants(Hook::PostRemap) {
        let outcome = run.call(Hook::PostRemap).await;
        take_routed(&run, transaction)?;
        name_object(&run, transaction);
        outcome?;
    }
    match transaction.request.method {
        _ if state.choices.borrow().intercept.is_none() => {}
        Method::Connect => return Err(run.fail("a CONNECT cannot be intercepted").into()),
        _ => transaction.tunnel = None,
    }
    Ok(())
}

/// Shows plugins what the last steps of routing have made of the request.
pub fn settle(transaction: &Transaction) {
    let run = Run::of(transaction);
    let (mut request, own) = (run.state().request.borrow_mut(), &transaction.request.fields);
    let shown = request.fields.inner_mut();
    if transaction.records.url_remap_forward_client_host {
        *shown = own.clone();
        shown.set(Name::Host, transaction.route.host_field());
    }
    for name in [Name::AcceptEncoding, Name::Range] {
        if !shown.lines(name).eq(own.lines(name)) {
            shown.remove(name);
            own.lines(name).for_each(|line| shown.add(name, line));
        }
    }
    run.state().records.replace(transaction.records.clone());
}

/// Takes over the records and the request, once the request has a route.
pub(super) fn take_routed(run: &Run, transaction: &mut Transaction) -> Result<(), Overruled> {
    transaction.records = run.handle.records();
    if run.state().is_request_touched.get() {
        take_request(run, transaction, None)?;
        let request = run.handle.request();
        let named = request.fields.lines("Host").next();
        let site = match named {
            Some(host) if transaction.route.has_site() || host != request.url.authority().as_bytes() => {
                Some(with_authority(run, run.handle.pristine_url(), host)?)
            }
            _ => None,
        };
        aim(run, transaction, site.as_ref().filter(|site| !site.host().is_empty()))?;
    }
    Ok(())
}

pub(super) fn name_object(run: &Run, transaction: &mut Transaction) {
    let (choices, route) = (run.state().choices.borrow(), &mut transaction.route);
    match &choices.cache_key {
        // A key that is made from the origin's URL has lost the site, and not by the operator's choice.
        Some(key) if choices.is_key_within_site || key.starts_with(route.origin()) => route.rename_within_site(key),
        Some(key) => route.rename(key),
        None => {}
    }
    transaction.route.name_object(&transaction.records, &transaction.request);
    let shown = &mut run.state().facts.borrow_mut().cache_key;
    shown.clear();
    shown.extend_from_slice(transaction.route.key_prefix());
}

fn aim(run: &Run, transaction: &mut Transaction, site: Option<&Url>) -> Result<(), Overruled> {
    let url = &run.handle.request().url;
    if url.host().is_empty() && !transaction.plugged.is_intercepted() {
        return Err(run.fail("the request's URL has no host"));
    }
    transaction.route.aim(url, site);
    Ok(())
}

/// Without a `url`, the request keeps the one that the client gave.
fn take_request(run: &Run, transaction: &mut Transaction, url: Option<&Url>) -> Result<(), Overruled> {
    run.state().is_request_touched.set(false);
    let (changed, old) = (run.handle.request(), &transaction.request);
    let (host, path) = url.map_or((old.host(), old.path_and_query()), |it| (it.host().as_bytes(), it.path_and_query()));
    let mut request = old.remade(changed.method(), host, path, changed.fields.inner().clone());
    if let Some(url) = url.filter(|url| **url != url_of(old)) {
        run.received_url.get_or_init(|| client_url(old));
        request.port = Some(url.port());
        match url.scheme() {
            scheme if scheme == url_of(old).scheme() || old.form == Form::Authority => {}
            Scheme::Http => request.form = Form::HttpUrl,
            Scheme::Https => request.form = Form::HttpsUrl,
        }
    }
    // A client cannot be made to understand more than it says it does.
    if (old.version, changed.version) == (Version::Http11, Version::Http10) {
        request.version = Version::Http10;
    }
    if request.method != old.method && (request.method == Method::Connect || transaction.tunnel.is_some()) {
        return Err(run.fail("a request cannot be turned into one for a tunnel, or out of one"));
    }
    transaction.request = request;
    Ok(())
}

/// Before remapping, a request that has only a path goes by its `Host`.
fn follow_host_field(run: &Run, old: &Request) -> Result<(), Overruled> {
    let mut request = run.state().request.borrow_mut();
    let is_url_changed = request.url.authority() != url_of(old).authority();
    let request = &mut *request;
    if let Some(host) = request.fields.lines("Host").next()
        && old.form == Form::Path
        && !is_url_changed
        && Some(host) != old.fields.get(Name::Host)
    {
        request.url = with_authority(run, request.url.clone(), host)?;
    }
    Ok(())
}

/// The host that the origin is to be told, when it is not told its own.
fn site_named(run: &Run, old: &Request) -> Result<Url, Overruled> {
    match run.handle.request().fields.lines("Host").next() {
        Some(host) if Some(host) != old.fields.get(Name::Host) => with_authority(run, url_of(old), host),
        _ => Ok(url_of(old)),
    }
}

fn with_authority(run: &Run, mut url: Url, host_field: &[u8]) -> Result<Url, Overruled> {
    url.set_authority(host_field).map_err(|error| run.fail(format_args!("Host: {error}")))?;
    Ok(url)
}

#[inline]
pub(super) fn url_of(request: &Request) -> Url {
    let scheme = if request.is_https() { Scheme::Https } else { Scheme::Http };
    Url::from_valid_parts(scheme, request.host(), request.port, request.path_and_query())
}

fn is_routed_to(route: &Route, url: &Url) -> bool {
    (route.scheme(), route.port(), route.path_and_query()) == (url.scheme(), url.port(), url.path_and_query())
        && route.host_bytes() == url.host_bytes()
}

pub(super) fn url_of_route(route: &Route) -> Url {
    Url::from_valid_parts(route.scheme(), route.host_bytes(), Some(route.port()), route.path_and_query())
}
