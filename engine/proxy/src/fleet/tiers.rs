//! Keeps an edge from refilling from a parent that has yet to apply a purge. The edge tells the parent how far it has
//! come. A parent that is behind waits a moment, and otherwise goes past its cache.

use std::time::Duration;

use ringroad_fleet::Demand;
use ringroad_http::{Method, Name};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{Asker, Txn};

use crate::context::{Proxy, RequestContext};

/// How long a request waits for this node to come as far as its edge.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(250);
const CATCH_UP_POLL: Duration = Duration::from_millis(1);

/// Takes the header out of the request, before any plugin, log or origin can see it. Says whether it has a demand
/// that this node does not [`meet`] yet.
pub fn take_demand(cx: &RequestContext) -> bool {
    let verify = |value: &[u8]| cx.config.signer.as_ref()?.verify(value, ring::unix_millis() / 1000);
    let demand = cx.txn.request.borrow().headers().only(Name::FleetPosition).and_then(verify);
    cx.txn.request_mut().headers_mut().remove(Name::FleetPosition);
    let Some(member) = &cx.proxy.fleet else { return false };
    let Some(demand) = demand else {
        cx.metrics().increment(Metric::FleetEdgeForgeries);
        return false;
    };
    cx.txn.route.borrow_mut().asker = Asker::Edge;
    cx.demand.set(demand);
    !member.progress().meets(demand)
}

/// Resolves when the cache may answer the request, or the request has been set to go past it.
pub async fn meet(cx: &RequestContext) {
    let (Some(member), demand, began) = (&cx.proxy.fleet, cx.demand.get(), ring::now()) else { return };
    let progress = member.progress();
    while !progress.meets(demand) {
        if !progress.may_soon_meet(demand) || ring::now() - began >= CATCH_UP_TIMEOUT {
            cx.metrics().increment(Metric::FleetEdgePasses);
            cx.txn.route.borrow_mut().asker = Asker::EdgeAhead;
            cx.search.borrow_mut().must_pass = true;
            return;
        }
        member.hurry();
        ring::sleep(CATCH_UP_POLL).await;
    }
    cx.metrics().increment(Metric::FleetEdgeWaits);
}

/// The header's value for a request to a parent.
pub fn demand_of(proxy: &Proxy, txn: &Txn) -> Option<String> {
    // The answer to a TRACE shows the request.
    let member = proxy.fleet.as_ref().filter(|_| txn.request().method_kind() != Method::Trace)?;
    let is_behind = txn.route.borrow().asker == Asker::EdgeAhead;
    let demand = if is_behind { Demand::Origin } else { member.progress().demand() };
    Some(proxy.config().signer.as_ref()?.sign(demand, ring::unix_millis() / 1000))
}

/// Takes the header out of the request that has been sent, before hooks and logs see that.
#[inline]
pub fn hide_demand(txn: &Txn) {
    if let Some(request) = txn.server_request.borrow_mut().as_mut().filter(|it| it.headers().has(Name::FleetPosition)) {
        request.headers_mut().remove(Name::FleetPosition);
    }
}
