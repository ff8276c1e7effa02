//! Giving up root.

use std::ffi::CString;
use std::io;

use nix::unistd::{Gid, Uid, User, initgroups, setgid, setgroups, setuid};
use ringroad_config::Records;

/// Whom root becomes if the user that was asked for is not known.
const NOBODY: u32 = 65534;

/// Becomes the user of `admin.user_id`, if this is root.
pub fn assume(records: &Records) -> io::Result<()> {
    let wanted = &*records.admin_user_id;
    if wanted == "#-1" || !Uid::effective().is_root() {
        return Ok(());
    }
    let number = wanted.strip_prefix('#').and_then(|number| number.parse().ok()).map(Uid::from_raw);
    let user = number.map_or_else(|| User::from_name(wanted), User::from_uid).ok().flatten();
    let change = || {
        match &user {
            Some(user) => initgroups(&CString::new(&*user.name).unwrap_or_default(), user.gid)?,
            None => setgroups(&[])?,
        }
        setgid(user.as_ref().map_or(Gid::from_raw(NOBODY), |user| user.gid))?;
        setuid(user.as_ref().map(|user| user.uid).or(number).unwrap_or(Uid::from_raw(NOBODY)))
    };
    if user.is_none() && number.is_none() {
        tracing::warn!("proxy.config.admin.user_id: there is no user {wanted:?}, so ringroad runs as nobody");
    }
    change().map_err(|error| io::Error::other(format!("cannot become the user {wanted:?}: {error}")))
}
