//! What the tests share.

use std::fs::OpenOptions;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use ringroad_cache_store::{Fault, Key, OpenError, Plan, SpanPlan, Store, Stripe, WriteOptions};

pub const MIB: u64 = 1 << 20;

pub struct Running {
    pub store: Store,
    stripes: Vec<Stripe>,
}

pub fn plan(paths: &[impl AsRef<Path>], size_bytes: Option<u64>) -> Plan {
    Plan { spans: paths.iter().map(|path| SpanPlan::new(path.as_ref(), size_bytes)).collect(), ..Plan::default() }
}

/// Opens the store, runs `story` on one core, and closes the store.
pub fn run<T: 'static>(plan: &Plan, story: impl AsyncFnOnce(&Running) -> T + 'static) -> T {
    let store = open(plan);
    let main = async move {
        let stripes = store.stripes().iter().map(|stripe| store.start_stripe(stripe.id, |_, _, stamp| Some(stamp)));
        let running = Running { stripes: join_all(stripes).await, store: store.clone() };
        let outcome = story(&running).await;
        join_all(running.stripes.iter().map(Stripe::close)).await;
        outcome
    };
    ringroad_ring::run(None, main).unwrap()
}

pub fn open(plan: &Plan) -> Store {
    once_released(|| Store::open(plan).map_err(|errors| errors[0].clone())).unwrap()
}

/// A child process that another test is starting holds a copy of every descriptor, and so every lock, for a moment.
pub fn once_released<T>(mut attempt: impl FnMut() -> Result<T, OpenError>) -> Result<T, OpenError> {
    for _ in 0..500 {
        match attempt() {
            Err(error) if error.fault == Fault::InUse => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
    attempt()
}

pub fn refusal(plan: &Plan) -> OpenError {
    Store::open(plan).err().expect("the store should refuse").remove(0)
}

pub fn key(number: u64) -> Key {
    Key::head(format!("http://example.test/{number}").into())
}

/// Fixed by the fixture.
pub fn body(number: u64, bytes: usize) -> Vec<u8> {
    format!("body {number};").bytes().cycle().take(bytes).collect()
}

pub fn patch(path: &Path, offset: u64, bytes: &[u8]) {
    let file = OpenOptions::new().write(true).create(true).truncate(false).open(path).unwrap();
    file.write_all_at(bytes, offset).and_then(|()| file.sync_all()).unwrap();
}

impl Running {
    pub fn stripe(&self, key: &Key) -> &Stripe {
        &self.stripes[self.store.placement().head(b"example.test", key.digest()).unwrap().index()]
    }

    pub fn last_stripe(&self) -> &Stripe {
        self.stripes.last().unwrap()
    }

    pub async fn put(&self, numbers: Range<u64>, bytes: usize) {
        for number in numbers {
            let (key, options) = (key(number), WriteOptions { stamp: self.store.stamp(), ..WriteOptions::default() });
            assert!(self.stripe(&key).room(bytes + key.as_bytes().len(), Duration::from_secs(60)).await);
            self.stripe(&key).write(&key, &[&body(number, bytes)], options).unwrap();
        }
    }

    /// The keys that are there, each of which must have the right body.
    pub async fn count(&self, numbers: Range<u64>, bytes: usize) -> u64 {
        let mut hits = 0;
        for number in numbers {
            if let Some(record) = self.stripe(&key(number)).read(&key(number)).await {
                assert!(record.payload == body(number, bytes), "key {number} has the wrong body");
                hits += 1;
            }
        }
        hits
    }
}
