//! Replacing the process. The two talk over the new one's standard input:
//!
//! ```text
//! old                                   new
//!  offer, with sockets and disks  ->    reads its configuration, looks at ports and disks
//!  flushes the store              <-    prepared
//!  released                       ->    opens and recovers the store
//!                                 <-    recovered
//!  go, with what it knows         ->    accepts clients
//!  accepts no more                <-    serving
//! ```
//!
//! Instead of any step, the new one may say `failed`, or end. Releases must agree on these messages, so keys may be
//! added to them, and none may change.

use std::fs::File;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{env, io, thread};

use ringroad_cache_store::Held;
use ringroad_config::Amendments;
use ringroad_http3::Chute;
use serde_json::{Value as Json, json};

use super::Control;
use super::reload::{ABANDONMENT_POLL, Patience, Setback};
use super::restart;
use super::slot::Turn;
use super::starter::{Started, TAKES_OVER};
use super::systemd::LONGEST_START;
use super::wire::{self, Wire};
use crate::lock;
use crate::server::{Estate, Sockets};

/// For the disk writes of a process that has ended to do so too.
const WRITES_IN_FLIGHT: Duration = Duration::from_millis(250);

pub struct Successor {
    pub process_id: u32,
    pub socket: Option<PathBuf>,
    wire: Wire,
}

impl Successor {
    /// Whether it has, with all of its own successors.
    pub fn has_ended(&self) -> bool {
        wire::is_closed(self.wire.as_fd())
    }
}

pub fn upgrade(turn: &Turn) -> Result<(), String> {
    turn.control.systemd.tell_reloading();
    turn.report(turn.control.systemd.ask_for_time(LONGEST_START, || hand_over(turn)))
}

fn hand_over(turn: &Turn) -> Result<(), Setback> {
    let (Turn { control, trace }, old) = (turn, turn.control.server());
    restart::check_room(control)?;
    let (started, wire) = trace.step("start the binary", Started::new)?;
    let socket = match lead(turn, &wire) {
        Ok(socket) => socket,
        Err(setback) => {
            started.kill();
            if old.node.succession.is_released() {
                thread::sleep(WRITES_IN_FLIGHT);
                restart::resume(turn);
            }
            return Err(setback);
        }
    };
    lock(&control.socket).iter_mut().for_each(|own| own.leave_to(socket.as_deref()));
    let process_id = started.let_go();
    control.systemd.tell(&format!("MAINPID={process_id}\nREADY=1"));
    let _ = control.successor.set(Successor { process_id, socket, wire });
    control.slot.close();
    control.retire(old);
    Ok(())
}

/// Gives the path of the new process's control socket.
fn lead(turn: &Turn, wire: &Wire) -> Result<Option<PathBuf>, Setback> {
    let (Turn { control, trace }, old) = (turn, turn.control.server());
    let hear = |task: &str, step: &str| {
        trace.at(&[task], |_| {});
        let mut patience = Patience::new(trace, &old.snapshot().config.records);
        while !wire.has_news(ABANDONMENT_POLL) {
            patience.check()?;
        }
        Ok::<_, Setback>(trace.step(task, || wire.expect(step))?.0)
    };
    // If the new process has ended, what it said last tells more than the failure to write to it.
    drop(offer(control, wire));
    hear("ports and configuration", "prepared")?;
    restart::release(turn)?;
    drop(wire.send(json!({"step": "released"}), &[]));
    let recovered = hear("recover the store", "recovered")?;
    old.expect_successor();
    let (hosts, traces) = (lock(&control.hosts).to_json(), control.slot.traces(None, usize::MAX));
    let go = json!({"step": "go", "hosts": hosts, "traces": traces, "draining": control.is_draining.load(SeqCst)});
    drop(wire.send(go, &[]));
    hear("serve", "serving")?;
    Ok(recovered["socket"].as_str().map(PathBuf::from))
}

