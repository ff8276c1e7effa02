//! `PUSH`: the request's body is a whole HTTP response, to be stored under the request's URL.

use std::sync::Arc;
use std::time::Duration;

use crate::context::RequestContext;
use crate::fetch::FillTask;
use crate::key;
use crate::local_reply::LocalReply;
use bytes::{Buf, Bytes, BytesMut};
use ringroad_cache::{BodyInfo, Edit, Layout, disks, lookup, new_body_id};
use ringroad_cache_store::MAX_KEY_BYTES;
use ringroad_http::{
    BodyDecoder, ContentRange, Decoded, Framing, HeadScanner, Limits, Malformed, Method, Name, NotStored, Response,
};
use ringroad_telemetry::Metric;
use ringroad_txn::{Client, ClientError, FetchError, Timeouts, decode_available, exchanged_since, now, with_date};
use ringroad_upstream::Source;

pub async fn push(cx: &RequestContext) -> Result<(), LocalReply> {
    let (shard, txn, records) = (cx.cache(), &cx.txn, cx.txn.records());
    let client = txn.client().ok_or(FetchError::Client(ClientError::Gone))?;
    if !records.http_push_method_enabled {
        return Err(LocalReply::new(403, "PUSH is off; see proxy.config.http.push_method_enabled"));
    }
    let unstorable = |reason: &str| LocalReply::new(400, format!("the response cannot be stored: {reason}"));
    if !records.http_cache_http
        || txn.route.borrow().cache_control.never_cache
        || txn.key.borrow().text.len() > MAX_KEY_BYTES
    {
        return Err(unstorable("this URL is not cached"));
    }
    let (decoder, timeout) = (BodyDecoder::new(Framing::UntilClose), records.client_idle_timeout());
    let mut body = Pushed { client: &*client, input: BytesMut::new(), decoder, timeout };
    let mut response =
        body.head(&Limits { head_bytes: records.http_response_header_max_size, ..Limits::default() }).await?;
    cx.metrics().add(Metric::PushedHeadBytes, response.rendered_len() as i64);
    let framing = Framing::of_response(&response, Method::Get)?;
    body.decoder = BodyDecoder::new(framing);
    response.fields.remove_hop_by_hop();
    if !response.fields.has(Name::Date) {
        with_date(|date| response.fields.set(Name::Date, date));
    }
    let stored = txn.cache_terms().policy().store(&response, exchanged_since(now()));
    let stored = Arc::new(stored.map_err(|reason| unstorable(reason.token()))?);
    shard.await_recovery(Duration::MAX).await;
    let (key, len) = (key::for_cache(cx), framing.length());
    if ContentRange::of(&response.fields).is_some_and(|range| len != Some(range.total)) {
        return Err(unstorable(NotStored::Partial.token()));
    }
    let fragment_bytes = shard.cache.fragment_bytes(disks::stripe_of_head(shard, &key));
    if !FillTask::may_store(cx, &key, fragment_bytes, len.unwrap_or(1)) {
        return Err(unstorable(NotStored::TooLarge.token()));
    }
    let (lease, replaces) = lookup::claim(shard, &key).await.ok_or_else(|| unstorable("the cache is stopping"))?;
    let layout = Layout { id: new_body_id(), fragment_bytes };
    let info = BodyInfo { stored, layout, len, origin_status: response.status };
    let edit = Edit { pinned_until_unix_seconds: txn.pinned_until_unix_seconds(), overrules: true, ..Edit::default() };
    let (task, _) = FillTask::new(cx, false, lease, info, 0..len.unwrap_or(u64::MAX), Some(edit));
    match task.run(body).await? {
        true => {
            let sent = client.traffic().request_body_bytes.saturating_sub(response.rendered_len() as u64);
            cx.metrics().add(Metric::PushedBodyBytes, len.unwrap_or(sent) as i64);
            txn.response.replace(cx.reply.borrow_mut().make_local(if replaces { 200 } else { 201 }, "", Bytes::new()));
            Ok(())
        }
        false => {
            Err(LocalReply::new(503, "the response was not stored: it is too large, was purged, or the disk is behind"))
        }
    }
}

struct Pushed<'a> {
    client: &'a dyn Client,
    input: BytesMut,
    decoder: BodyDecoder,
    timeout: Duration,
}

impl Pushed<'_> {
    /// False at the end of the request.
    async fn receive(&mut self) -> Result<bool, ClientError> {
        Ok(self.client.receive_body(self.timeout).await?.map(|bytes| self.input.extend_from_slice(&bytes)).is_some())
    }

    async fn head(&mut self, limits: &Limits) -> Result<Response, LocalReply> {
        let (mut response, mut scanner) = (Response::default(), HeadScanner::default());
        while self.receive().await.map_err(FetchError::from)? {
            if scanner.worth_parsing(&self.input, limits)
                && let Some(len) = response.parse(&self.input, limits)?
            {
                self.input.advance(len);
                return Ok(response);
            }
        }
        Err(Malformed::Truncated.into())
    }
}

impl Source for Pushed<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        loop {
            match decode_available(&mut self.decoder, &mut self.input).map_err(ClientError::Malformed)? {
                Decoded::Data(bytes) => return Ok(Some(bytes)),
                Decoded::End => return Ok(None),
                Decoded::NeedMore if self.receive().await? => {}
                Decoded::NeedMore => self.decoder.close().map_err(ClientError::Malformed)?,
            }
        }
    }

    fn is_done(&self) -> bool {
        self.decoder.is_done()
    }
}
