//! A purge that this node has accepted, put so that nodes with other rules find its objects too.
//!
//! A parent knows an object by the URL that the edge asks it for, and that URL is the edge's key. So a message names
//! its objects by the URLs of the tiers on both sides.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use ringroad_cache::rules::{self, Mode, Rule, Test};
use ringroad_cache::{NameKind, Purge, purge};
use ringroad_config::{Config, RuleKind, Target};
use ringroad_fleet::{Key, Member, Message, Position, Text};
use ringroad_http::Name;
use ringroad_ring as ring;
use ringroad_txn::{Txn, Url};

use crate::context::{Proxy, RequestContext};
use crate::explain::parse_get;
use crate::key::client_url;
use crate::local_reply::LocalReply;
use crate::operator::OperatorRequest;

/// The most remap rules that a pattern for whole URLs is put into the parents' terms for. Each costs every node a rule.
const TRANSLATED_SITE_LIMIT: usize = 64;
/// These concern the purge or its sender, and say nothing of the object.
const PRIVATE_HEADERS: [Name; 6] =
    [Name::Host, Name::Authorization, Name::ContentLength, Name::Expect, Name::Via, Name::MaxForwards];

/// Puts a purge in the stream. The inner error says why it has not spread, and what becomes of it.
pub async fn spread(
    member: &Member,
    config: &Config,
    purges: &[Purge],
    request: Option<&RequestContext>,
) -> Result<Result<Position, String>, LocalReply> {
    let has_parents =
        !config.parents.is_empty() || request.is_some_and(|cx| cx.txn.plugins.choices.borrow().parent.is_some());
    let (mut message, mut all_rules) = (Message::default(), Vec::new());
    for purge in purges {
        match purge {
            Purge::Key(key, mode) => {
                let host = key.host_place();
                message.keys.push(Key { text: Text(key.text().clone()), host: (host.start, host.end) });
                message.soft = *mode == Mode::Soft;
            }
            Purge::Rules(rules) => all_rules.extend(rules.iter().cloned()),
        }
    }
    for rule in all_rules.clone() {
        match rule.kind {
            NameKind::Url => all_rules.push(Rule { kind: NameKind::Key, covers_unnamed: false, ..rule }),
            NameKind::Key if has_parents => all_rules.extend(for_parents(config, rule)?),
            NameKind::Key => {}
        }
    }
    message.rules = purge::encode_all(&all_rules)?.into_iter().map(Text).collect();
    request.inspect(|cx| describe(cx, has_parents, &mut message));
    let (question, answer) = ring::oneshot();
    member.spread(&message, |outcome| question.answer(outcome));
    Ok(answer.await.unwrap_or_else(|| Err("the server is stopping".into())))
}

/// Has every node purge all that the transaction's remap rule has fetched. Without a fleet, it does nothing.
pub async fn purge_remap_rule(proxy: &Rc<Proxy>, txn: &Txn) -> Result<(), LocalReply> {
    // A request that only names an object may be another node's purge, which must not cause a further one.
    let Some(rule) = txn.rule().filter(|_| proxy.fleet.is_some() && !txn.peer.is_operator) else { return Ok(()) };
    let mut url = txn.pristine_url().clone();
    url.set_path_and_query(format!("/{}", rule.path()));
    let request = parse_get(&client_url(&url), b"").ok_or_else(|| LocalReply::new(400, "the rule has no URL"))?;
    let own_site = OperatorRequest::of(proxy, request).await?.purge(Mode::Hard, Some(Test::All)).await;
    if rule.site().is_none_or(|site| site.host != url.host()) {
        // The rule has other hosts, whose objects only their origins' URLs tell.
        let mut pieces = rule.to.host.split('$');
        let mut host = escape(pieces.next().unwrap_or_default());
        pieces.for_each(|piece| host += &format!("[^/]*{}", escape(piece.get(1..).unwrap_or_default())));
        let (scheme, port, path) = (rule.to.scheme.as_str(), rule.to.port, escape(rule.to_path()));
        let usual = if port == rule.to.scheme.default_port() { "?" } else { "" };
        let pattern = rules::compile(&format!("^{scheme}://{host}(:{port}){usual}/{path}"));
        let pattern = pattern.map_err(|error| LocalReply::new(500, error.to_string()))?;
        let rule = Rule::of_keys(Mode::Hard, Bytes::new(), Test::Pattern { pattern, client_path: Bytes::new() });
        crate::purge::carry_out(proxy, vec![Purge::Rules(vec![rule])], None).await?;
    }
    own_site.map(drop)
}

