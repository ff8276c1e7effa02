//! Listening sockets: new ones, or those of a predecessor.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use ringroad_config::{Config, ListenPort, PortOptions, QuicPort, Records, UnixPort};
use ringroad_http3::{Relay, RelayChannel};
use ringroad_net::{intercept, lacks_family, listen_again, listen_for_port, unix};
use ringroad_telemetry::Admin;

use super::StartError;
use ringroad_frontend::accept::{Port, Ports};
use ringroad_frontend::http3::QuicListener;

/// Each with the address that the configuration gave for it.
#[derive(Default)]
pub struct Sockets {
    pub clients: Vec<(SocketAddr, TcpListener)>,
    pub unix: Vec<(PathBuf, OwnedFd)>,
    /// Those of one address are in the order of their binding, by which the kernel steers.
    pub quic: Vec<(SocketAddr, UdpSocket)>,
    /// To each server that may have connections on those.
    pub relay_channels: Vec<RelayChannel>,
    pub admin: Option<(SocketAddr, TcpListener)>,
}

/// The ports of one configuration.
pub struct Bound {
    /// With the numbers that the kernel chose.
    pub ports: Vec<Port>,
    pub by_core: Vec<(Ports, Vec<QuicListener>)>,
    pub sockets: Sockets,
}

impl Sockets {
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.unix.is_empty()
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        let clone = |(address, socket): &(SocketAddr, TcpListener)| io::Result::Ok((*address, socket.try_clone()?));
        let clients = self.clients.iter().map(clone).collect::<io::Result<_>>()?;
        let quic = self.quic.iter().map(|(address, socket)| Ok((*address, socket.try_clone()?)));
        let relay_channels = self.relay_channels.iter().map(RelayChannel::try_clone).collect::<io::Result<_>>()?;
        Ok(Self {
            clients,
            unix: self.unix.iter().map(|(path, it)| Ok((path.clone(), it.try_clone()?))).collect::<io::Result<_>>()?,
            quic: quic.collect::<io::Result<_>>()?,
            relay_channels,
            admin: self.admin.as_ref().map(clone).transpose()?,
        })
    }

    /// Keeps those that `config` still names, closes the others, and binds what is missing.
    pub fn bind(mut self, config: &Config, cores: usize) -> Result<Bound, StartError> {
        let by_core = (0..cores).map(|_| Default::default()).collect();
        let mut bound = Bound { ports: Vec::new(), by_core, sockets: Self::default() };
        for (position, &port) in config.ports.iter().enumerate() {
            let (address, options) = (port.address, config.port_options(position));
            let sockets = match self.take_or_bind(address, options, cores, &config.records) {
                // The default ports include one for IPv6, which a host need not have.
                Err(cause) if address.is_ipv6() && config.ports.len() > 1 && lacks_family(&cause) => {
                    tracing::warn!("{address} is skipped: this host has no IPv6");
                    continue;
                }
                sockets => sockets.map_err(|cause| StartError::Listen { address, cause })?,
            };
            let listen = ListenPort { address: sockets[0].local_addr()?, ..port };
            let port = Port { listen, options, is_unix: false };
            bound.ports.push(port);
            // The kernel goes on dealing connections to every socket, so each needs a core, as each core needs one.
            for turn in 0..cores.max(sockets.len()) {
                bound.by_core[turn % cores].0.push((port, sockets[turn % sockets.len()].try_clone()?.into()));
            }
            bound.sockets.clients.extend(sockets.into_iter().map(|socket| (address, socket)));
        }
        for port in &config.unix_ports {
            self.bind_unix(port, &config.records, &mut bound).map_err(|cause| {
                io::Error::new(cause.kind(), format!("cannot listen on {}: {cause}", port.path.display()))
            })?;
        }
        let relay =
            (!config.quic_ports.is_empty()).then(|| Relay::new(&mut self.relay_channels).map(Arc::new)).transpose()?;
        bound.sockets.relay_channels = std::mem::take(&mut self.relay_channels);
        for (&port, relay) in config.quic_ports.iter().zip(relay.iter().cycle()) {
            match self.bind_quic(port, relay, &mut bound) {
                Err(cause) if lacks_family(&cause) => {
                    tracing::warn!("{} is skipped: this host has no IPv6", port.address)
                }
                outcome => outcome.map_err(|cause| StartError::Listen { address: port.address, cause })?,
            }
        }
        if let Some(address) = Admin::configured_address(&config.records) {
            let inherited = self.admin.filter(|(known, _)| *known == address).map(|(_, socket)| socket);
            bound.sockets.admin = Some((address, inherited.map_or_else(|| Admin::bind_for(config, address), Ok)?));
        }
        Ok(bound)
    }

    fn bind_unix(&mut self, port: &UnixPort, records: &Records, bound: &mut Bound) -> io::Result<()> {
        let socket = match self.unix.iter().position(|(path, _)| *path == port.path && path.exists()) {
            Some(at) => unix::set_access(port).map(|()| self.unix.swap_remove(at).1)?,
            None => unix::listen_on_path(port, records)?,
        };
        for (ports, _) in &mut bound.by_core {
            ports.push((Port { listen: port.listen, options: port.options, is_unix: true }, socket.try_clone()?));
        }
        bound.sockets.unix.push((port.path.clone(), socket));
        Ok(())
    }

    fn bind_quic(&mut self, port: QuicPort, relay: &Arc<Relay>, bound: &mut Bound) -> io::Result<()> {
        let (address, cores) = (port.address, bound.by_core.len());
        let mut sockets: Vec<_> = self.quic.extract_if(.., |it| it.0 == address).map(|(_, socket)| socket).collect();
        if sockets.is_empty() {
            sockets = ringroad_http3::bind(address, cores)?;
        }
        sockets.truncate(cores);
        if let Err(error) = ringroad_http3::steer(&sockets[0], cores, sockets.len()) {
            tracing::warn!("cores will pass each other the datagrams of {address}, since the kernel cannot: {error}");
        }
        for (core, (_, listeners)) in bound.by_core.iter_mut().enumerate() {
            listeners.push(QuicListener {
                port,
                socket: sockets[core % sockets.len()].try_clone()?,
                is_read: core < sockets.len(),
                relay: relay.clone(),
            });
        }
        bound.sockets.quic.extend(sockets.into_iter().map(|socket| (address, socket)));
        Ok(())
    }

    fn take_or_bind(
        &mut self,
        address: SocketAddr,
        options: PortOptions,
        cores: usize,
        records: &Records,
    ) -> io::Result<Vec<TcpListener>> {
        // Several ports may have left their number to the kernel.
        let of_address = self.clients.iter().find(|(known, _)| *known == address);
        let Some(local) = of_address.map(|(_, socket)| socket.local_addr()).transpose()? else {
            return listen_for_port(address, options, cores, records);
        };
        let is_wanted = |(_, socket): &mut (_, TcpListener)| socket.local_addr().is_ok_and(|it| it == local);
        let sockets: Vec<_> = self.clients.extract_if(.., is_wanted).map(|(_, socket)| socket).collect();
        if let Err(error) = sockets.iter().try_for_each(|socket| {
            listen_again(socket, records).and_then(|()| intercept(socket, options.passage.intercepts))
        }) {
            tracing::warn!("{address} keeps its earlier socket options: {error}");
        }
        Ok(sockets)
    }
}
