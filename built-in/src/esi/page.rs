//! Puts a page together as its template arrives. Includes are fetched side by side, and sent in their order.

use std::cell::Cell;
use std::io::Write;

use flate2::write::GzDecoder;
use futures_util::future::{FutureExt, LocalBoxFuture, try_join_all};
use futures_util::stream::{self, TryStreamExt};
use ringroad_plugins::{Bytes, BytesMut, Fields, Reader, Request, Result, Transaction, Writer};

use super::Settings;
use super::expression::Variables;
use super::markup::{Node, Stop, next_node};
use crate::syntax::{as_markup_text, escaped};

/// How many of a template's nodes are worked on at a time. Each include has a text beside it, as a rule.
const NODES_AT_ONCE: usize = 32;
const MOST_INCLUDES: u32 = 1000;
const LARGEST_INCLUDE_BYTES: usize = 4 << 20;
/// So much gzip comes to a megabyte at most.
const INFLATION_STEP_BYTES: usize = 1 << 10;
const DEPTH_HEADER: &str = "X-Esi-Depth";

/// What a template's head says about reading it.
#[derive(Clone, Copy, Default)]
pub struct Kind {
    is_gzip: bool,
    is_markup: bool,
}

struct Template {
    input: Reader,
    inflater: Option<GzDecoder<Vec<u8>>>,
    unread: BytesMut,
    has_ended: bool,
    largest_element_bytes: usize,
}

struct Page<'a> {
    settings: &'a Settings,
    transaction: &'a Transaction,
    variables: Variables<'a>,
    escape: fn(&[u8]) -> Vec<u8>,
    includes: Cell<u32>,
}

impl Kind {
    pub fn of(fields: &Fields) -> Result<Self> {
        let is_gzip = match fields.get("Content-Encoding").map(|coding| coding.to_ascii_lowercase()).as_deref() {
            None | Some(b"identity") => false,
            Some(b"gzip") => true,
            Some(other) => return Err(format!("a template cannot be in the coding {}", other.escape_ascii()).into()),
        };
        let kind = String::from_utf8_lossy(&fields.get("Content-Type").unwrap_or_default()).to_ascii_lowercase();
        Ok(Self { is_gzip, is_markup: kind.contains("html") || kind.contains("xml") })
    }
}

pub async fn assemble(settings: &Settings, transaction: &Transaction, input: Reader, output: Writer) -> Result<()> {
    let kind = transaction.context::<Kind>().map(|kind| *kind).unwrap_or_default();
    let (url, fields) = (transaction.pristine_url(), transaction.request().fields.clone());
    let variables = Variables { url, fields, allowed_cookies: &settings.cookies };
    let escape = if kind.is_markup { as_markup_text } else { as_string_content };
    let page = &Page { settings, transaction, variables, escape, includes: Cell::new(0) };
    let (inflater, largest_element_bytes) =
        (kind.is_gzip.then(|| GzDecoder::new(Vec::new())), settings.largest_element_bytes);
    let template = Template { input, inflater, unread: BytesMut::new(), has_ended: false, largest_element_bytes };
    let nodes = stream::try_unfold(template, async |mut it| Ok(it.next().await?.map(|node| (node, it))));
    let parts = nodes.map_ok(|node| async move { page.render(&node, false).await }).try_buffered(NODES_AT_ONCE);
    parts.try_for_each(|part| output.send(part)).await
}

impl Template {
    async fn next(&mut self) -> Result<Option<Node>> {
        loop {
            let mut rest = &self.unread[..];
            match (!rest.is_empty()).then(|| next_node(&mut rest, self.has_ended)) {
                None if self.has_ended => return Ok(None),
                Some(Ok(node)) => {
                    drop(self.unread.split_to(self.unread.len() - rest.len()));
                    return Ok(Some(node));
                }
                Some(Err(Stop::Malformed(why))) => return Err(format!("a template cannot be read: {why}").into()),
                Some(Err(Stop::NeedsMore)) if self.has_ended => return Err("a template ends within a tag".into()),
                _ if self.unread.len() > self.largest_element_bytes => {
                    return Err("a template has an element that is larger than --max-doc-size".into());
                }
                // Waiting for a fair part more keeps a long element from being read anew for every byte.
                _ => self.receive(self.unread.len() / 4).await?,
            }
        }
    }

