//! Finds a request's remap rule, applies the guards on it, and gives the request its origin and its `Host`.

use ringroad_config::{Config, FilterQuery, Match, Records, RemapQuery, Rule, RuleKind};
use ringroad_http::{Form, Method, Name, Version};
use ringroad_txn::{Overruled, Request, Tunnel, Txn, Url};

use crate::context::RequestContext;
use crate::local_reply::{LocalReply, Page};
use crate::receive::check_method;
use crate::spelling::{self, query_of, remap_query, rules_for_pages, rules_passed_by};

/// Before remapping, a request that has only a path goes by its `Host`, which the last hook may have changed.
#[inline]
pub fn follow_host(cx: &RequestContext) -> Result<(), LocalReply> {
    if cx.txn.plugins.is_request_touched.take() { follow_changed_host(cx) } else { Ok(()) }
}

#[inline(never)]
fn follow_changed_host(cx: &RequestContext) -> Result<(), LocalReply> {
    let txn = &cx.txn;
    check_method_change(txn)?;
    let (mut request, mut earlier) = (txn.request_mut(), cx.earlier_url.borrow_mut());
    let is_url_changed = request.url.authority() != earlier.authority();
    if let Some(host) =
        host_set_by_hook(cx, &request).filter(|_| txn.received.get().form == Form::Path && !is_url_changed)
    {
        request.url = with_authority(txn, &request.url, host)?;
    }
    earlier.clone_from(&request.url);
    cx.host_mark.set(request.headers().mark());
    Ok(())
}

/// Makes the request's URL the origin's, and gives the transaction the plugins of its rule.
#[inline]
pub fn remap(cx: &RequestContext) -> Result<(), LocalReply> {
    let txn = &cx.txn;
    follow_host(cx)?;
    let (records, skips_remap) = (txn.records(), cx.has_request_hooks() && txn.plugins.choices.borrow().skips_remap);
    if skips_remap || txn.plugins.is_intercepted() || txn.route.borrow().sni_rule.is_some() {
        let request = txn.request();
        check_method(cx, &request, &records)?;
        txn.pristine_url.borrow_mut().clone_from(&request.url);
        txn.route.borrow_mut().is_remapped = true;
        if cx.has_request_hooks() {
            cx.earlier_url.borrow_mut().clone_from(&cx.before_hooks.borrow().url);
        }
        return Ok(());
    }
    let is_plain = spelling::respell(txn);
    let mut request = txn.request_mut();
    let query = query_of(txn, &request.url);
    let found = find_rule(txn, &query)?;
    if found.as_ref().is_some_and(|found| found.is_undecided) {
        return Err(LocalReply::new(400, "a remap rule's regular expression gave up on this host"));
    }
    check_access(cx, &request, &records, &query, found.as_ref(), is_plain)?;
    if txn.received.get().form == Form::Path && !records.reverse_proxy_enabled {
        return Err(LocalReply::new(400, "this proxy takes only requests for whole URLs"));
    }
    let mut pristine_url = txn.pristine_url.borrow_mut();
    translate(&query, found.as_ref(), &records, &mut pristine_url)?;
    if let Some(chain) = found.as_ref().and_then(|found| found.rule.plugins) {
        let had_hooks = cx.has_request_hooks();
        cx.config.plugins.attach_rule(txn, &request, chain);
        if cx.has_request_hooks() && !had_hooks {
            cx.before_hooks.borrow_mut().copy_from(&request);
        }
    }
    std::mem::swap(&mut request.url, &mut pristine_url);
    if cx.has_request_hooks() {
        cx.earlier_url.borrow_mut().clone_from(&request.url);
        cx.host_mark.set(request.headers().mark());
    }
    let mut route = txn.route.borrow_mut();
    (route.is_remapped, route.rule) = (true, found.map(|found| found.rule.position));
    Ok(())
}

