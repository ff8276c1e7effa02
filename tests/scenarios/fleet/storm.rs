//! Three edges, two parents and NATS under load and purges, while each of them is killed and started again.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use serde_json::{Value, json};

use super::*;

const NAMES: [&str; 5] = ["edge-0", "edge-1", "edge-2", "parent-0", "parent-1"];
const EDGES: usize = 3;
const PAGES: usize = 6;

/// What the test knows, and has done so far.
#[derive(Default)]
struct Record {
    /// For each page, the version whose purge is known to be in the stream.
    in_stream: [AtomicUsize; PAGES],
    /// For each node and page, the oldest version that it may still serve.
    oldest: [[AtomicUsize; PAGES]; NAMES.len()],
    verified: [AtomicUsize; NAMES.len()],
    named: [AtomicUsize; NAMES.len()],
    hits: AtomicUsize,
    purges: AtomicUsize,
    unspread: AtomicUsize,
    faults: Mutex<Vec<String>>,
    /// Whether purges wait longer and longer for the nodes, so that a busy machine names them all too.
    expects_all: AtomicBool,
    is_over: AtomicBool,
}

/// Ends the load however the test ends.
struct Ending<'a>(&'a Record);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[test]
fn no_node_serves_a_purged_version_while_each_node_and_nats_are_killed_and_started_again() {
    let Some(mut nats) = Nats::start() else { return };
    let (site, record, relay) = (Site::new(), Record::default(), Relay::before(nats.address));
    let parents = [site.parent(nats.address, NAMES[3]), site.parent(relay.address, NAMES[4])];
    let edges = [0, 1, 2].map(|number| edge(nats.address, NAMES[number], &[parents[0].address, parents[1].address]));
    let mut nodes: Vec<_> = edges.into_iter().chain(parents).map(Setup::start).collect();
    let addresses: Vec<_> = nodes.iter().map(|node| node.address).collect();
    let sockets: Vec<_> = nodes[..EDGES].iter().map(|node| node.setup().path("state/jsonrpc20.sock")).collect();

    thread::scope(|scope| {
        let (_ending, record, site, addresses, sockets) = (Ending(&record), &record, &site, &addresses, &sockets);
        (0..2).for_each(|seed| _ = scope.spawn(move || record.load(addresses, seed)));
        (0..2).for_each(|half| _ = scope.spawn(move || record.purge(site, sockets, half)));
        record.await_all_well();
        for number in 0..NAMES.len() {
            let down = nodes.remove(number).kill();
            await_more([&record.purges], PAGES);
            nodes.insert(number, record.start(number, down));
            record.await_all_well();
        }

        relay.stall(true);
        await_more([&record.purges], PAGES);
        relay.stall(false);
        record.await_all_well();

        let down = nodes.remove(0).kill().quick_to_give_up();
        await_more([&record.purges], PAGES);
        nats.kill();
        await_more([&record.unspread], PAGES);
        nodes.insert(0, record.start(0, down));
        await_more(&record.verified, 3 * PAGES);
        nats.run("");
        record.await_all_well();
    });

    assert_eq!(*record.faults.lock().unwrap(), [""; 0]);
    assert!(record.hits.load(SeqCst) > 10);
    let versions = Vec::from_iter((0..PAGES).map(|page| site.change(&page.to_string())));
    eventually("all nodes had a purge", || nodes[1].try_ctl("cache purge --prefix http://site.test/ --wait").code == 0);
    for (number, (page, version)) in
        (0..NAMES.len()).flat_map(|node| versions.iter().enumerate().map(move |it| (node, it)))
    {
        eventually("the node answered", || {
            fetch(addresses[number], number, page).inspect(|it| assert_eq!(it.0, *version)).is_some()
        });
    }
}

impl Record {
    /// From the moment that its process starts, a node may serve nothing that the stream had purged by then.
    fn start(&self, node: usize, setup: Setup) -> Proxy {
        (0..PAGES).for_each(|page| _ = self.oldest[node][page].fetch_max(self.in_stream[page].load(SeqCst), SeqCst));
        setup.start()
    }

    fn await_all_well(&self) {
        self.expects_all.store(true, SeqCst);
        await_more(&self.verified, 2 * PAGES);
        await_more(&self.named, 2);
        self.expects_all.store(false, SeqCst);
    }