    async fn receive(&mut self, least_bytes: usize) -> Result<()> {
        let goal = self.unread.len() + least_bytes;
        while self.unread.len() <= goal && !self.has_ended {
            self.has_ended = !self.input.wait_for(1).await?;
            match &mut self.inflater {
                None => self.unread.extend_from_slice(&self.input.take(usize::MAX)),
                Some(inflater) => {
                    inflater.write_all(&self.input.take(INFLATION_STEP_BYTES))?;
                    if self.has_ended {
                        inflater.try_finish()?
                    } else {
                        inflater.flush()?
                    }
                    self.unread.extend_from_slice(&std::mem::take(inflater.get_mut()));
                }
            }
        }
        Ok(())
    }
}

impl Page<'_> {
    fn render<'a>(&'a self, node: &'a Node, expands: bool) -> LocalBoxFuture<'a, Result<Bytes>> {
        let all = async move |nodes: &'a [Node], expands| {
            Ok(try_join_all(nodes.iter().map(|node| self.render(node, expands))).await?.concat().into())
        };
        let rendered = async move {
            match node {
                Node::Text(text) if expands => Ok(self.variables.expand(text, self.escape).into()),
                Node::Text(text) => Ok(text.clone().into()),
                Node::Group(nodes) => all(nodes, expands).await,
                Node::Vars(nodes) => all(nodes, true).await,
                Node::Choose(branches) => {
                    let holds = |test: &Option<Vec<u8>>| test.as_ref().is_none_or(|test| self.variables.holds(test));
                    all(branches.iter().find(|(test, _)| holds(test)).map_or(&[], |(_, nodes)| nodes), expands).await
                }
                Node::Try(attempt, except) => match all(attempt, expands).await {
                    Err(_) => all(except, expands).await,
                    done => done,
                },
                Node::Include { source, alternative, may_fail } => {
                    let outcome = match (self.include(source).await, alternative) {
                        (Err(_), Some(alternative)) => self.include(alternative).await,
                        (outcome, _) => outcome,
                    };
                    outcome.or_else(|error| if *may_fail { Ok(Bytes::new()) } else { Err(error) })
                }
            }
        };
        rendered.boxed_local()
    }

    async fn include(&self, source: &[u8]) -> Result<Bytes> {
        let Variables { url, fields, .. } = &self.variables;
        let depth =
            fields.get(DEPTH_HEADER).and_then(|depth| str::from_utf8(&depth).ok()?.parse::<u32>().ok()).unwrap_or(0);
        if depth >= self.settings.deepest_inclusion {
            return Err(format!("includes may nest {} deep", self.settings.deepest_inclusion).into());
        } else if self.includes.replace(self.includes.get() + 1) >= MOST_INCLUDES {
            return Err(format!("a page may have {MOST_INCLUDES} includes").into());
        }
        let source = String::from_utf8_lossy(source).replace("&amp;", "&");
        let url = url.join(self.variables.expand(source.trim().as_bytes(), as_url_part))?;
        let host = url.host().trim_matches(['[', ']']);
        if self.settings.hosts.as_ref().is_some_and(|hosts| !hosts.is_match(host.as_bytes())) {
            return Err(format!("--include-host-allow does not match the host {host} of an include").into());
        }
        let (shown, mut request): (_, Request) =
            (url.path().escape_ascii().to_string(), crate::background::request_like(self.transaction, url)?);
        ["Accept-Encoding", "Content-Type", "Expect"].into_iter().for_each(|name| request.fields.remove(name));
        request.fields.set(DEPTH_HEADER, (depth + 1).to_string())?;
        let (core, client) = (self.transaction.core(), Some(self.transaction.client()));
        match core.fetch(request, Bytes::new(), client).await? {
            (response, mut body)
                if matches!(response.status(), 200 | 204) && !response.fields.has("Content-Encoding") =>
            {
                body.read_to_end(LARGEST_INCLUDE_BYTES).await
            }
            (response, _) => Err(format!("the include {shown} has failed with status {}", response.status()).into()),
        }
    }
}

/// For scripts and JSON.
fn as_string_content(value: &[u8]) -> Vec<u8> {
    escaped(value, b"<>\\\"'`", |byte| format!("\\u{byte:04x}"))
}

/// A client may choose a part of an include's URL, but not lead it out of its folder or to another host.
fn as_url_part(value: &[u8]) -> Vec<u8> {
    escaped(value, if value.iter().all(|&byte| byte == b'.') { b"." } else { b"/\\?#@" }, |byte| format!("%{byte:02X}"))
}
