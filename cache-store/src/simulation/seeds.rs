//! One simulation for each seed: several runs of the store under one kind of trouble, each ended abruptly or not.

use std::cell::RefCell;
use std::panic::catch_unwind;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::clients::{Client, Tally, World, is_purged};
use super::disk::Faults;
use super::executor::{self, now, sleep, spawn};
use super::machine::{Machine, Regions, Running, disk_of};
use super::model::{DURABLE_AFTER, History};
use crate::device::PAGE_BYTES;
use crate::span::FRONT_BYTES;
use crate::span::header::COPY_OFFSETS;
use crate::{Store, StripeId};

const USUAL_SEEDS: u64 = 210;
const CLIENTS: usize = 4;

/// Every simulation has crashes. This is what it has besides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    None,
    /// Flipped bits and lost writes in the log. They cost the records that they hit, and no others.
    DamagedRecords,
    /// The same in one copy of everything that has two. That costs nothing.
    DamagedCopy(usize),
    /// The same in both copies. Anything may be lost, but nothing may be wrong or come back.
    DamagedCopies,
    IoErrors,
    /// So slow that writes are shed and are late to become durable, or stuck for good.
    SlowDisks,
    /// Disks go offline, stay away, return, and are reordered.
    ChangingDisks,
}

struct Simulation {
    machine: Machine,
    world: Rc<World>,
    trouble: Trouble,
    random: Rng,
}

