//! Reads the other nodes through their admin listeners.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use ringroad_config::logging::Peers;

use super::Values;
use crate::metrics::{Reading, Value};

const MOST_PEERS: usize = 256;
const LARGEST_ANSWER_BYTES: u64 = 4 << 20;
const UUID: &str = "proxy.process.version.server.uuid";

/// The other nodes, as they were last read.
#[derive(Clone, Debug, Default)]
pub struct Cluster {
    /// By identifier, so that a node with several addresses counts once.
    pub peers: BTreeMap<String, Values>,
    /// Addresses that gave no usable answer, and names that gave no address.
    pub down: usize,
}

/// Remembers what names stood for, since the system's resolver cannot be given a time limit.
#[derive(Default)]
pub(crate) struct Names(BTreeMap<(String, u16), Name>);

#[derive(Default)]
struct Name {
    addresses: Vec<SocketAddr>,
    /// At most one lookup of a name is in progress.
    lookup: Option<crossbeam_channel::Receiver<Vec<SocketAddr>>>,
}

impl Cluster {
    /// Asks all peers at once, and takes at most `timeout` for their names and as long again for their answers.
    /// This node may be among them. Only the values that are `wanted` are kept.
    pub(crate) fn read(
        peers: &Peers,
        names: &mut Names,
        own_uuid: &str,
        wanted: &BTreeSet<String>,
        timeout: Duration,
    ) -> Cluster {
        let (addresses, unresolved) = names.resolve(peers, Instant::now() + timeout);
        let read = |address| {
            let mut values = Reading::values_in(&fetch_json(address, timeout).ok()?).ok()?;
            let Value::Text(uuid) = values.remove(UUID)? else { return None };
            values.retain(|name, _| wanted.contains(name));
            Some((uuid, values)).filter(|(uuid, _)| !uuid.is_empty())
        };
        let answers: Vec<_> = thread::scope(|scope| {
            let start =
                |&address| thread::Builder::new().name("peer".into()).spawn_scoped(scope, move || read(address));
            let readers: Vec<_> = addresses.iter().take(MOST_PEERS).map(start).collect();
            readers.into_iter().filter_map(|reader| reader.ok()?.join().ok()?).collect()
        });
        let down = unresolved + addresses.len() - answers.len();
        Cluster { peers: answers.into_iter().filter(|(uuid, _)| uuid != own_uuid).collect(), down }
    }
}

impl Names {
    /// The addresses, and how many names have none. A name whose lookup is late keeps those it had.
    fn resolve(&mut self, peers: &Peers, deadline: Instant) -> (BTreeSet<SocketAddr>, usize) {
        self.0.retain(|peer, _| peers.0.contains(peer));
        for peer in peers.0.iter().take(MOST_PEERS) {
            let name = self.0.entry(peer.clone()).or_default();
            if let Ok(address) = peer.0.parse() {
                name.addresses = vec![SocketAddr::new(address, peer.1)];
            } else if name.lookup.is_none() {
                let ((sender, receiver), peer) = (crossbeam_channel::bounded(1), peer.clone());
                let look_up = move || _ = sender.send(peer.to_socket_addrs().map(Vec::from_iter).unwrap_or_default());
                name.lookup = thread::Builder::new().name("peer-name".into()).spawn(look_up).ok().map(|_| receiver);
            }
        }
        for name in self.0.values_mut() {
            if let Some(addresses) = name.lookup.as_ref().and_then(|lookup| lookup.recv_deadline(deadline).ok()) {
                *name = Name { addresses, lookup: None };
            }
        }
        let unresolved = self.0.values().filter(|name| name.addresses.is_empty()).count();
        (self.0.values().flat_map(|name| name.addresses.iter().copied()).collect(), unresolved)
    }
}

/// The JSON of the admin listener at `address`.
pub fn fetch_json(address: SocketAddr, timeout: Duration) -> io::Result<Vec<u8>> {
    let request = ureq::get(format!("http://{address}/_stats")).config();
    let request = request.proxy(None).max_redirects(0).timeout_global(Some(timeout)).build();
    let read = |mut response: ureq::http::Response<ureq::Body>| {
        response.body_mut().with_config().limit(LARGEST_ANSWER_BYTES).read_to_vec()
    };
    request.call().and_then(read).map_err(ureq::Error::into_io)
}
