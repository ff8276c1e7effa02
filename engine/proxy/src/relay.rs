//! A body that an origin or a plugin is sending, on its way to one client.

use std::ops::Range;
use std::rc::Rc;

use ringroad_budget::CoreBudget;
use ringroad_txn::{Client, LocalFuture};
use ringroad_upstream::{Body, Source};

use crate::context::RequestContext;
use crate::reply::{Stream, await_room};

/// These bytes of a body that an origin or a plugin is sending.
pub struct Relayed {
    body: Body,
    part: Range<u64>,
    passes_trailers: bool,
    may_splice: bool,
    budget: Rc<CoreBudget>,
}

impl Relayed {
    pub fn new(cx: &RequestContext, body: Body, part: Range<u64>) -> Box<Self> {
        let records = cx.txn.records();
        Box::new(Self {
            body,
            passes_trailers: !records.http_drop_chunked_trailers,
            // A splice holds nothing, and so cannot let the origin run ahead as far as flow control says.
            may_splice: part == (0..u64::MAX) && !records.http_flow_control_enabled,
            part,
            budget: cx.proxy.budget.clone(),
        })
    }
}

impl Stream for Relayed {
    fn send<'a>(mut self: Box<Self>, client: &'a dyn Client) -> LocalFuture<'a, Option<()>> {
        Box::pin(async move {
            let (mut offset, part) = (0, self.part.clone());
            while offset < part.end {
                if let (Body::Origin(origin), true) = (&mut self.body, self.may_splice)
                    && let Some(socket) =
                        client.body_socket().filter(|_| origin.is_spliceable() && !self.budget.is_low())
                {
                    client.flushed().await.ok()?;
                    let moved = origin.splice_to(socket).await.ok()?;
                    client.count_body(moved);
                    if moved > 0 {
                        continue;
                    }
                }
                let Some(bytes) = self.body.next().await.ok()? else {
                    let trailers = self.body.trailers().filter(|_| part == (0..u64::MAX) && self.passes_trailers);
                    trailers.inspect(|trailers| client.send_trailers(trailers));
                    return (part.end == u64::MAX).then_some(());
                };
                let within = |position: u64| position.saturating_sub(offset).min(bytes.len() as u64) as usize;
                client.send_body(&bytes.slice(within(part.start)..within(part.end)));
                offset += bytes.len() as u64;
                if !self.body.is_done() {
                    await_room(&self.budget, client).await.ok()?;
                }
            }
            Some(())
        })
    }
}
