//! The steps of a client's request, in their order.
//!
//! ```text
//! receive -> remap -> lookup -+-> hit -------------------+-> deliver -> log
//!                             +-> miss: fetch or follow -+
//!                             +-> pass, tunnel, purge ---+
//! ```
//!
//! There is one path. A step that needs the disk, the network or a plugin's time says [`Step::Wait`], and only then does
//! the request cost a box or a task. A RAM hit is a request for which no step says so.

use std::rc::Rc;

use ringroad_cache::lookup::Found;
use ringroad_http::Method;
use ringroad_ring::{self as ring, boxed};
use ringroad_txn::{Hook, LocalFuture};

use crate::context::{Purpose, RequestContext};
use crate::local_reply::LocalReply;
use crate::log::{self, Waiting};
use crate::lookup::{self, Looked, Selected};
use crate::miss::{self, Missed};
use crate::respond::{self, Content, Responded};
use crate::{deliver, fleet, key, pass, prepare, purge, push, receive, refresh, remap, tunnel};

/// Where a request is. A step that fails gives a [`LocalReply`], with which the request goes on at `Refuse`.
// With a whole word for its tag, a step stays in registers.
#[repr(u64)]
enum Step {
    Receive,
    ReadRequest,
    PreRemap,
    Remap,
    PostRemap,
    Resolve,
    ApplyRules,
    Dispatch,
    Lookup,
    Judge(Looked),
    LookupComplete(Option<Found>),
    Review(Option<Found>),
    Pass,
    Respond(Content),
    Transform,
    Refuse(LocalReply),
    Deliver,
    Send,
    Done,
    /// The future gives the next step.
    Wait(LocalFuture<'static, Result<Step, LocalReply>>),
}

/// Takes one step.
#[inline(always)]
fn take(cx: &Rc<RequestContext>, step: Step) -> Result<Step, LocalReply> {
    let txn = &cx.txn;
    Ok(match step {
        // Receive: is the request taken at all? Then the global plugins see it.
        Step::Receive => match receive::admit(cx)? {
            receive::Admitted::Answered => Step::Transform,
            receive::Admitted::WithoutPlugins => Step::Remap,
            receive::Admitted::WithPlugins => hooks(cx, Hook::Start, Step::ReadRequest)?,
            receive::Admitted::AheadOfNode => wait(cx, async |cx| {
                fleet::tiers::meet(cx).await;
                if cx.has_request_hooks() { hooks(cx, Hook::Start, Step::ReadRequest) } else { Ok(Step::Remap) }
            }),
        },
        Step::ReadRequest => remap::follow_host(cx).and_then(|()| hooks(cx, Hook::ReadRequest, Step::PreRemap))?,
        Step::PreRemap => remap::follow_host(cx).and_then(|()| hooks(cx, Hook::PreRemap, Step::Remap))?,

        // Remap: the rule gives the request its origin, and the rule's plugins may give it another.
        Step::Remap => {
            remap::remap(cx)?;
            hooks(cx, Hook::Remap, Step::PostRemap)?
        }
        Step::PostRemap => {
            remap::set_host(cx)?;
            key::show_to_hooks(cx);
            hooks(cx, Hook::PostRemap, Step::Resolve)?
        }
        Step::Resolve => match prepare::check_routed(cx)? {
            prepare::Needs::Nothing => Step::ApplyRules,
            prepare::Needs::Addresses => wait(cx, async |cx| prepare::resolve(cx).await.map(|()| Step::ApplyRules)),
        },
        Step::ApplyRules => {
            prepare::apply_rules(cx)?;
            key::fix(cx);
            match prepare::reads_body_ahead(cx) {
                true => wait(cx, async |cx| prepare::read_body(cx).await.map(|()| Step::Dispatch)),
                false => Step::Dispatch,
            }
        }
        Step::Dispatch if cx.purpose == Purpose::Operator => Step::Done,
        Step::Dispatch => match (prepare::invite_body(cx), txn.tunnel.get()) {
            (_, Some(kind)) => wait(cx, async move |cx| tunnel::open(cx, kind).await.map(|()| Step::Transform)),
            _ if txn.plugins.is_intercepted() => Step::Pass,
            (Method::Purge, _) => wait(cx, async |cx| purge::purge(cx).await.map(|()| Step::Transform)),
            (Method::Push, _) => wait(cx, async |cx| push::push(cx).await.map(|()| Step::Transform)),
            _ => Step::Lookup,
        },

        // Lookup: this core's RAM, or else the core that owns the key. A request comes back here whenever what it
        // found or waited for turns out to be of no use, a bounded number of times.
        Step::Lookup => match lookup::without_waiting(cx) {
            Some(looked) => Step::Judge(looked),
            None => wait(cx, async |cx| Ok(Step::Judge(lookup::ask_cache(cx).await))),
        },
        Step::Judge(looked) if lookup::hooks_have_yet_to_see(cx) => match lookup::show_to_hooks(cx, looked) {
            (found, true) => hooks(cx, Hook::ReadCache, Step::LookupComplete(found))?,
            (found, false) => Step::LookupComplete(found),
        },
        Step::LookupComplete(found) => hooks(cx, Hook::CacheLookupComplete, Step::Review(found))?,
        Step::Review(found) => match lookup::review(cx, found)? {
            Some(found) => Step::Judge(Looked::Found(found)),
            None => Step::Lookup,
        },

        // Hit: a stored variant suits the request, and may be served.
        Step::Judge(Looked::Found(found)) => match lookup::select(cx, &found) {
            Selected::Fresh(position) => Step::Respond(lookup::hit(cx, found, position)),
            Selected::StaleWhileRefreshing(position) => {
                refresh_in_background(cx);
                Step::Respond(lookup::hit(cx, found, position))
            }
            Selected::Unusable => Step::Lookup,
            Selected::NotAsHooksWereTold => Step::LookupComplete(Some(found)),
            Selected::DependsOnHooks => wait(cx, async |cx| {
                lookup::foresee(cx).await;
                Ok(if cx.search.borrow().must_pass { Step::Lookup } else { Step::Judge(Looked::Found(found)) })
            }),
        },

        // Miss: fetch it for the cache (see `fetch`), or follow the request that is doing so.
        Step::Judge(Looked::Miss(turn)) => wait(cx, async |cx| {
            Ok(match miss::take_turn(cx, *turn).await? {
                Missed::Content(content) => Step::Respond(content),
                Missed::Relayed => Step::Transform,
                Missed::LookAgain => Step::Lookup,
            })
        }),

        // Pass: the origin's response goes to this client alone.
        Step::Judge(Looked::Skipped) => Step::Pass,
        Step::Pass | Step::Transform if cx.purpose == Purpose::Refresh => Step::Done,
        Step::Respond(_content) if cx.purpose == Purpose::Refresh => Step::Done,
        Step::Pass => wait(cx, async |cx| pass::relay(cx).await.map(|()| Step::Transform)),

        // Deliver: the client's conditions and ranges, transforms, the proxy's headers, the last hook, and the bytes.
        Step::Respond(content) if cx.has_hooks() && lookup::show_late_hit(cx) => {
            hooks(cx, Hook::CacheLookupComplete, Step::Respond(content))?
        }
        Step::Respond(content) => match respond::apply_conditions_and_ranges(cx, content) {
            Responded::Ready => Step::Transform,
            Responded::MustRead(reading) => wait(cx, async |cx| match respond::check_readable(cx, *reading).await {
                Ok(()) => Ok(Step::Transform),
                Err(error) => miss::after_unreadable(cx, error).map(|()| Step::Lookup),
            }),
        },
        Step::Transform => match deliver::choose_transforms(cx)? {
            None => Step::Deliver,
            Some(chosen) => wait(cx, async |cx| deliver::transform(cx, chosen).await.map(|()| Step::Deliver)),
        },
        Step::Refuse(reply) if cx.purpose != Purpose::Client => {
            cx.refusal.set(Some(reply));
            Step::Done
        }
        Step::Refuse(reply) => {
            deliver::local_reply(cx, reply);
            Step::Deliver
        }
        Step::Deliver => match deliver::complete_head(cx) {
            deliver::Head::ForHooks => hooks(cx, Hook::SendResponse, Step::Send)?,
            deliver::Head::Final => Step::Send,
        },
        Step::Send if deliver::send_at_once(cx) => Step::Done,
        Step::Send => wait(cx, async |cx| {
            deliver::send_at_clients_pace(cx).await;
            Ok(Step::Done)
        }),

        // Log: see `serve`. A request is logged however it ends, even if it is cancelled while it waits.
        Step::Done => Step::Done,
        Step::Wait(future) => Step::Wait(future),
    })
}

/// How far [`serve`] has come.
#[must_use]
pub enum Progress {
    /// The whole reply has been queued, and the request has been logged.
    Done,
    /// The request must wait. This future finishes it, and dropping the future cancels it.
    Wait(LocalFuture<'static, ()>),
}

/// Serves the request that a front end has read into `cx`, as far as that goes without waiting.
#[inline]
pub fn serve(cx: &Rc<RequestContext>) -> Progress {
    serve_from(cx, Step::Receive)
}

/// Serves a plugin's request to the cache, which has its key already and passes no rule.
pub(crate) fn serve_with_key(cx: &Rc<RequestContext>) -> Progress {
    serve_from(cx, Step::Dispatch)
}

/// Answers a request that could not be read.
pub fn refuse(cx: &Rc<RequestContext>, reply: LocalReply) -> Progress {
    serve_from(cx, Step::Refuse(reply))
}

#[inline]
fn serve_from(cx: &Rc<RequestContext>, step: Step) -> Progress {
    let Some(first) = advance(cx, Ok(step)) else {
        log::finish(cx);
        return Progress::Done;
    };
    // Only a request that waits holds memory, so only such a one can be turned away for the lack of it.
    let (waiting, mut next) = match Waiting::admit(cx) {
        (waiting, Ok(())) => (waiting, Some(first)),
        (waiting, Err(_)) if waiting.lacks_permit() && cx.txn.client().is_some_and(|client| client.turn_away()) => {
            return Progress::Done;
        }
        (waiting, Err(reply)) => (waiting, advance(cx, Err(reply))),
    };
    Progress::Wait(boxed(|| async move {
        while let Some(future) = next {
            next = advance(&waiting.cx, future.await);
        }
    }))
}

/// Takes steps until the request is done, or gives what it waits for.
#[inline(never)]
fn advance(
    cx: &Rc<RequestContext>,
    from: Result<Step, LocalReply>,
) -> Option<LocalFuture<'static, Result<Step, LocalReply>>> {
    let mut step = from.unwrap_or_else(Step::Refuse);
    loop {
        match step {
            Step::Done => return None,
            Step::Wait(future) => return Some(future),
            _ => step = take(cx, step).unwrap_or_else(Step::Refuse),
        }
    }
}

/// Takes a request that has no client through the steps, as far as its purpose goes. It is not logged.
pub async fn run_without_client(cx: &Rc<RequestContext>) -> Result<(), LocalReply> {
    let (_closing, mut step) = (log::Closing(cx), Ok(Step::Receive));
    while let Some(future) = advance(cx, step) {
        step = future.await;
    }
    cx.refusal.take().map_or(Ok(()), Err)
}

/// RFC 5861 section 3. The refresh is a transaction of its own, which goes through all the steps above.
#[cold]
fn refresh_in_background(cx: &RequestContext) {
    if let Some(begin) = refresh::plan(cx) {
        ring::spawn(async move {
            if let Some(own) = begin.await {
                let _ = Box::pin(run_without_client(&own)).await;
            }
        });
    }
}

/// Calls the plugins that want `hook`, and goes on at `then` unless one of them ends the request.
#[inline(always)]
fn hooks(cx: &Rc<RequestContext>, hook: Hook, then: Step) -> Result<Step, LocalReply> {
    if !cx.txn.plugins.chain.wants(hook) {
        return Ok(then);
    }
    match cx.txn.start_hooks(hook) {
        None => Ok(cx.txn.check_overruled().map(|()| then)?),
        Some(rest) => Ok(wait(cx, async |cx| {
            rest.await;
            Ok(cx.txn.check_overruled().map(|()| then)?)
        })),
    }
}

#[inline(never)]
fn wait(
    cx: &Rc<RequestContext>,
    work: impl AsyncFnOnce(&Rc<RequestContext>) -> Result<Step, LocalReply> + 'static,
) -> Step {
    let cx = cx.clone();
    Step::Wait(boxed(|| async move { work(&cx).await }))
}
