//! From a recipe to a service: afresh, or in place of the process that has started this one.

use std::io;
use std::sync::{Arc, Mutex, mpsc};

use ringroad_config::{Problem, Recipe};
use ringroad_plugins::Registry;

use super::alarms::Alarms;
use super::socket::ControlSocket;
use super::systemd::{LONGEST_START, Systemd};
use super::upgrade::Predecessor;
use super::{Control, Service, Switch, purge_forwarder, user};
use crate::lock;
use crate::server::{Opening, Server, StartError};
use ringroad_proxy::{Prepared, Snapshot};

const MOST_ORDERS: usize = 64;

/// A proxy that is about to start.
pub struct Launch {
    recipe: Recipe,
    predecessor: Option<Predecessor>,
}

impl Launch {
    /// Finds out whether a running proxy has started this process to take its place.
    pub fn new(mut recipe: Recipe) -> io::Result<Self> {
        let predecessor = Predecessor::if_any()?;
        predecessor.iter().for_each(|predecessor| recipe.amend(predecessor.amendments()));
        Ok(Self { recipe, predecessor })
    }

    /// Whether a running proxy has started this process to take its place.
    pub fn is_upgrade(&self) -> bool {
        self.predecessor.is_some()
    }

    /// Reads the configuration. There is no result if any problem is an error.
    pub fn prepare(&mut self, registry: Registry) -> (Option<Prepared>, Vec<Problem>) {
        let (prepared, problems) = Prepared::load(&mut self.recipe, registry);
        if let (None, Some(predecessor)) = (&prepared, &self.predecessor) {
            predecessor.give_up(problems.iter().filter(|problem| problem.is_error()));
        }
        (prepared, problems)
    }

    /// Returns when clients are served.
    pub fn start(self, prepared: Prepared) -> Result<Service, StartError> {
        let Self { recipe, predecessor } = self;
        let Some(mut predecessor) = predecessor else {
            let (server, socket) =
                Systemd::from_environment().ask_for_time(LONGEST_START, || start_afresh(&recipe, prepared))?;
            let service = assemble(recipe, server, socket)?;
            service.server().announce_ready();
            service.open(false)?;
            service.control.systemd.tell("READY=1");
            return Ok(service);
        };
        succeed(recipe, prepared, &mut predecessor).inspect_err(|error| predecessor.give_up(error.to_string().lines()))
    }
}

fn start_afresh(recipe: &Recipe, prepared: Prepared) -> Result<(Server, Option<ControlSocket>), StartError> {
    let (snapshot, mut socket) = (Arc::new(Snapshot::new(prepared, None)?), None);
    let server = Opening::first(snapshot.clone())?.start(|| {
        socket = ControlSocket::bind(&recipe.socket_paths(), None);
        user::assume(&snapshot.config)
    })?;
    Ok((server, socket))
}

fn succeed(recipe: Recipe, prepared: Prepared, predecessor: &mut Predecessor) -> Result<Service, StartError> {
    let (snapshot, inherited) = (Arc::new(Snapshot::new(prepared, None)?), predecessor.take_inherited());
    let opening = Opening::after(snapshot.clone(), inherited.resources)?;
    let socket = ControlSocket::bind(&recipe.socket_paths(), inherited.socket);
    predecessor.await_store()?;
    let server = opening.start(|| user::assume(&snapshot.config))?;
    let path = socket.as_ref().map(|socket| socket.path.clone());
    let service = assemble(recipe, server, socket)?;
    let state = predecessor.await_turn(path.as_deref())?;
    *lock(&service.control.lifelines) = inherited.lifelines;
    let is_draining = state.draining;
    service.control.restore(state);
    service.server().succeed();
    service.open(is_draining)?;
    predecessor.confirm();
    Ok(service)
}

fn assemble(recipe: Recipe, server: Server, socket: Option<ControlSocket>) -> io::Result<Service> {
    let ((switch, orders), (sender, purges)) = (mpsc::sync_channel(MOST_ORDERS), purge_forwarder::channel());
    server.shared.cache.handover.forward_to(sender.clone());
    let control = Arc::new(Control {
        server: Mutex::new(Arc::new(server)),
        recipe: Mutex::new(recipe),
        socket: Mutex::new(socket),
        purge_forwarder: sender,
        switch: Switch(switch),
        systemd: Systemd::from_environment(),
        alarms: Alarms::start()?,
        late_spans: Default::default(),
        history: Default::default(),
        slot: Default::default(),
        hosts: Default::default(),
        is_draining: Default::default(),
        retired: Default::default(),
        outdated: Default::default(),
        successor: Default::default(),
        lifelines: Default::default(),
        builders: Default::default(),
        has_reload_waiting: Default::default(),
    });
    purge_forwarder::serve(Arc::downgrade(&control), purges)?;
    Ok(Service { control, orders })
}

impl Service {
    fn open(&self, is_draining: bool) -> io::Result<()> {
        if is_draining {
            self.control.drain(true);
        }
        lock(&self.control.socket).iter_mut().try_for_each(|socket| socket.serve(Arc::downgrade(&self.control)))
    }
}