#[test]
fn the_guarantees_hold_under_every_seed() {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seeds = match setting("RINGROAD_SIMULATION_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("RINGROAD_SIMULATION_SEEDS").unwrap_or(USUAL_SEEDS),
    };
    let (next, total) = (AtomicU64::new(seeds.start), Mutex::new(Tally::default()));
    let simulate = || {
        while let Some(seed) = Some(next.fetch_add(1, Relaxed)).filter(|seed| seeds.contains(seed)) {
            let Ok(tally) = catch_unwind(|| Simulation::new(seed).run()) else {
                next.store(seeds.end, Relaxed);
                panic!("seed {seed} failed; to run it alone, set RINGROAD_SIMULATION_SEED={seed}");
            };
            tally.into_iter().for_each(|(event, count)| *total.lock().unwrap().entry(event).or_default() += count);
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(simulate)));

    let total = total.into_inner().unwrap();
    println!("seeds {seeds:?}: {total:?}");
    if seeds.end - seeds.start >= USUAL_SEEDS {
        assert!(total.len() == 12 && total.values().all(|&count| count > 10), "some event is hardly ever simulated");
        assert!(total["laps"] > 2 * seeds.end, "the logs hardly come round");
    }
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let writes = || {
        let simulation = Simulation::new(4);
        let disks = simulation.machine.disks.clone();
        simulation.run();
        disks.iter().map(|disk| disk.platter().writes.clone()).collect::<Vec<_>>()
    };
    assert_eq!(writes(), writes());
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (trouble, disks) = match seed % 7 {
            0 => (Trouble::None, 1),
            1 => (Trouble::DamagedRecords, 1),
            2 => (Trouble::DamagedCopy(random.usize(..2)), 1),
            3 => (Trouble::DamagedCopies, 1),
            4 => (Trouble::IoErrors, random.usize(1..=2)),
            5 => (Trouble::SlowDisks, random.usize(1..=2)),
            _ => (Trouble::ChangingDisks, 3),
        };
        let stripes = if disks == 1 && random.u8(..4) == 0 { 2 } else { 1 };
        let mut machine = Machine::new(disks, stripes, [512, 4096][random.usize(..2)], seed);
        let has_small_objects = random.u8(..5) == 0;
        let settings = &mut machine.plan.settings;
        settings.average_object_bytes = if has_small_objects { 512 } else { 8000 };
        settings.hit_evacuate_percent = [0, 0, 20][random.usize(..3)];
        settings.permit_pinning = true;
        machine.keep = Rc::new(|store, key, stamp| (!is_purged(store, key, stamp)).then(|| store.stamp()));
        let keys = World::keys(if has_small_objects { 600 } else { 150 });
        let world = Rc::new(World {
            histories: RefCell::new(vec![History::default(); keys.len()]),
            keys,
            disks: machine.disks.clone(),
            rules: RefCell::default(),
            away_keys: RefCell::default(),
            serial: 0.into(),
            must_keep: trouble != Trouble::DamagedCopies,
            max_payload_bytes: if has_small_objects { 4000 } else { [100_000, 250_000][random.usize(..2)] },
            has_bursts: has_small_objects,
            log_marks: RefCell::default(),
            lost_records: 0.into(),
            excused_misses: 0.into(),
            is_closing: false.into(),
            tally: RefCell::default(),
        });
        Self { machine, world, trouble, random }
    }

    fn run(mut self) -> Tally {
        for _ in 0..self.random.usize(3..=5) {
            if self.trouble == Trouble::ChangingDisks {
                self.machine.present = (0..self.machine.disks.len()).collect();
                self.random.shuffle(&mut self.machine.present);
                self.machine.present.truncate(self.random.usize(1..=4));
            } else if self.random.u8(..3) == 0 {
                self.crash_while_starting();
            }
            let client = self.start();
            self.work(&client);
            self.stop(&client);
        }
        let client = self.start();
        self.count_laps(&client.running);
        self.machine.kill();
        self.world.tally.take()
    }

    fn crash_while_starting(&mut self) {
        self.machine.disks.iter().for_each(|disk| disk.platter().faults = Faults::default());
        let machine = self.machine.clone();
        let start = async move { drop(machine.start_stripes(machine.open().await).await) };
        executor::run_for(Duration::from_micros(self.random.u64(..220)), start);
        self.crash();
    }

    /// Starts the store, and reads most keys to see what the last run left.
    fn start(&mut self) -> Client {
        self.machine.disks.iter().for_each(|disk| disk.platter().faults = Faults::default());
        let machine = self.machine.clone();
        let store = executor::run(async move { machine.open().await });
        self.world.note_placement(&store);
        let is_emptied = store.warnings().iter().any(|warning| warning.contains("starts empty"));
        assert!(!is_emptied || self.trouble != Trouble::ChangingDisks, "{:?}", store.warnings());
        self.world.excuse_tombstones(&store);
        self.set_faults(&store);
        let machine = self.machine.clone();
        let running = executor::run(async move { machine.start_stripes(store).await });
        let client = Client { world: self.world.clone(), running };
        let (reader, mut random) = (client.clone(), self.random.fork());
        executor::run(async move {
            for index in (0..reader.world.keys.len()).filter(|_| random.u8(..4) > 0) {
                reader.read(index).await;
            }
        });
        client
    }

    fn work(&mut self, client: &Client) {
        let duration =
            Duration::from_millis(self.random.u64(500..8000)) * if self.trouble == Trouble::SlowDisks { 6 } else { 1 };
        let pause = duration / self.random.u32(30..150);
        for _ in 0..CLIENTS {
            let (work, quits_after) = (client.clone().work(self.random.fork(), pause), self.random.f64() * 3.0);
            spawn(futures_lite::future::or(work, sleep(duration.mul_f64(quits_after))));
        }
        if self.random.bool() {
            spawn(client.clone().sweep(self.random.fork(), duration / 3));
        }
        if self.trouble == Trouble::ChangingDisks && self.random.bool() {
            let (client, mut random) = (client.clone(), self.random.fork());
            spawn(async move {
                sleep(duration.mul_f64(random.f64())).await;
                client.take_disk_offline(&mut random);
            });
        }
        executor::run(sleep(duration));
        // Most moments are quiet ones, so wait for a write to be under way.
        let (disks, writes) = (self.machine.disks.clone(), self.random.usize(..6));
        let count = move || disks.iter().map(|disk| disk.platter().writes.len()).sum::<usize>();
        let until_writing = async move {
            let goal = count() + writes;
            while count() < goal {
                sleep(Duration::from_millis(1)).await;
            }
        };
        executor::run_for(Duration::from_secs(1), until_writing);
    }

    fn stop(&mut self, client: &Client) {
        let running = &client.running;
        let mut durable_until = now().checked_sub(DURABLE_AFTER).filter(|_| self.trouble != Trouble::SlowDisks);
        if self.random.u8(..5) == 0 {
            self.world.is_closing.set(true);
            let closing = running.clone();
            executor::run(async move { closing.close().await });
            // What a disk that failed was given is gone, and an older version may return if that was not recorded.
            if running.store.spans().iter().all(|span| span.online) {
                durable_until = Some(now());
            }
        }
        self.crash();
        self.world.is_closing.set(false);
        self.world.note_placement(&running.store);
        if self.trouble != Trouble::ChangingDisks && running.store.spans().iter().any(|span| !span.online) {
            // There is no telling which changes a disk that failed had yet to write.
            self.world.histories.borrow_mut().iter_mut().for_each(|it| it.excuse_unless(|home| client.is_online(home)));
        }
        self.world.histories.borrow_mut().iter_mut().for_each(|history| history.end_run(durable_until));
        self.rot(&running.store);

        let losses = running.total(|counters| counters.damaged_records + counters.read_errors);
        assert!(
            losses == 0 || matches!(self.trouble, Trouble::DamagedRecords | Trouble::DamagedCopies | Trouble::IoErrors)
        );
        self.world.lost_records.update(|count| count + losses);
        self.world.count("damaged", losses);
        self.world.count("crashes", 1);
        self.world.count("saved", running.total(|counters| counters.records_saved));
        self.world.count("disks lost", running.store.spans().iter().filter(|span| !span.online).count() as u64);
    }

    fn crash(&mut self) {
        // A power cut tears one copy, which together with damage to the other is damage to both.
        if matches!(self.trouble, Trouble::DamagedCopy(_)) || self.random.u8(..4) == 0 {
            self.machine.kill();
        } else {
            self.machine.cut_power();
        }
    }

    fn set_faults(&mut self, store: &Store) {
        for id in stripes_of(store) {
            let (regions, mut platter) = (Regions::of(store, id), self.machine.disks[disk_of(store, id)].platter());
            let faults = &mut platter.faults;
            faults.latency = Duration::from_micros(self.random.u64(..8000));
            (faults.misreads, faults.lost_writes) = (0.02, 0.03);
            match self.trouble {
                Trouble::None | Trouble::ChangingDisks => {}
                Trouble::DamagedRecords => faults.fragile.push(regions.log),
                Trouble::DamagedCopy(copy) => {
                    faults.fragile.extend([regions.journal[copy].clone(), regions.checkpoint[copy].clone()]);
                    faults.misreads = 0.0;
                }
                Trouble::DamagedCopies => faults.fragile.extend(regions.checkpoint.into_iter().chain([regions.log])),
                Trouble::IoErrors => {
                    faults.errors = [0.01, 0.05, 0.3][self.random.usize(..3)];
                    faults.flush_errors = [0.0, 0.01][self.random.usize(..2)];
                }
                Trouble::SlowDisks => {
                    faults.latency = Duration::from_millis(self.random.u64(..3000));
                    faults.hangs = [0.0, 0.002][self.random.usize(..2)];
                }
            }
        }
    }

    /// Flips bits while the machine is off.
    fn rot(&mut self, store: &Store) {
        for id in stripes_of(store) {
            let Regions { journal, checkpoint, log } = Regions::of(store, id);
            let header = COPY_OFFSETS.map(|offset| offset as u64..offset as u64 + 200);
            let rules = |copy: usize| {
                let start = FRONT_BYTES as u64
                    + copy as u64 * u64::from(store.0.spans[0].header.rule_pages) * PAGE_BYTES as u64;
                start..start + 4 * PAGE_BYTES as u64
            };
            let ranges = match self.trouble {
                Trouble::DamagedRecords => vec![log],
                Trouble::DamagedCopy(it) => {
                    vec![journal[it].clone(), checkpoint[it].clone(), header[it].clone(), rules(it)]
                }
                Trouble::DamagedCopies => {
                    [journal, checkpoint, header].into_iter().flatten().filter(|_| self.random.u8(..3) > 0).collect()
                }
                _ => Vec::new(),
            };
            let mut platter = self.machine.disks[disk_of(store, id)].platter();
            for range in ranges {
                let most = if range.end - range.start < PAGE_BYTES as u64 { 2 } else { 20 };
                (0..self.random.usize(..most)).for_each(|_| platter.flip_bit_in(range.clone()));
            }
        }
    }

    fn count_laps(&self, running: &Running) {
        self.world.count("laps", running.total(|counters| counters.laps));
        for id in stripes_of(&running.store) {
            let [mirror, _] = Regions::of(&running.store, id).journal;
            let platter = self.machine.disks[disk_of(&running.store, id)].platter();
            self.world.count(
                "journal wraps",
                u64::from(platter.writes.iter().any(|&(offset, len)| offset + len as u64 == mirror.end)),
            );
        }
    }
}

fn stripes_of(store: &Store) -> impl Iterator<Item = StripeId> {
    store.stripes().iter().map(|stripe| stripe.id)
}