    fn load(&self, addresses: &[SocketAddr], seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        while !self.is_over.load(SeqCst) {
            let (node, page) = (random.usize(..NAMES.len()), random.usize(..PAGES));
            let oldest = self.oldest[node][page].load(SeqCst);
            let Some((version, is_hit)) = fetch(addresses[node], node, page) else { continue };
            if version < oldest {
                self.faults
                    .lock()
                    .unwrap()
                    .push(format!("{} served version {version} of page {page}, not {oldest}", NAMES[node]));
            }
            self.verified[node].fetch_add(1, SeqCst);
            self.hits.fetch_add(is_hit.into(), SeqCst);
        }
    }

    /// Changes and purges every other page, through any edge and in any way.
    fn purge(&self, site: &Site, sockets: &[PathBuf], half: usize) {
        let (mut random, mut wait_ms) = (fastrand::Rng::with_seed(half as u64), 100);
        for page in (half..PAGES).step_by(2).cycle().take_while(|_| !self.is_over.load(SeqCst)) {
            let (version, edge) = (site.change(&page.to_string()), random.usize(..EDGES));
            let url = format!("http://site.test/{page}");
            let mut params = [json!({"url": url}), json!({"prefix": url}), json!({"tags": [page.to_string()]})]
                [random.usize(..3)]
            .clone();
            wait_ms = if self.expects_all.load(SeqCst) { wait_ms + 20 } else { 100 };
            params["wait_ms"] = wait_ms.into();
            let Some(response) = call(&sockets[edge], &params) else { continue };
            if response["error"].to_string().contains("did not spread") {
                self.oldest[edge][page].fetch_max(version, SeqCst);
                self.unspread.fetch_add(1, SeqCst);
            }
            let Some(applied) = response["result"]["nodes"]["applied"].as_array() else { continue };
            for node in (0..NAMES.len()).filter(|&node| applied.contains(&NAMES[node].into())) {
                self.oldest[node][page].fetch_max(version, SeqCst);
                self.named[node].fetch_add(1, SeqCst);
            }
            self.oldest[edge][page].fetch_max(version, SeqCst);
            self.in_stream[page].fetch_max(version, SeqCst);
            self.purges.fetch_add(1, SeqCst);
        }
    }
}

#[track_caller]
fn await_more<'a>(counts: impl IntoIterator<Item = &'a AtomicUsize>, more: usize) {
    let goals = Vec::from_iter(counts.into_iter().map(|count| (count, count.load(SeqCst) + more)));
    eventually("the load and the purges went on", || goals.iter().all(|(count, goal)| count.load(SeqCst) >= *goal));
}

/// The page's version and whether it was a hit; nothing if the node or its parents are down.
fn fetch(address: SocketAddr, node: usize, page: usize) -> Option<(usize, bool)> {
    let request = if node < EDGES {
        get(&format!("/{page}")).host("site.test")
    } else {
        get(&format!("/inner/{page}")).host("shield.test")
    };
    let (mut stream, mut response) = (TcpStream::connect(address).ok()?, String::new());
    stream.set_read_timeout(Some(TIMEOUT)).ok()?;
    stream.write_all(&request.field("Connection", "close").bytes()).ok()?;
    stream.read_to_string(&mut response).ok()?;
    let (head, body) =
        response.split_once("\r\n\r\n").filter(|(head, body)| head.starts_with("HTTP/1.1 200") && !body.is_empty())?;
    assert!(
        head.contains(&format!("ETag: \"{body}\"")) && head.contains(&format!("Surrogate-Key: {page}")),
        "{response}"
    );
    Some((body.parse().unwrap(), head.rsplit("Cache-Status").next()?.lines().next()?.contains("; hit")))
}

fn call(socket: &Path, params: &Value) -> Option<Value> {
    let mut stream = UnixStream::connect(socket).ok()?;
    stream.set_read_timeout(Some(TIMEOUT)).ok()?;
    let request = json!({"jsonrpc": "2.0", "id": "1", "method": "ringroad_cache_purge", "params": params});
    stream.write_all(request.to_string().as_bytes()).ok()?;
    serde_json::Deserializer::from_reader(std::io::BufReader::new(stream)).into_iter().next()?.ok()
}
