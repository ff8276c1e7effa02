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

use super::hosts::Hosts;
use ringroad_cache_store::Held;
use ringroad_config::Amendments;
use ringroad_http3::RelayChannel;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::Control;
use super::reload::{ABANDONMENT_POLL, ChangeError, Deadline};
use super::restart;
use super::slot::Turn;
use super::starter::{Started, TAKES_OVER};
use super::systemd::LONGEST_START;
use super::wire::{self, Wire};
use crate::lock;
use crate::server::{Resources, Sockets};

/// For the disk writes of a process that has ended to do so too.
const WRITES_IN_FLIGHT: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "lowercase")]
enum Message {
    Offer(Offer),
    Prepared,
    Released,
    /// With the path of the new process's control socket.
    Recovered {
        socket: Option<PathBuf>,
    },
    Go(State),
    Serving,
    Failed {
        cause: String,
    },
}

#[derive(Serialize, Deserialize)]
struct Offer {
    /// The kind and the name of each descriptor that goes with it.
    labels: Vec<(Kind, String)>,
    offline: Vec<PathBuf>,
    amendments: Amendments,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Port,
    Quic,
    #[serde(rename = "chute")]
    RelayChannel,
    Admin,
    Disk,
    Control,
    Lifeline,
    #[serde(other)]
    Unknown,
}

/// What the old process knows.
#[derive(Serialize, Deserialize)]
pub struct State {
    hosts: Hosts,
    /// As `ctl config status` is given them.
    traces: Vec<Json>,
    pub draining: bool,
}

impl Message {
    /// The error for a message that was not the next step.
    fn out_of_turn(self) -> io::Error {
        match self {
            Self::Failed { cause } => io::Error::other(cause),
            _ => io::Error::other("the other process has sent a message out of turn"),
        }
    }
}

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

