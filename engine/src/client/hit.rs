//! The plain RAM hit: no allocation, lock, message or system call. Anything else takes the general way.

use std::time::Duration;

use bytes::Bytes;
use ringroad_cache_store::Digest;
use ringroad_config::ClientTarget;
use ringroad_http::conditional::is_not_modified;
use ringroad_http::{Method, Name, Response, Usability, Version};
use ringroad_telemetry::Milestone;
use smallvec::SmallVec;

use super::deliver::{Reply, sealed_block_bytes};
use super::outcome::{Course, Outcome};
use super::{admit, decorate, forwarded, remap};
use crate::account::count_hit;
use crate::cache::Variant;
use crate::cache::hot::Entry;
use crate::cache::keeper::{self, Tier};
use crate::cache::markers::Audience;
use crate::cache::resident::Content;
use crate::fetch;
use crate::memory::{self, UNCOUNTED_BYTES};
use crate::shard::{Shard, now};
use crate::transaction::Transaction;

/// The most fragments that are queued at once.
const FRAGMENT_LIMIT: usize = 8;

pub struct Hit<'a> {
    pub transaction: &'a Transaction,
    /// HTTP/1, without what [`decorate`](Self::decorate) adds and without the end.
    pub head: &'a [u8],
    pub body: &'a [&'a Bytes],
    /// The same head in parts: as it is stored, and its body's length.
    pub response: &'a Response,
    pub len: u64,
    age: Duration,
    outcome: Outcome,
}

impl Hit<'_> {
    #[inline]
    pub fn decorate(&self, emit: impl FnMut(Name, &[u8])) {
        decorate::decorate(self.transaction, self.response, Some(self.age), &self.outcome, emit);
    }
}

/// Calls `send` if this core has the whole answer at hand. That gives the size of the head that it has sent.
#[inline]
pub fn serve_hit(shard: &Shard, transaction: &mut Transaction, send: impl FnOnce(&Hit<'_>) -> usize) -> Option<()> {
    let (config, request) = (&transaction.settings.config, &transaction.request);
    let is_plain =
        matches!(request.method, Method::Get | Method::Head) && !request.fields.has_any(&[Name::Range, Name::Upgrade]);
    if !is_plain || shard.has_lost_cache() || remap::needs_destination(config, &transaction.records) {
        return None;
    }
    // The address that an intercepted client has chosen may keep it from the cache.
    let has_target =
        transaction.peer.target().is_some() && transaction.records.http_use_client_target_addr != ClientTarget::Ignored;
    if has_target || transaction.settings.plugins.concerns(request) {
        return None;
    }
    admit::admit(shard, transaction).ok()?;
    remap::remap(transaction).ok()?;
    let (hot, digest) = (shard.hot.borrow(), Digest::of_head(transaction.route.key_text()));
    if transaction.route.plugins.is_some() {
        // Most plugins leave the key as it is, and the object can come from memory while they run.
        hot.expect(digest);
        return None;
    }
    let Some(entry) = hot.get(digest) else {
        keeper::expect(shard, transaction.route.home(), digest, Audience::of(&transaction.request.fields));
        return None;
    };
    if !matches!(transaction.request.version, Version::Http10 | Version::Http11) {
        entry.expect_fields();
    }
    remap::apply_rules(transaction, None);
    let (transaction, now) = (&*transaction, now());
    fetch::check_for_parent(transaction).ok()?;
    let (position, variant, head) = fresh_variant(shard, transaction, entry)?;
    let (policy, stored) = (transaction.policy(), &*variant.stored);
    if forwarded::may_map_locations(transaction, &stored.response) {
        return None;
    }
    let lent: SmallVec<[Bytes; FRAGMENT_LIMIT]>;
    let mut body = SmallVec::<[&Bytes; FRAGMENT_LIMIT]>::new();
    match variant.layout() {
        _ if transaction.request.method == Method::Head => {}
        None => body.push(&entry.bodies[position]),
        Some(layout) => {
            for index in layout.covering(&(0..variant.len())) {
                let fragment = hot.fragment(Digest::of_fragment(layout.id, index));
                body.push(fragment.filter(|_| body.len() < FRAGMENT_LIMIT)?);
            }
        }
    }
    // HTTP/2 holds a body by reference, and seals it as the client takes it.
    let is_sealed_at_once = transaction.request.is_over_tls && transaction.request.version != Version::Http2;
    if is_sealed_at_once && !body.is_empty() && variant.len() > sealed_block_bytes(shard) as u64 {
        return None;
    }
    if variant.len() > UNCOUNTED_BYTES && !is_sealed_at_once {
        lent = body.iter().map(|bytes| memory::lend(shard, bytes)).collect::<Option<_>>()?;
        body = lent.iter().collect();
    }
    let seconds_to_live = transaction.records.http_insert_cache_status.then(|| policy.seconds_to_live(stored, now));
    let outcome = Outcome { seconds_to_live, ..Outcome::of(Course::Hit(Tier::Ram)) };
    let (response, age) = (&stored.response, stored.age(now));
    let hit = Hit { transaction, head, body: &body, response, len: variant.len(), age, outcome };
    count_hit(shard, &hit, send(&hit));
    Some(())
}

/// The same for a transaction that has been routed, and whose reply plugins may want to change. It is only for a
/// small body, and spares that the search.
#[inline]
pub fn reply_at_hand(shard: &Shard, transaction: &Transaction) -> Option<Reply> {
    (transaction.request.method == Method::Get && !transaction.request.fields.has(Name::Range)).then_some(())?;
    let hot = shard.hot.borrow();
    let entry = hot.get(Digest::of_head(transaction.route.key_text()))?;
    let (position, variant, _) = fresh_variant(shard, transaction, entry)?;
    if transaction.plugged.may_rewrite(&transaction.policy(), entry.resident.object()?.responses()) {
        return None;
    }
    let (stored, len, ledger, now) = (&variant.stored, variant.len(), &transaction.ledger, now());
    (variant.layout().is_none() && len <= UNCOUNTED_BYTES).then_some(())?;
    [Milestone::CacheReadBegin, Milestone::CacheReadEnd].into_iter().for_each(|it| ledger.mark_first(it));
    ledger.cache_reads.update(|count| count + 1);
    if shard.telemetry.is_logging() {
        ledger.stored.replace(Some((stored.clone(), len)));
    }
    transaction.plugged.note_lookup(Some((variant, Usability::Fresh)), false);
    let seconds_to_live = Some(transaction.policy().seconds_to_live(stored, now));
    let outcome = Outcome { seconds_to_live, ..Outcome::of(Course::Hit(Tier::Ram)) };
    Some(Reply {
        age: Some(stored.age(now)),
        ..Reply::bare(stored.response.clone(), entry.bodies[position].clone(), outcome)
    })
}

/// The variant that answers the request as it is, with its position and its rendered head.
#[inline(always)]
fn fresh_variant<'a>(
    shard: &Shard,
    transaction: &Transaction,
    entry: &'a Entry,
) -> Option<(usize, &'a Variant, &'a [u8])> {
    let (Content::Object(object, heads), policy) = (&entry.resident.content, transaction.policy()) else { return None };
    if object.key != transaction.route.key_text() || policy.bypass().is_some() || !shard.rules.borrow().spares(object) {
        return None;
    }
    let position = policy.choose(object.responses())?;
    let variant = &object.variants[position];
    let is_wanted = policy.usability(&variant.stored, now()) == Usability::Fresh
        && !is_not_modified(&transaction.request.fields, &variant.stored.response);
    is_wanted.then(|| (position, variant, &*heads[position]))
}
