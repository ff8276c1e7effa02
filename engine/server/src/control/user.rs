//! What the process may do: its resource limits, and giving up root.

use std::ffi::CString;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;
use std::{fs, io};

use nix::unistd::{Gid, Uid, User, initgroups, setgid, setgroups, setuid};
use ringroad_config::{Config, Records};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, configure_capability_in_ambient_set, set_capabilities,
    set_keep_capabilities,
};

/// Whom root becomes if the user that was asked for is not known.
const NOBODY: u32 = 65534;
const FEWEST_FILES: u64 = 64;

/// Applies the limits, and becomes the user of `admin.user_id` if this is root.
pub fn assume(config: &Config) -> io::Result<()> {
    let (records, wanted) = (&config.records, &*config.records.admin_user_id);
    set_limits(records)?;
    if wanted == "#-1" || !Uid::effective().is_root() {
        return Ok(());
    }
    let number = wanted.strip_prefix('#').and_then(|number| number.parse().ok()).map(Uid::from_raw);
    let user = number.map_or_else(|| User::from_name(wanted), User::from_uid).ok().flatten();
    let uid = user.as_ref().map(|user| user.uid).or(number).unwrap_or(Uid::from_raw(NOBODY));
    if let Some(outbox) = crate::server::outbox(config) {
        // Without it, purges that wait for NATS are kept in memory, and say so.
        let _ = give_folder(&outbox, uid);
    }
    let change = || {
        match &user {
            Some(user) => initgroups(&CString::new(&*user.name).unwrap_or_default(), user.gid)?,
            None => setgroups(&[])?,
        }
        setgid(user.as_ref().map_or(Gid::from_raw(NOBODY), |user| user.gid))?;
        setuid(uid)
    };
    if user.is_none() && number.is_none() {
        tracing::warn!("proxy.config.admin.user_id: there is no user {wanted:?}, so ringroad runs as nobody");
    }
    let needs_raw = (config.poses_as_clients() || records.net_sock_option_flag_out.packet_mark)
        && capabilities(None)?.permitted.contains(CapabilitySet::NET_RAW);
    set_keep_capabilities(needs_raw)?;
    change().map_err(|error| io::Error::other(format!("cannot become the user {wanted:?}: {error}")))?;
    if needs_raw {
        // Threads that are started from here on inherit it, and so does an upgrade.
        let raw = CapabilitySet::NET_RAW;
        set_capabilities(None, CapabilitySets { effective: raw, permitted: raw, inheritable: raw })?;
        configure_capability_in_ambient_set(raw, true)?;
    }
    Ok(())
}

/// The folder above it is that of the witness, which may be root's. The user may then pass through it, and no more.
fn give_folder(folder: &Path, user: Uid) -> io::Result<()> {
    lchown(folder, Some(user.as_raw()), None)?;
    let above = folder.parent().ok_or(io::ErrorKind::NotFound)?;
    match fs::metadata(above)? {
        found if found.uid() == user.as_raw() => Ok(()),
        found => fs::set_permissions(above, fs::Permissions::from_mode(found.mode() | 0o011)),
    }
}

fn set_limits(records: &Records) -> io::Result<()> {
    let set = |resource, wanted: Option<u64>| {
        let maximum = getrlimit(resource).maximum;
        setrlimit(resource, Rlimit { current: wanted.into_iter().chain(maximum).min(), maximum })
    };
    if let Some(limit) = records.core_limit {
        set(Resource::Core, limit.try_into().ok())?;
    }
    if let Some(all) = fs::read_to_string("/proc/sys/fs/file-max").ok().and_then(|text| text.trim().parse::<f64>().ok())
    {
        set(Resource::Nofile, Some(((all * records.system_file_max_pct) as u64).max(FEWEST_FILES)))?;
    }
    Ok(())
}
