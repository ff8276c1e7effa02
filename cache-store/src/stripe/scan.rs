//! Lists a stripe's heads while it serves, one piece of its directory at a time.

use bytes::Bytes;

use super::Stripe;
use super::directory::Entry;
use super::record::{self, BLOCK_BYTES};
use crate::key::{Kind, Stamp};

impl Stripe {
    /// Calls `visit(key, payload, stamp)` for each head in this piece of the directory. False if there is no such piece,
    /// or the stripe is offline. Records are read one after another, and none counts as a hit.
    pub async fn scan(&self, piece: usize, mut visit: impl FnMut(&[u8], &Bytes, Stamp)) -> bool {
        let stripe = &self.0;
        // Only the directory is searched, so it must have all that the log has.
        if piece >= stripe.slot().geometry.pieces || piece == 0 && self.flush().await.is_err() {
            return false;
        }
        let entries = stripe.state().map(|state| Vec::from_iter(state.directory.named_entries(piece, 0..u64::MAX)));
        let Some(entries) = entries else { return false };
        for (name, entry) in entries {
            let start = stripe.read_log(Entry { bytes: BLOCK_BYTES as u32, ..entry }).await.unwrap_or_default();
            let is_present = stripe.state().is_some_and(|state| state.entry_at(name, entry.position).is_some());
            if is_present
                && record::fragment_digest(&start).is_none()
                && let Some(bytes) = stripe.fetch(name, entry).await
                && let Some(view) = stripe.view(&bytes, entry)
                && view.meta.kind == Kind::Head
                && stripe.trusts(&view)
            {
                visit(view.key, &bytes.slice_ref(view.payload), view.meta.stamp);
            }
        }
        true
    }
}
