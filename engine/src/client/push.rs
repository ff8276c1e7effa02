//! `PUSH`: the request's body is a whole HTTP response, to be stored under the request's URL.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use ringroad_cache_store::MAX_KEY_BYTES;
use ringroad_http::{
    BodyDecoder, ContentRange, Decoded, Framing, HeadScanner, Limits, Malformed, Method, Name, NotStored, Response,
};

use super::{Client, Refusal, Reply, Visit};
use crate::cache::fill::Arrival;
use crate::cache::keeper;
use crate::cache::{Edit, Layout, disks, new_body_id};
use crate::fetch::{ClientFault, Failure, Pump, Source, take_available};
use crate::shard::{exchanged_since, now};

pub async fn push(visit: Visit<'_>, client: &Rc<dyn Client>) -> Result<Reply, Refusal> {
    let (Visit { shard, transaction, .. }, records) = (visit, &visit.transaction.records);
    if !records.http_push_method_enabled {
        return Err(Refusal::new(403, "PUSH is off; see proxy.config.http.push_method_enabled"));
    }
    let unstorable = |reason: &str| Refusal::new(400, format!("the response cannot be stored: {reason}"));
    if !records.http_cache_http || transaction.control.never_cache || transaction.route.key_text().len() > MAX_KEY_BYTES
    {
        return Err(unstorable("this URL is not cached"));
    }
    let (decoder, patience) =
        (BodyDecoder::new(Framing::UntilClose), transaction.silence(records.http_transaction_no_activity_timeout_in));
    let mut body = Pushed { client: &**client, input: BytesMut::new(), decoder, patience };
    let mut response =
        body.head(&Limits { head_bytes: records.http_response_header_max_size, ..Limits::default() }).await?;
    let framing = Framing::of_response(&response, Method::Get)?;
    body.decoder = BodyDecoder::new(framing);
    response.fields.remove_hop_by_hop();
    if !response.fields.has(Name::Date) {
        shard.with_date(|date| response.fields.set(Name::Date, date));
    }
    let stored = transaction.policy().store(&response, exchanged_since(now()));
    let stored = Arc::new(stored.map_err(|reason| unstorable(reason.token()))?);
    shard.await_cache(Duration::MAX).await;
    let (key, len) = (transaction.route.cache_key().asked_as(super::names_of(transaction)), framing.length());
    if ContentRange::of(&response.fields).is_some_and(|range| len != Some(range.total)) {
        return Err(unstorable(NotStored::Partial.token()));
    }
    let fragment_bytes = shard.node.fragment_bytes(disks::stripe_of_head(shard, &key));
    if !Pump::may_store(visit, &key, fragment_bytes, len.unwrap_or(1)) {
        return Err(unstorable(NotStored::TooLarge.token()));
    }
    let (lease, replaces) = keeper::claim(shard, &key).await.ok_or_else(|| unstorable("the cache is stopping"))?;
    let layout = Layout { id: new_body_id(), fragment_bytes };
    let arrival = Arrival { stored, layout, len, origin_status: response.status };
    let edit =
        Edit { pinned_until_unix_seconds: transaction.pinned_until_unix_seconds(), overrules: true, ..Edit::default() };
    let (pump, _) = Pump::new(Visit { client: None, ..visit }, lease, arrival, 0..len.unwrap_or(u64::MAX), Some(edit));
    match pump.run(body).await? {
        true => Ok(Reply::own(shard, if replaces { 200 } else { 201 }, "", Bytes::new())),
        false => {
            Err(Refusal::new(503, "the response was not stored: it is too large, was purged, or the disk is behind"))
        }
    }
}

struct Pushed<'a> {
    client: &'a dyn Client,
    input: BytesMut,
    decoder: BodyDecoder,
    patience: Duration,
}

impl Pushed<'_> {
    /// False at the end of the request.
    async fn receive(&mut self) -> Result<bool, ClientFault> {
        Ok(self.client.receive_body(self.patience).await?.map(|bytes| self.input.extend_from_slice(&bytes)).is_some())
    }

    async fn head(&mut self, limits: &Limits) -> Result<Response, Refusal> {
        let (mut response, mut scanner) = (Response::default(), HeadScanner::default());
        while self.receive().await.map_err(Failure::from)? {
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
    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            match take_available(&mut self.decoder, &mut self.input).map_err(ClientFault::Malformed)? {
                Decoded::Data(bytes) => return Ok(Some(bytes)),
                Decoded::End => return Ok(None),
                Decoded::NeedMore if self.receive().await? => {}
                Decoded::NeedMore => self.decoder.close().map_err(ClientFault::Malformed)?,
            }
        }
    }

    fn is_done(&self) -> bool {
        self.decoder.is_done()
    }
}
