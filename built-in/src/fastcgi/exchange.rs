//! One request to a FastCGI server, and its reply.

use std::cell::Cell;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_lite::FutureExt;

use super::environment::{Script, variables};
use super::pool::{Link, Pool, Turn};
use super::wire::{self, Record};
use crate::syntax::{first_word, number};
use ringroad_plugins::{Bytes, Core, Error, Reader, Request, Response, Result, Transaction, Writer};

/// A script must be told a body's length, so one that states none is gathered first.
const LARGEST_GATHERED_BYTES: usize = 8 << 20;
const LARGEST_HEAD_BYTES: usize = 64 << 10;
const MOST_FIELDS: usize = 256;
const LONGEST_LOGGED_BYTES: usize = 2000;
/// After this, a new connection is taken to be waiting for a worker.
const ACCEPT_TIMEOUT: Duration = Duration::from_millis(100);

pub async fn answer(
    pool: Arc<Pool>,
    transaction: Transaction,
    request: Request,
    mut body: Reader,
) -> Result<(Response, Reader)> {
    let Some(script) = Script::in_path(request.url.path()).filter(Script::is_safe) else {
        return refusal(400, "this path cannot name a script");
    };
    let turn = pool.turn().await?;
    let stated = request.fields.get("Content-Length").and_then(|len| str::from_utf8(&len).ok()?.parse().ok());
    if stated.is_none() && body.wait_for(LARGEST_GATHERED_BYTES + 1).await? {
        return refusal(411, "a body of this size must state its length");
    }
    let variables =
        variables(&pool.settings, &transaction, (&request, stated.unwrap_or(body.available() as u64)), &script);
    let Some(opening) = wire::opening(&variables) else { return refusal(431, "a field is too long for FastCGI") };
    let timeout = transaction.records().http_connect_attempts_timeout.unwrap_or(Duration::MAX);
    let is_repeatable = matches!(request.method(), "GET" | "HEAD" | "OPTIONS") && body.total_len() == Some(0);
    let exchange = Exchange { core: transaction.core(), pool, opening: opening.into(), has_heard: Cell::new(false) };
    let mut output =
        Reader::produced_by(async move |output| exchange.run(turn, (body, is_repeatable), timeout, output).await);
    Ok((read_head(&mut output).await?, output))
}

fn refusal(status: u16, why: &str) -> Result<(Response, Reader)> {
    let mut response = Response::new(status);
    response.fields.set("Content-Type", "text/plain; charset=utf-8")?;
    response.fields.set("Cache-Control", "no-store")?;
    Ok((response, Bytes::from(format!("{why}\n")).into()))
}

struct Exchange {
    core: Core,
    pool: Arc<Pool>,
    opening: Bytes,
    has_heard: Cell<bool>,
}

impl Exchange {
    async fn run(
        &self,
        turn: Turn,
        (mut body, is_repeatable): (Reader, bool),
        timeout: Duration,
        output: Writer,
    ) -> Result<()> {
        let mut idle = turn.take_idle(&self.core);
        loop {
            let was_idle = idle.is_some();
            let mut link = match idle.take() {
                Some(link) => link,
                None => self.pool.connect(&self.core, timeout).await?,
            };
            match self.exchange(&link, &mut body, &output).await {
                // A server may close an idle connection just as it is used again.
                Err(_) if was_idle && is_repeatable && !self.has_heard.get() => continue,
                Err(error) if self.has_heard.get() && !output.is_abandoned() => {
                    tracing::warn!(throttled = true, "ats_fastcgi.so: a reply is cut short: {error}");
                    return Err(error);
                }
                Err(error) => return Err(error),
                Ok(is_reusable) => {
                    link.requests += 1;
                    if is_reusable && link.requests != self.pool.settings.requests_per_connection {
                        turn.finish(&self.core, link);
                    }
                    return Ok(());
                }
            }
        }
    }

