//! Sends a reply at the pace that the client reads it. A body that cannot be finished is left visibly cut.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::{Method, Name, Response};
use ringroad_ring::boxed;
use ringroad_telemetry::Milestone;
use smallvec::SmallVec;

use super::decorate::decorate;
use super::outcome::Outcome;
use super::reader::Reader;
use super::{Client, LocalFuture, Visit, forwarded, tunnel};
use crate::account::Replied;
use crate::fetch::Source;
use crate::memory::{self, THRIFTY_BLOCK_BYTES};
use crate::plugins::{self, Body};
use crate::shard::Shard;
use crate::transaction::Transaction;

/// With TLS each client has its own copy of what is queued, so it gets no more than this at a time.
const SEALED_BLOCK_BYTES: usize = 128 << 10;

pub struct Reply {
    pub response: Response,
    pub len: Option<u64>,
    pub body: Payload,
    /// Set if the response comes from the store.
    pub age: Option<Duration>,
    pub outcome: Outcome,
}

pub enum Payload {
    Pieces(SmallVec<[Bytes; 1]>),
    Stored(Box<Reader>, Vec<Piece>),
    /// These bytes of what the origin sends.
    Relayed(Body, Range<u64>),
    Tunnel(Box<tunnel::Opened>),
}

pub enum Piece {
    Text(Bytes),
    Part(Range<u64>),
}

impl Reply {
    pub fn bare(response: Response, body: Bytes, outcome: Outcome) -> Self {
        Self { response, len: Some(body.len() as u64), body: Payload::Pieces([body].into()), age: None, outcome }
    }

    /// A reply of the proxy's own.
    pub fn own(shard: &Shard, status: u16, content_type: &str, body: Bytes) -> Self {
        let mut response = Response::new(status);
        shard.with_date(|date| response.fields.set(Name::Date, date));
        response.fields.set(Name::CacheControl, "no-store");
        if !body.is_empty() {
            response.fields.set(Name::ContentType, content_type);
            response.fields.append("X-Content-Type-Options", "nosniff");
        }
        Self::bare(response, body, Outcome::default())
    }
}

pub async fn deliver(mut visit: Visit<'_>, client: &Rc<dyn Client>, mut reply: Reply) {
    dress(visit.transaction, &mut reply);
    if visit.transaction.plugged.is_some() {
        visit = boxed(|| plugins::send_response(visit, &mut reply)).await;
    }
    let (Visit { shard, transaction, .. }, Reply { response, len, body, outcome, .. }) = (visit, reply);
    client.send_head(shard, transaction, &response, len);
    let is_bare = transaction.request.method == Method::Head || !response.allows_body();
    transaction.ledger.mark(Milestone::ClientBeginWrite);
    transaction.ledger.reply.replace(Some(Replied { response, len, outcome }));
    if is_bare && !matches!(body, Payload::Tunnel(_)) || send_payload(visit, &**client, body).await.is_some() {
        client.end();
    }
}

/// Gives a reply the proxy's own fields.
#[inline]
pub fn dress(transaction: &Transaction, Reply { response, age, outcome, .. }: &mut Reply) {
    let (mut text, mut added, mut start) = (SmallVec::<[u8; 256]>::new(), SmallVec::<[(Name, usize); 8]>::new(), 0);
    decorate(transaction, response, *age, outcome, |name, value| {
        text.extend_from_slice(value);
        added.push((name, text.len()));
    });
    [Name::Server, Name::StrictTransportSecurity].into_iter().for_each(|name| response.fields.remove(name));
    added.iter().for_each(|&(name, end)| response.fields.add(name, &text[std::mem::replace(&mut start, end)..end]));
    if forwarded::may_map_locations(transaction, response) {
        forwarded::map_locations(transaction, response);
    }
}

/// Nothing if the body could not be sent whole.
#[inline]
pub async fn send_payload(visit: Visit<'_>, client: &dyn Client, body: Payload) -> Option<()> {
    match body {
        Payload::Tunnel(opened) => Box::pin(tunnel::run(visit, client, *opened)).await,
        Payload::Pieces(pieces) if pieces.iter().map(Bytes::len).sum::<usize>() > block_bytes(visit) => {
            Box::pin(send_in_blocks(visit, client, pieces.into_vec())).await
        }
        Payload::Pieces(pieces) => {
            pieces.iter().for_each(|bytes| client.send_body(bytes));
            Some(())
        }
        Payload::Stored(reader, pieces) => boxed(|| send_stored(visit, client, reader, pieces)).await,
        Payload::Relayed(body, part) => relay(visit.shard, client, body, part).await,
    }
}

/// When memory is short, a client gets its next block only once it has taken the last.
pub fn await_room<'a>(shard: &Shard, client: &'a dyn Client) -> LocalFuture<'a, io::Result<()>> {
    if memory::is_short(shard) { client.flushed() } else { client.room() }
}

#[inline]
pub fn sealed_block_bytes(shard: &Shard) -> usize {
    if memory::is_short(shard) { THRIFTY_BLOCK_BYTES } else { SEALED_BLOCK_BYTES }
}

#[inline]
fn block_bytes(Visit { shard, transaction, .. }: Visit<'_>) -> usize {
    if transaction.request.is_over_tls { sealed_block_bytes(shard) } else { usize::MAX }
}

async fn send_in_blocks(visit: Visit<'_>, client: &dyn Client, pieces: Vec<Bytes>) -> Option<()> {
    for mut rest in pieces {
        while !rest.is_empty() {
            await_room(visit.shard, client).await.ok()?;
            client.send_body(&rest.split_to(rest.len().min(block_bytes(visit))));
        }
    }
    Some(())
}

async fn send_stored(visit: Visit<'_>, client: &dyn Client, mut reader: Box<Reader>, pieces: Vec<Piece>) -> Option<()> {
    let _reading = visit.shard.reading.clone();
    for piece in pieces {
        match piece {
            Piece::Text(text) => client.send_body(&text),
            Piece::Part(mut part) => {
                while !part.is_empty() {
                    reader.await_room(visit, client).await.ok()?;
                    let Some(mut bytes) = reader.read(visit, part.clone()).await.ok()? else { break };
                    bytes.truncate(block_bytes(visit));
                    client.send_body(&bytes);
                    part.start += bytes.len() as u64;
                }
            }
        }
    }
    Some(())
}

async fn relay(shard: &Shard, client: &dyn Client, mut body: Body, part: Range<u64>) -> Option<()> {
    let mut offset = 0;
    while offset < part.end {
        let Some(bytes) = body.next().await.ok()? else {
            body.trailers().filter(|_| part == (0..u64::MAX)).inspect(|trailers| client.send_trailers(trailers));
            return (part.end == u64::MAX).then_some(());
        };
        let within = |position: u64| position.saturating_sub(offset).min(bytes.len() as u64) as usize;
        client.send_body(&bytes.slice(within(part.start)..within(part.end)));
        offset += bytes.len() as u64;
        if !body.is_done() {
            await_room(shard, client).await.ok()?;
        }
    }
    Some(())
}
