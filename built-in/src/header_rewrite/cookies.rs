//! Changing one cookie of a request.

use crate::syntax::cookies;
use ringroad_plugins::{Fields, Result};

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Set,
    /// Only if there is none with that name.
    Add,
    Remove,
}

pub fn change(fields: &mut Fields, change: Change, name: &str, value: &[u8]) -> Result<()> {
    // A semicolon would begin another cookie.
    let pair =
        [name.as_bytes(), b"=", &value.split(|&byte| byte == b';').collect::<Vec<_>>().join(&b"%3B"[..])].concat();
    let is_present = cookies(fields).any(|(own, _)| own == name.as_bytes());
    if change == if is_present { Change::Add } else { Change::Remove } {
        return Ok(());
    }
    let kept = cookies(fields).filter_map(|(own, old)| match own == name.as_bytes() {
        true => (change == Change::Set).then_some(&pair[..]),
        false => Some(old),
    });
    let line = kept.chain((!is_present).then_some(&pair[..])).collect::<Vec<_>>().join(&b"; "[..]);
    fields.remove("Cookie");
    if line.is_empty() { Ok(()) } else { fields.append("Cookie", line) }
}