    /// Says whether both directions have come to their ends.
    async fn exchange(&self, link: &Link, body: &mut Reader, output: &Writer) -> Result<bool> {
        let is_sent = Cell::new(false);
        let upload = async {
            // If the server stops reading, its reply or its close says why.
            let mut is_heeded = link.stream.send(&self.opening).await.is_ok();
            while is_heeded && !is_sent.get() {
                let (mut records, block) = (Vec::new(), body.next().await?);
                match &block {
                    Some(block) => wire::push(&mut records, wire::STDIN, block),
                    None => wire::end(&mut records, wire::STDIN),
                }
                is_heeded = link.stream.send(&records.into()).await.is_ok();
                is_sent.set(block.is_none());
            }
            pending().await
        };
        let make_room = async {
            self.core.sleep(ACCEPT_TIMEOUT).await;
            if link.requests == 0 && !self.has_heard.get() {
                let _unanswered = self.pool.note_unanswered();
                while !self.has_heard.get() {
                    self.core.sleep(ACCEPT_TIMEOUT).await;
                }
            }
            pending().await
        };
        Ok(upload.or(self.download(link, output)).or(make_room).await? && is_sent.get())
    }

    /// Says whether nothing has followed the reply.
    async fn download(&self, link: &Link, output: &Writer) -> Result<bool> {
        let (server, mut input) = (&self.pool.settings.server, BytesMut::new());
        let failure =
            |why: &dyn std::fmt::Display, status| Error::new(format_args!("{server}: {why}")).with_status(status);
        loop {
            while let Some(record) = wire::take(&mut input).map_err(|why| failure(&why, 502))? {
                match record {
                    Record::Output(bytes) => output.write(bytes)?,
                    Record::Errors(text) if text.is_empty() => {}
                    Record::Errors(text) => {
                        let text = String::from_utf8_lossy(&text[..text.len().min(LONGEST_LOGGED_BYTES)]);
                        tracing::warn!(throttled = true, "ats_fastcgi.so: {server} says {:?}", text.trim_end());
                    }
                    Record::End(0) => return Ok(input.is_empty()),
                    Record::End(2) => return Err(failure(&"it is overloaded", 503)),
                    Record::End(_) => return Err(failure(&"it has rejected the request", 502)),
                }
            }
            output.room().await?;
            if link.stream.receive(&mut input).await.map_err(|why| failure(&why, 502))? == 0 {
                return Err(failure(&"it closed the connection before the reply's end", 502));
            }
            self.has_heard.set(true);
        }
    }
}

/// RFC 3875 section 6. It leaves the body in `output`.
async fn read_head(output: &mut Reader) -> Result<Response> {
    let malformed =
        |why: &dyn std::fmt::Display| Error::new(format_args!("a script's head is malformed: {why}")).with_status(502);
    let mut wanted = 1;
    loop {
        if wanted > LARGEST_HEAD_BYTES || !output.wait_for(wanted).await? {
            return Err(malformed(&"it has no end"));
        }
        let (text, mut slots) = (output.peek(LARGEST_HEAD_BYTES), vec![httparse::EMPTY_HEADER; MOST_FIELDS]);
        match httparse::parse_headers(&text, &mut slots).map_err(|why| malformed(&why))? {
            httparse::Status::Partial => wanted = text.len() + 1,
            httparse::Status::Complete((len, fields)) => {
                output.consume(len);
                return response_of(fields).map_err(|why| malformed(&why));
            }
        }
    }
}

fn response_of(fields: &[httparse::Header<'_>]) -> Result<Response> {
    let is_status = |field: &&httparse::Header<'_>| field.name.eq_ignore_ascii_case("Status");
    let mut response = Response::new(200);
    fields
        .iter()
        .filter(|field| !is_status(field))
        .try_for_each(|field| response.fields.append(field.name, field.value))?;
    match fields.iter().find(is_status).map(|field| String::from_utf8_lossy(field.value)).as_deref().map(first_word) {
        Some((status, reason)) => {
            response.set_status(number(status, 200..=999)?);
            if !reason.is_empty() {
                response.set_reason(reason);
            }
        }
        None if response.fields.has("Location") => response.set_status(302),
        None => {}
    }
    Ok(response)
}