/// Makes `Host` what the origin is to be told: its own name, or the client's under `url_remap.pristine_host_hdr`.
#[inline]
pub fn set_host(cx: &RequestContext) -> Result<(), LocalReply> {
    let txn = &cx.txn;
    let (mut request, mut route, pristine) = (txn.request_mut(), txn.route.borrow_mut(), txn.pristine_url.borrow());
    let skips_remap = cx.has_request_hooks() && txn.plugins.choices.borrow().skips_remap;
    route.keeps_host = txn.records.borrow().url_remap_pristine_host_hdr
        && (route.rule.is_some() || skips_remap)
        && !pristine.host_bytes().is_empty();
    if txn.received.get().form == Form::Authority && !route.keeps_host {
        let target = format!("{}:{}", request.url.host(), request.url.port());
        request.headers_mut().replace(Name::Host, target.as_bytes());
    } else if skips_remap && request.headers().has(Name::Host)
        || route.keeps_host && cx.has_request_hooks() && host_set_by_hook(cx, &request).is_some()
    {
        txn.plugins.is_request_touched.set(true);
    } else if !route.keeps_host {
        request.set_host_from_url();
    } else {
        pristine.with_authority(|site| {
            if request.headers().get(Name::Host) != Some(site) {
                request.headers_mut().replace(Name::Host, site);
            }
        });
    }
    drop((request, route));
    Ok(check_changes(txn)?)
}

/// Checks what hooks have made of a request that has been remapped, and gives its `Host` the usual spelling.
#[inline]
pub fn check_changes(txn: &Txn) -> Result<(), Overruled> {
    if txn.plugins.is_request_touched.take() { check_changed_request(txn) } else { Ok(()) }
}

#[inline(never)]
fn check_changed_request(txn: &Txn) -> Result<(), Overruled> {
    check_method_change(txn)?;
    let request = txn.request();
    if request.url.host().is_empty() && !txn.plugins.is_intercepted() {
        return Err(txn.fail_plugin("the request's URL has no host"));
    }
    if request.url.with_authority(|own| request.headers().only(Name::Host) == Some(own)) {
        return Ok(());
    }
    let named = with_authority(txn, &txn.pristine_url(), &request.host_header())?;
    let host = if named.host().is_empty() { request.url.authority() } else { named.authority() };
    let is_as_given = request
        .headers()
        .only(Name::Host)
        .is_some_and(|given| given == host.as_bytes() || given == request.url.authority().as_bytes());
    drop(request);
    if !is_as_given && txn.received.get().form != Form::Authority {
        txn.request_mut().headers_mut().replace(Name::Host, host.as_bytes());
    }
    Ok(())
}

/// The origin's URL for `url`, and its rule, heeding no guard and no plugin. It is for naming objects.
pub fn without_guards<'a>(
    config: &'a Config,
    records: &Records,
    url: &mut Url,
    recv_port: u16,
) -> Result<(Url, Option<&'a Rule>), LocalReply> {
    spelling::respell_url(config, url, recv_port);
    let (query, mut origin) = (remap_query(url, recv_port), Url::blank());
    let found = config.remap.decide(&query).filter(|found| found.rule.kind == RuleKind::Map && !found.is_undecided);
    translate(&query, found.as_ref(), records, &mut origin)?;
    Ok((origin, found.map(|found| found.rule)))
}

/// For a page that an origin has sent in place of opening a WebSocket. It must not be one that the client could not
/// have had by asking for it.
pub fn check_page(txn: &Txn) -> Result<(), LocalReply> {
    for rule in rules_for_pages(txn.config(), &query_of(txn, &txn.pristine_url()))? {
        if Some(rule.position) != txn.route.borrow().rule && rule.plugins.is_some() {
            return Err(LocalReply::new(
                403,
                "the origin has opened no WebSocket, and its pages are under another rule",
            ));
        }
        check_guards(txn, (&txn.request(), &txn.pristine_url()), rule)?;
    }
    Ok(())
}

#[inline]
fn find_rule<'a>(txn: &'a Txn, query: &RemapQuery<'_>) -> Result<Option<Match<'a>>, LocalReply> {
    let remap = &txn.config().remap;
    match txn.tunnel.get() {
        None | Some(Tunnel::WebSocket) => Ok(remap.decide(query)),
        Some(Tunnel::Blind) => Ok(remap.decide_tunnel(query.host, query.port)),
        Some(Tunnel::Connect) => match (remap.decide_tunnel(query.host, query.port), remap.decide(query)) {
            // Nothing in a tunnel is read, so it would lead past all that applies to requests for the rule's origin.
            (None, Some(found)) if found.rule.kind == RuleKind::Map => {
                Err(LocalReply::new(403, "CONNECT needs a `map tunnel://` rule").page(Page::ConnectForbidden))
            }
            (tunnel, redirect) => Ok(tunnel.or(redirect)),
        },
    }
}