/// Adds what another node needs to route the request by its own rules and plugins.
fn describe(cx: &RequestContext, has_parents: bool, message: &mut Message) {
    let (txn, request) = (&cx.txn, cx.txn.request());
    if !txn.route.borrow().is_remapped {
        // A plugin has named the object by its key.
        return message.urls.extend(asked_of_parent(txn.key.borrow().name()).map(|url| Text(url.into())));
    }
    let mut urls = vec![client_url(&cx.received_url()), client_url(&txn.pristine_url())];
    let mut upstream = request.url.clone();
    if has_parents && upstream.set_authority(request.host_header()).is_ok() {
        urls.push(client_url(&upstream));
    }
    urls.dedup();
    message.urls = urls.into_iter().map(|url| Text(url.into())).collect();
    if cx.has_request_hooks() {
        let (mut headers, mut lines) = (cx.before_hooks.borrow().headers().clone(), Vec::new());
        headers.remove_hop_by_hop();
        PRIVATE_HEADERS.into_iter().for_each(|name| headers.remove(name));
        let key = txn.key.borrow();
        let is_in_key = |cookie: &&[u8]| cookie.contains(&b'=') && memchr::memmem::find(&key.text, cookie).is_some();
        let cookies = headers.lines(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
        let cookies = Vec::from_iter(cookies.map(<[u8]>::trim_ascii).filter(is_in_key)).join(&b"; "[..]);
        headers.remove(Name::Cookie);
        if !cookies.is_empty() {
            headers.add(Name::Cookie, cookies);
        }
        headers.render(&mut lines);
        message.headers = Text(lines.into());
    }
}

/// A rule for keys, as rules for the URLs that parents are asked for.
fn for_parents(config: &Config, rule: Rule) -> Result<Vec<Rule>, LocalReply> {
    if !rule.scope.is_empty() {
        let scope = asked_of_parent(&rule.scope).map(Bytes::from);
        return Ok(Vec::from_iter(scope.map(|scope| Rule { kind: NameKind::Url, scope, ..rule })));
    }
    // A pattern for whole URLs may name the client's, which a parent never sees.
    let Test::Pattern { pattern, .. } = &rule.test else { return Ok(Vec::new()) };
    let mut places = BTreeSet::new();
    for map in config.remap.rules().iter().filter(|map| map.kind == RuleKind::Map && !map.to.host.contains('$')) {
        let url = |server: &Target, path: &str| {
            let path = format!("/{path}");
            client_url(&Url::from_valid_parts(
                server.scheme,
                server.host.as_bytes(),
                Some(server.port),
                path.as_bytes(),
            ))
        };
        // If the rule takes any host, a pattern that names one cannot be followed, but one for the path can.
        let site = map.site().unwrap_or(&map.to);
        let server = if config.records.url_remap_pristine_host_hdr { site } else { &map.to };
        let (asked, clients) =
            (url(&Target { scheme: map.to.scheme, ..server.clone() }, map.to_path()), url(site, map.path()));
        places.extend((asked != clients).then_some((asked, clients)));
    }
    if places.len() > TRANSLATED_SITE_LIMIT {
        let cause = format!("with parents and more than {TRANSLATED_SITE_LIMIT} remap rules, a pattern needs a prefix");
        return Err(LocalReply::new(400, cause));
    }
    let translate = |(asked, clients): (Vec<u8>, Vec<u8>)| {
        let test = Test::Pattern { pattern: pattern.clone(), client_path: clients.into() };
        Rule { mode: rule.mode, kind: NameKind::Url, scope: asked.into(), test, covers_unnamed: false }
    };
    Ok(places.into_iter().map(translate).collect())
}

/// A key is the origin's URL, after the client's host if that is what the request names.
fn asked_of_parent(key: &[u8]) -> Option<Vec<u8>> {
    let mut words = key.split(|&byte| byte == b' ');
    match (words.next()?, words.next()) {
        (url, None) => Some(url.into()),
        (site, Some(url)) => {
            let mut url = Url::parse(url).ok()?;
            url.set_authority(site).ok().map(|()| client_url(&url))
        }
    }
}

fn escape(text: &str) -> String {
    text.bytes()
        .map(|byte| if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("\\x{byte:02x}") })
        .collect()
}
