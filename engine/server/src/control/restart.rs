//! Replacing the server with a new one in the same process. No port closes meanwhile, and the store stays locked.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use ringroad_config::Reread;

use super::reload::{self, ChangeError};
use super::slot::Turn;
use super::systemd::LONGEST_START;
use super::{Control, user};
use crate::lock;
use crate::server::{Opening, Server, StartError};
use ringroad_proxy::Snapshot;

const MOST_RETIRED: usize = 8;

/// With all that the files now say.
pub fn restart(turn: &Turn) -> Result<(), String> {
    turn.control.systemd.tell_reloading();
    turn.report(reload::build(turn, turn.recipe(), Reread::ForRestart).and_then(|(recipe, snapshot)| {
        replace(turn, snapshot, &[])?;
        *lock(&turn.control.recipe) = recipe;
        // An earlier configuration may have had other ports, threads or spans.
        *lock(&turn.control.history) = Default::default();
        Ok(())
    }))
}

/// With the same configuration, and these spans, which are offline.
pub fn revive(turn: &Turn, spans: &[PathBuf]) -> Result<(), String> {
    turn.report(replace(turn, turn.control.server().snapshot(), spans))
}

fn replace(turn: &Turn, snapshot: Arc<Snapshot>, revived: &[PathBuf]) -> Result<(), ChangeError> {
    let (Turn { control, trace }, old) = (turn, turn.control.server());
    check_room(control)?;
    let opening = trace.step("ports and disks", || Opening::after(snapshot.clone(), old.resources(revived)?))?;
    control.systemd.ask_for_time(LONGEST_START, || {
        release(turn)?;
        let new = trace.step("recover the store", || opening.start(|| user::assume(&snapshot.config)));
        install(control, new.inspect_err(|_| resume(turn))?);
        Ok(())
    })
}

pub fn check_room(control: &Control) -> Result<(), String> {
    match lock(&control.retired).len() {
        ..MOST_RETIRED => Ok(()),
        _ => Err(format!("{MOST_RETIRED} earlier servers are still finishing their requests")),
    }
}

pub fn release(Turn { control, trace }: &Turn) -> Result<(), String> {
    trace.step("flush the store", || {
        control.server().release_store();
        Ok::<_, String>(())
    })
}

/// Takes the store back from a successor that has failed. That one may have written to it, so it is recovered anew.
pub fn resume(Turn { control, trace }: &Turn) {
    let old = control.server();
    let start = || -> Result<_, StartError> { Opening::after(old.snapshot(), old.resources(&[])?)?.start(|| Ok(())) };
    match trace.step("take the store back", start) {
        Ok(new) => install(control, new),
        Err(cause) => tracing::error!("nothing is cached until a restart, since the store cannot be opened: {cause}"),
    }
    old.expect_successor();
}

fn install(control: &Control, new: Server) {
    let (old, new, hosts) = (control.server(), Arc::new(new), lock(&control.hosts));
    new.shared.cache.handover.forward_to(control.purge_forwarder.clone());
    hosts.impose_on(&new.snapshot());
    old.expect_successor();
    old.pass_plugins_on();
    *lock(&control.server) = new.clone();
    drop(hosts);
    new.succeed();
    if control.is_draining.load(SeqCst) {
        new.drain(true);
    }
    control.retire(old);
}