/// Applies the rule's filters or `ip_allow.yaml`, its redirect, and the guards of the rules for other spellings.
#[inline]
fn check_access(
    cx: &RequestContext,
    request: &Request,
    records: &Records,
    query: &RemapQuery<'_>,
    found: Option<&Match<'_>>,
    is_plain: bool,
) -> Result<(), LocalReply> {
    let (txn, is_operator) = (&cx.txn, cx.txn.peer.is_operator);
    let guarded = found.filter(|found| found.rule.is_guarded() && !is_operator);
    match guarded.and_then(|found| ask_filters(txn, request, found.rule)) {
        Some(false) => return Err(LocalReply::forbidden()),
        None if found.is_none_or(|found| found.rule.obeys_ip_allow) => check_method(cx, request, records)?,
        _ => {}
    }
    if let Some(found) = found.filter(|found| found.rule.is_guarded() || found.rule.kind != RuleKind::Map) {
        if let RuleKind::Redirect { permanent } = found.rule.kind {
            let temporary = if request.version == Version::Http10 { 302 } else { 307 };
            return Err(LocalReply::redirect(if permanent { 301 } else { temporary }, found.url(query.path_and_query)));
        }
        check_referer(txn, (request, &request.url), found.rule)?;
        if found.rule.kind == RuleKind::Inspector {
            return Err(LocalReply::new(404, "there are no inspector pages"));
        }
    }
    if is_operator || is_plain && !txn.config().remap.has_guards() {
        return Ok(());
    }
    let passed_by = rules_passed_by(txn.config(), query, found, is_plain)?;
    passed_by.into_iter().try_for_each(|rule| check_guards(txn, (request, &request.url), rule))
}

#[inline(always)]
fn translate(
    query: &RemapQuery<'_>,
    found: Option<&Match<'_>>,
    records: &Records,
    to: &mut Url,
) -> Result<(), LocalReply> {
    let unusual = |port, scheme: ringroad_config::Scheme| Some(port).filter(|&port| port != scheme.default_port());
    match (found, &records.header_parse_no_host_url_redirect) {
        (Some(found), _) => {
            found.translate(
                query.path_and_query,
                to.begin_anew(found.scheme, &found.host, unusual(found.port, found.scheme)),
            );
        }
        (None, Some(url)) if query.host.is_empty() => return Err(LocalReply::redirect(302, url.as_bytes().into())),
        _ if query.host.is_empty() => return Err(LocalReply::new(400, "the request names no host").page(Page::NoHost)),
        _ if records.url_remap_remap_required => {
            return Err(LocalReply::new(404, "no remap rule matches the URL").page(Page::NoMapping));
        }
        _ => to.begin_anew(query.scheme, query.host, unusual(query.port, query.scheme)).extend(query.path_and_query),
    }
    Ok(())
}

fn check_guards(txn: &Txn, asked: (&Request, &Url), rule: &Rule) -> Result<(), LocalReply> {
    if ask_filters(txn, asked.0, rule) == Some(false) {
        return Err(LocalReply::forbidden());
    }
    check_referer(txn, asked, rule)
}

fn ask_filters(txn: &Txn, request: &Request, rule: &Rule) -> Option<bool> {
    let (client, local) = (txn.peer.subject(&txn.records()), txn.peer.local.ip());
    rule.decide(&FilterQuery { client, local, method: request.method_bytes() })
}

fn check_referer(txn: &Txn, (request, url): (&Request, &Url), rule: &Rule) -> Result<(), LocalReply> {
    let (records, referer) = (txn.records(), request.headers().get(Name::Referer));
    let is_asked = records.http_referer_filter && !txn.peer.is_operator;
    let elsewhere = is_asked.then(|| rule.refuse_referer(referer, &url.as_named(), &records));
    elsewhere.flatten().map_or(Ok(()), |location| Err(LocalReply::redirect(302, location)))
}

fn check_method_change(txn: &Txn) -> Result<(), Overruled> {
    let method = txn.request.borrow().method_kind();
    if method != txn.received.get().method && (method == Method::Connect || txn.tunnel.get().is_some()) {
        return Err(txn.fail_plugin("a request cannot be turned into one for a tunnel, or out of one"));
    }
    Ok(())
}

fn host_set_by_hook<'a>(cx: &RequestContext, request: &'a Request) -> Option<&'a [u8]> {
    request.headers().since(cx.host_mark.get()).find(|field| field.known == Some(Name::Host)).map(|field| field.value)
}

fn with_authority(txn: &Txn, url: &Url, host: &[u8]) -> Result<Url, Overruled> {
    let mut url = url.clone();
    url.set_authority(host).map_err(|error| txn.fail_plugin(format_args!("Host: {error}")))?;
    Ok(url)
}