fn offer(control: &Control, wire: &Wire) -> io::Result<()> {
    let estate = control.server().estate(&[]).inspect_err(|_| wire.close())?;
    let (Estate { sockets, disks }, socket, mut lifelines) = (&estate, lock(&control.socket), lock(&control.lifelines));
    lifelines.retain(|lifeline| !wire::is_closed(lifeline.as_fd()));
    let mut given: Vec<(&str, String, BorrowedFd<'_>)> = Vec::new();
    given.extend(sockets.clients.iter().map(|(address, socket)| ("port", address.to_string(), socket.as_fd())));
    given.extend(sockets.quic.iter().map(|(address, socket)| ("quic", address.to_string(), socket.as_fd())));
    given.extend(sockets.chutes.iter().map(|chute| ("chute", chute.tag.to_string(), chute.socket.as_fd())));
    given.extend(sockets.admin.iter().map(|(address, socket)| ("admin", address.to_string(), socket.as_fd())));
    given.extend(disks.files.iter().map(|(path, file)| ("disk", path.display().to_string(), file.as_fd())));
    given.extend(socket.iter().map(|socket| ("control", socket.path.display().to_string(), socket.as_fd())));
    given.extend(lifelines.iter().map(|lifeline| ("lifeline", String::new(), lifeline.as_fd())));
    let (labels, descriptors): (Vec<_>, Vec<_>) = given.into_iter().map(|(kind, name, it)| ((kind, name), it)).unzip();
    let offline: Vec<_> = disks.offline.iter().map(|path| path.display().to_string()).collect();
    let amendments = lock(&control.recipe).amendments();
    let offer = json!({"step": "offer", "labels": labels, "offline": offline, "amendments": amendments});
    wire.send(offer, &descriptors).inspect_err(|_| wire.close())
}

pub struct Predecessor {
    wire: Wire,
    offer: Json,
    descriptors: Vec<OwnedFd>,
}

#[derive(Default)]
pub struct Legacy {
    pub estate: Estate,
    pub socket: Option<(PathBuf, UnixListener)>,
    pub lifelines: Vec<OwnedFd>,
}

impl Predecessor {
    pub fn if_any() -> io::Result<Option<Self>> {
        if env::var_os(TAKES_OVER).is_none() {
            return Ok(None);
        }
        let wire = Wire::new(io::stdin().as_fd().try_clone_to_owned()?.into())?;
        let (offer, descriptors) = wire.expect("offer")?;
        Ok(Some(Self { wire, offer, descriptors }))
    }

    pub fn amendments(&self) -> &Amendments {
        &self.offer["amendments"]
    }

    pub fn take_legacy(&mut self) -> Legacy {
        let labels: Vec<(String, String)> = serde_json::from_value(self.offer["labels"].take()).unwrap_or_default();
        let (mut sockets, mut disks, mut legacy) = (Sockets::default(), Held::default(), Legacy::default());
        for ((kind, name), descriptor) in labels.into_iter().zip(self.descriptors.drain(..)) {
            match (&*kind, name.parse()) {
                ("port", Ok(address)) => sockets.clients.push((address, TcpListener::from(descriptor))),
                ("quic", Ok(address)) => sockets.quic.push((address, descriptor.into())),
                ("chute", _) => sockets.chutes.extend(name.parse().map(|tag| Chute { tag, socket: descriptor })),
                ("admin", Ok(address)) => sockets.admin = Some((address, descriptor.into())),
                ("disk", _) => disks.files.push((name.into(), File::from(descriptor))),
                ("control", _) => legacy.socket = Some((name.into(), descriptor.into())),
                ("lifeline", _) => legacy.lifelines.push(descriptor),
                _ => {}
            }
        }
        disks.offline = serde_json::from_value(self.offer["offline"].take()).unwrap_or_default();
        legacy.lifelines.extend(self.wire.as_fd().try_clone_to_owned());
        Legacy { estate: Estate { sockets, disks }, ..legacy }
    }

    pub fn await_store(&self) -> io::Result<()> {
        self.wire.send(json!({"step": "prepared"}), &[])?;
        self.wire.expect("released").map(drop)
    }

    /// Gives what the old process knows.
    pub fn await_turn(&self, socket: Option<&Path>) -> io::Result<Json> {
        self.wire.send(json!({"step": "recovered", "socket": socket.map(Path::to_string_lossy)}), &[])?;
        Ok(self.wire.expect("go")?.0)
    }

    /// If the old process has ended meanwhile, this one is needed all the more.
    pub fn confirm(&self) {
        drop(self.wire.send(json!({"step": "serving"}), &[]));
    }

    pub fn give_up(&self, causes: impl Iterator<Item = impl ToString>) {
        let causes: Vec<_> = causes.map(|cause| cause.to_string()).collect();
        drop(self.wire.send(json!({"step": "failed", "cause": causes.join("\n")}), &[]));
    }
}

impl Control {
    /// Takes up what `go` has brought.
    pub(super) fn restore(&self, state: &Json) {
        self.slot.restore(state["traces"].as_array().map_or(&[], Vec::as_slice));
        let mut hosts = lock(&self.hosts);
        hosts.restore(&state["hosts"]);
        hosts.impose_on(&self.server().snapshot());
    }
}
