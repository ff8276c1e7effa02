//! The steps of a fetch, in their order.
//!
//! ```text
//! choose upstream -> connect -> send -> hooks -> follow redirects -> transform -> classify -> fill
//! ```
//!
//! A fetch has its own state, a [`Fetch`]. One that others are waiting for goes on in a task of its own if its client
//! leaves, and so does the fill of a body that is being stored.

mod classify;
mod fill;
mod holes;
mod hooks;
mod parts;
mod redirects;

use std::rc::Rc;
use std::sync::Arc;

use futures_lite::FutureExt;
use ringroad_cache::{FetchStatus, Fill, Lease, Variant};
use ringroad_http::NotStored;
use ringroad_ring::{self as ring, boxed};
use ringroad_txn::{FetchError, LocalFuture, Side};
use ringroad_upstream::{Answer, Fetch, FetchMode, ask, rewrites_of, transform_request};

pub use self::classify::{Fetched, Terms};
pub use self::fill::FillTask;
pub use self::holes::{Doubt, HoleError, fetch_hole};
pub use self::parts::can_be_joined;
use self::redirects::Redirects;
use crate::context::RequestContext;

/// Fetches for the client alone, with its own conditions and ranges.
pub async fn as_asked(cx: &RequestContext) -> Result<Answer, FetchError> {
    exchange(Fetch::new(&cx.txn, &cx.config.upstreams, FetchMode::AsAsked)).await
}

/// Fetches with a lease, stores the response if it can be, and tells those who follow.
pub async fn for_cache(
    cx: &Rc<RequestContext>,
    mut lease: Lease,
    stale: Option<Variant>,
    terms: Terms,
) -> Result<Fetched, FetchError> {
    let (followers, plan, cx) = (lease.shared_fill(), classify::Plan::new(cx, &lease, stale, terms), cx.clone());
    let fetch = Fetch::new(&cx.txn, &cx.config.upstreams, plan.mode(&cx));
    let steps = boxed(|| async move {
        let _open = cx.txn.keep_open();
        let answer = exchange(fetch).await.inspect_err(|&error| {
            lease.announce(if error.side() == Side::Upstream {
                FetchStatus::Failed(error)
            } else {
                FetchStatus::Abandoned
            });
        })?;
        // This starts the fill, if there is a body to store.
        Ok(classify::classify(&cx, lease, plan, answer).await)
    });
    Detachable { steps: Some(steps), followers }.finish().await
}

/// The steps up to a response that is ready to be classified, or relayed.
async fn exchange(mut fetch: Fetch) -> Result<Answer, FetchError> {
    if !fetch.txn.plugins.chain.is_active() {
        return send(&mut fetch).await;
    }
    let with_plugins = async {
        transform_request(&mut fetch).await?;
        let first = fetch.restartable();
        let mut answer = send(&mut fetch).await?;
        let mut chosen = hooks::choose_transforms(&fetch, &answer)?;
        // A transform never sees a part of a body, so the origin is asked for all of it.
        if hooks::needs_whole_body(&fetch, &answer, chosen.is_some()) {
            drop(answer);
            hooks::ask_for_whole_body(&mut fetch, first)?;
            answer = Box::pin(send(&mut fetch)).await?;
            chosen = hooks::choose_transforms(&fetch, &answer)?;
            if answer.response.status == 206 {
                return Err(FetchError::Status(206));
            }
        }
        hooks::transform(&fetch, answer, chosen).await
    };
    let outcome = Box::pin(with_plugins).await;
    hooks::note_outcome(&fetch, outcome)
}

/// Chooses the upstream, connects and sends, and does so again for each redirect that is followed.
async fn send(fetch: &mut Fetch) -> Result<Answer, FetchError> {
    let (mut redirects, mut rewrites, mut was_logged_in, mut had_credentials) =
        (Redirects::default(), None, false, false);
    loop {
        let answer = ask(fetch).await;
        crate::fleet::tiers::hide_demand(&fetch.txn);
        let mut answer = match answer {
            Ok(answer) => answer,
            Err(error) => {
                redirects.recover(fetch, error)?;
                continue;
            }
        };
        if fetch.txn.plugins.chain.is_active() {
            Box::pin(hooks::read_response(fetch, &mut answer)).await?;
            answer.rewrites = rewrites.get_or_insert_with(|| rewrites_of(fetch)).clone();
        }
        answer.is_logged_in |= was_logged_in;
        answer.had_credentials |= had_credentials;
        // The redirect may have been for this client alone.
        if fetch.has_followed_redirect && !fetch.txn.records().http_redirect_use_orig_cache_key {
            answer.unstorable = answer.unstorable.or(Some(NotStored::Redirected));
        }
        if !redirects.may_follow(fetch, &answer) || !Box::pin(redirects.follow(fetch, &mut answer)).await? {
            return Ok(answer);
        }
        (was_logged_in, had_credentials) = (answer.is_logged_in, answer.had_credentials);
    }
}

/// A fetch that runs in its client's task, and moves to one of its own if that is dropped while others wait for it.
struct Detachable {
    steps: Option<LocalFuture<'static, Result<Fetched, FetchError>>>,
    followers: Option<Arc<Fill>>,
}

impl Detachable {
    async fn finish(mut self) -> Result<Fetched, FetchError> {
        std::future::poll_fn(|context| {
            // It is taken out while it runs, so that one which has panicked is not polled again.
            let Some(mut steps) = self.steps.take() else { return std::task::Poll::Pending };
            let poll = steps.poll(context);
            self.steps = poll.is_pending().then_some(steps);
            poll
        })
        .await
    }
}

impl Drop for Detachable {
    fn drop(&mut self) {
        if let Some(steps) =
            self.steps.take().filter(|_| self.followers.as_ref().is_some_and(|fill| fill.has_readers()))
        {
            ring::spawn(async move { drop(steps.await) });
        }
    }
}
