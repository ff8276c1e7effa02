//! When parts of a body may be stored and joined, and what is asked of the origin for them.

use crate::context::RequestContext;
use ringroad_http::conditional::{same_body, seem_same_body, strong_validator};
use ringroad_http::{Fields, Name, RangeSpec, Response, decimal};

/// How many fragments a fetch of a part may be ahead of its readers, or go on without any.
pub const LEAD_FRAGMENTS: u64 = 32;
/// How many fragments are looked at to find where a fetch can end.
pub const SCAN_FRAGMENTS: u32 = 1 << 14;
/// With these, the operator has asked for parts to be stored.
const RANGE_PLUGINS: [&str; 2] = ["slice.so", "cache_range_requests.so"];

pub fn can_be_joined(cx: &RequestContext, response: &Fields) -> bool {
    strong_validator(response).is_some() || names_range_plugin(cx)
}

pub fn are_of_one_body(cx: &RequestContext, one: &Fields, other: &Fields) -> bool {
    same_body(one, other) || seem_same_body(one, other) && names_range_plugin(cx)
}

/// Whether the origin might have answered the client's own range, where it gave this for a wider one.
pub fn may_refuse_width(response: &Response, own: RangeSpec) -> bool {
    match response.status {
        416 => {
            let total = response.fields.only(Name::ContentRange).and_then(|it| decimal(it.strip_prefix(b"bytes */")?));
            total.is_none_or(|total| own.resolve(total).is_some())
        }
        404 | 410 | 429 => false,
        status => (400..=501).contains(&status),
    }
}

fn names_range_plugin(cx: &RequestContext) -> bool {
    cx.config
        .snapshot
        .plugins
        .names(cx.txn.rule().and_then(|rule| rule.plugins))
        .any(|name| RANGE_PLUGINS.contains(&name))
}
