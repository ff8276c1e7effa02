//! The bookmark: a few bytes of the store's user, which say how far the store has followed purges from elsewhere.
//!
//! It is stored among the purge rules, so no disk has it without the rules that came before it.

use bytes::Bytes;

use super::{Live, MAX_RULE_BYTES, Rule, RuleId, Rules, SPARE_PAGES};
use crate::error::RuleError;
use crate::key::Stamp;

/// The first byte of a rule that is a bookmark.
const MARK: u8 = 254;

impl Rules {
    /// The newest bookmark.
    pub fn bookmark(&self) -> Option<Bytes> {
        self.live.bookmark().map(|(_, bytes)| bytes.slice(1..))
    }

    /// Replaces the bookmark.
    pub fn set_bookmark(&mut self, content: &[u8], now: Stamp) -> Result<(), RuleError> {
        let rule = Rule { stamp: now, bytes: [&[MARK], content].concat().into() };
        if rule.bytes.len() > MAX_RULE_BYTES {
            return Err(RuleError::TooLarge(rule.bytes.len()));
        }
        if !self.make_room(std::slice::from_ref(&rule), SPARE_PAGES) {
            return Err(RuleError::Full(self.live.purges.len()));
        }
        self.push(std::slice::from_ref(&rule));
        self.live.adopt_bookmark(&rule);
        Ok(())
    }
}

impl Live {
    pub(super) fn bookmark(&self) -> Option<(&RuleId, &Bytes)> {
        self.bookmark.as_ref().map(|(id, bytes)| (id, bytes))
    }

    /// Says whether a rule is a bookmark, and takes it if it is the newest one.
    pub(super) fn adopt_bookmark(&mut self, rule: &Rule) -> bool {
        let is_bookmark = rule.bytes.first() == Some(&MARK);
        if is_bookmark && self.bookmark().is_none_or(|((stamp, _), _)| *stamp < rule.stamp) {
            self.bookmark = Some((rule.id(), rule.bytes.clone()));
        }
        is_bookmark
    }
}