fn hand_over(turn: &Turn) -> Result<(), ChangeError> {
    let (Turn { control, trace }, old) = (turn, turn.control.server());
    restart::check_room(control)?;
    let (started, wire) = trace.step("start the binary", Started::new)?;
    let socket = match lead(turn, &wire) {
        Ok(socket) => socket,
        Err(error) => {
            started.kill();
            if old.shared.cache.handover.is_released() {
                thread::sleep(WRITES_IN_FLIGHT);
                restart::resume(turn);
            }
            return Err(error);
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
fn lead(turn: &Turn, wire: &Wire) -> Result<Option<PathBuf>, ChangeError> {
    let (Turn { control, trace }, old) = (turn, turn.control.server());
    let hear = |task: &str, is_expected: fn(&Message) -> bool| {
        trace.at(&[task], |_| {});
        let mut deadline = Deadline::new(trace, &old.snapshot().config.records);
        while !wire.has_message(ABANDONMENT_POLL) {
            deadline.check()?;
        }
        let receive = || match wire.receive()? {
            (message, _) if is_expected(&message) => Ok(message),
            (other, _) => Err(Message::out_of_turn(other)),
        };
        Ok::<_, ChangeError>(trace.step(task, receive)?)
    };
    // If the new process has ended, what it said last tells more than the failure to write to it.
    drop(offer(control, wire));
    hear("ports and configuration", |it| matches!(it, Message::Prepared))?;
    restart::release(turn)?;
    drop(wire.send(Message::Released, &[]));
    let recovered = hear("recover the store", |it| matches!(it, Message::Recovered { .. }))?;
    old.expect_successor();
    let state = State {
        hosts: lock(&control.hosts).clone(),
        traces: control.slot.traces(None, usize::MAX),
        draining: control.is_draining.load(SeqCst),
    };
    drop(wire.send(Message::Go(state), &[]));
    hear("serve", |it| matches!(it, Message::Serving))?;
    Ok(if let Message::Recovered { socket } = recovered { socket } else { None })
}

fn offer(control: &Control, wire: &Wire) -> io::Result<()> {
    let resources = control.server().resources(&[]).inspect_err(|_| wire.close())?;
    let (Resources { sockets, disks }, socket, mut lifelines) =
        (&resources, lock(&control.socket), lock(&control.lifelines));
    lifelines.retain(|lifeline| !wire::is_closed(lifeline.as_fd()));
    let mut given: Vec<(Kind, String, BorrowedFd<'_>)> = Vec::new();
    given.extend(sockets.clients.iter().map(|(address, socket)| (Kind::Port, address.to_string(), socket.as_fd())));
    given.extend(sockets.unix.iter().map(|(path, socket)| (Kind::Port, path.display().to_string(), socket.as_fd())));
    given.extend(sockets.quic.iter().map(|(address, socket)| (Kind::Quic, address.to_string(), socket.as_fd())));
    given.extend(sockets.relay_channels.iter().map(|it| (Kind::RelayChannel, it.tag.to_string(), it.socket.as_fd())));
    given.extend(sockets.admin.iter().map(|(address, socket)| (Kind::Admin, address.to_string(), socket.as_fd())));
    given.extend(disks.files.iter().map(|(path, file)| (Kind::Disk, path.display().to_string(), file.as_fd())));
    given.extend(socket.iter().map(|socket| (Kind::Control, socket.path.display().to_string(), socket.as_fd())));
    given.extend(lifelines.iter().map(|lifeline| (Kind::Lifeline, String::new(), lifeline.as_fd())));
    let (labels, descriptors): (Vec<_>, Vec<_>) = given.into_iter().map(|(kind, name, it)| ((kind, name), it)).unzip();
    let offer = Offer { labels, offline: disks.offline.clone(), amendments: lock(&control.recipe).amendments() };
    wire.send(Message::Offer(offer), &descriptors).inspect_err(|_| wire.close())
}

pub struct Predecessor {
    wire: Wire,
    offer: Offer,
    descriptors: Vec<OwnedFd>,
}

#[derive(Default)]
pub struct Inherited {
    pub resources: Resources,
    pub socket: Option<(PathBuf, UnixListener)>,
    pub lifelines: Vec<OwnedFd>,
}

impl Predecessor {
    pub fn if_any() -> io::Result<Option<Self>> {
        if env::var_os(TAKES_OVER).is_none() {
            return Ok(None);
        }
        let wire = Wire::new(io::stdin().as_fd().try_clone_to_owned()?.into())?;
        match wire.receive()? {
            (Message::Offer(offer), descriptors) => Ok(Some(Self { wire, offer, descriptors })),
            (other, _) => Err(other.out_of_turn()),
        }
    }

    pub fn amendments(&self) -> &Amendments {
        &self.offer.amendments
    }

    pub fn take_inherited(&mut self) -> Inherited {
        let (mut sockets, mut disks, mut inherited) = (Sockets::default(), Held::default(), Inherited::default());
        for ((kind, name), descriptor) in self.offer.labels.drain(..).zip(self.descriptors.drain(..)) {
            match (kind, name.parse()) {
                (Kind::Port, Ok(address)) => sockets.clients.push((address, TcpListener::from(descriptor))),
                (Kind::Port, Err(_)) => sockets.unix.push((name.into(), descriptor)),
                (Kind::Quic, Ok(address)) => sockets.quic.push((address, descriptor.into())),
                (Kind::RelayChannel, _) => {
                    sockets.relay_channels.extend(name.parse().map(|tag| RelayChannel { tag, socket: descriptor }))
                }
                (Kind::Admin, Ok(address)) => sockets.admin = Some((address, descriptor.into())),
                (Kind::Disk, _) => disks.files.push((name.into(), File::from(descriptor))),
                (Kind::Control, _) => inherited.socket = Some((name.into(), descriptor.into())),
                (Kind::Lifeline, _) => inherited.lifelines.push(descriptor),
                _ => {}
            }
        }
        disks.offline = std::mem::take(&mut self.offer.offline);
        inherited.lifelines.extend(self.wire.as_fd().try_clone_to_owned());
        Inherited { resources: Resources { sockets, disks }, ..inherited }
    }

    pub fn await_store(&self) -> io::Result<()> {
        self.wire.send(Message::Prepared, &[])?;
        match self.wire.receive()?.0 {
            Message::Released => Ok(()),
            other => Err(other.out_of_turn()),
        }
    }

    /// Gives what the old process knows.
    pub fn await_turn(&self, socket: Option<&Path>) -> io::Result<State> {
        self.wire.send(Message::Recovered { socket: socket.map(PathBuf::from) }, &[])?;
        match self.wire.receive()?.0 {
            Message::Go(state) => Ok(state),
            other => Err(other.out_of_turn()),
        }
    }

    /// If the old process has ended meanwhile, this one is needed all the more.
    pub fn confirm(&self) {
        drop(self.wire.send(Message::Serving, &[]));
    }

    pub fn give_up(&self, causes: impl Iterator<Item = impl ToString>) {
        let causes: Vec<_> = causes.map(|cause| cause.to_string()).collect();
        drop(self.wire.send(Message::Failed { cause: causes.join("\n") }, &[]));
    }
}

impl Control {
    /// Takes up what `go` has brought.
    pub(super) fn restore(&self, state: State) {
        self.slot.restore(&state.traces);
        let mut hosts = lock(&self.hosts);
        *hosts = state.hosts;
        hosts.impose_on(&self.server().snapshot());
    }
}
