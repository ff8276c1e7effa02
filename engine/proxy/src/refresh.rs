//! Refreshing a stale object in the background, as a transaction of its own.

use std::rc::Rc;

use ringroad_cache::lookup::{LookupResult, ask_owner};
use ringroad_cache::{Intent, LookupRequest, Turn};
use ringroad_http::{Framing, Method, Name};
use ringroad_txn::{Received, Request};

use crate::context::{Purpose, RequestContext};
use crate::{key, lookup};

/// For a request that is served a stale variant. The future gives the refresh's context, with the client's request as
/// it came, or nothing if a fetch is under way already.
pub fn plan(cx: &RequestContext) -> Option<impl Future<Output = Option<Rc<RequestContext>>> + use<>> {
    let (txn, asked) = (&cx.txn, lookup::request_for(cx));
    if asked.intent == Intent::Nothing || txn.request().method_kind() == Method::Post {
        return None;
    }
    let mut request =
        if cx.has_request_hooks() { cx.before_hooks.borrow().clone() } else { Request::clone(&txn.request()) };
    if !cx.has_request_hooks() {
        request.url.clone_from(&txn.pristine_url());
        request.set_host_from_url();
    }
    request.make_get();
    let conditions = [Name::Range, Name::IfRange, Name::IfNoneMatch, Name::IfModifiedSince];
    conditions.into_iter().for_each(|name| request.headers_mut().remove(name));
    let received = Received { method: Method::Get, framing: Framing::None, ..txn.received.get() };
    let (proxy, config, peer, key) = (cx.proxy.clone(), cx.config.clone(), txn.peer.clone(), key::for_cache(cx));
    let trace = txn.trace();
    Some(async move {
        let result = ask_owner(&proxy.cache, &key, LookupRequest { intent: Intent::ShareFetch, ..asked }).await;
        let LookupResult::Unchanged(Turn::Lead(lease)) = result else { return None };
        let own = RequestContext { purpose: Purpose::Refresh, ..RequestContext::new(&proxy, config, &peer) };
        own.search.borrow_mut().lease = Some(Box::new(lease));
        own.txn.request.replace(Rc::new(request));
        own.txn.received.set(received);
        trace.inspect(|trace| own.txn.set_trace(trace.child()));
        Some(Rc::new(own))
    })
}
