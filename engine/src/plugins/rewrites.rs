//! Hooks that change `Host`, or a header that the origin varies on, after the cache lookup.
//!
//! The response is stored with the values that were sent. Only the hooks can say what they would send for the next
//! client, so they are called for that, on a copy of its transaction, when a stored response depends on it.

use std::rc::Rc;

use ringroad_http::{Fields, Name, Policy, Rewrites, Stored, Version};
use ringroad_plugins::{Hook, Request};

use super::fetch::server_request;
use super::{Plugged, Run};
use crate::client::{Route, Visit};
use crate::fetch::{Purpose, Role, fields_for_origin};
use crate::transaction::Transaction;

impl Plugged {
    /// Whether the choice among these responses must wait for [`foresee_rewrites`].
    #[inline]
    pub fn may_rewrite<'a>(&self, policy: &Policy<'_>, mut responses: impl Iterator<Item = &'a Stored>) -> bool {
        let depends = |stored: &Stored| {
            (self.wants(Hook::SendRequest) || stored.selector.has_rewrites()) && policy.depends_on_rewrites(stored)
        };
        self.run.as_ref().is_some_and(|run| run.looked_up_host.borrow().is_some() || responses.any(depends))
    }
}

/// What plugins would change in the request if it went to the origin. Nothing if they would not let it go.
pub async fn foresee_rewrites(Visit { shard, transaction, .. }: Visit<'_>) -> Option<Rc<Rewrites>> {
    let trial = Transaction { plugged: transaction.plugged.fork(), ledger: Rc::default(), ..transaction.clone() };
    let purpose = Purpose::Fill { stale: None, range: None, if_range: None };
    let fields = fields_for_origin(shard, &trial, purpose, Role::Origin);
    server_request(&trial, purpose, Role::Origin, Version::Http11, fields).await.ok()?;
    Some(Run::of(&trial).rewrites.take().unwrap_or_default())
}

impl Run {
    /// The headers that are about to be shown to the hooks, as the cache key stands for them. Nothing if no hook can
    /// have changed them.
    pub(super) fn as_looked_up(&self, fields: &Fields) -> Option<Fields> {
        let host = self.looked_up_host.borrow();
        (host.is_some() || self.state().chain.wants(Hook::SendRequest)).then(|| {
            let mut fields = fields.clone();
            host.iter().for_each(|host| fields.set(Name::Host, host));
            fields
        })
    }

    pub(super) fn note_rewrites(&self, looked_up: &Fields, sent: &Request, route: &Route) {
        let (mut fields, in_url) = (sent.fields.inner().clone(), sent.url.authority());
        // A parent proxy goes by the URL, and an origin by `Host`. One that was removed is put back.
        if !fields.has(Name::Host) {
            fields.add(Name::Host, route.host_field());
        }
        if sent.url.host() != route.host_in_field() {
            fields.add(Name::Host, in_url);
        }
        self.rewrites.replace(Some(Rewrites::between(looked_up, &fields)).filter(|it| !it.is_empty()).map(Rc::new));
    }
}
