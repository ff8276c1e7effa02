//! Measures the CPU that the store spends on a 16 KiB write and on a 32 KiB read, with direct I/O on a new span.
//!
//! Usage: `record_cost FOLDER`. It makes a span of 4 GB there and deletes it. The time is that of the whole
//! process, so it includes the kernel's io_uring workers.

use std::error::Error;
use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use ringroad_cache_store::{Key, Plan, SpanPlan, Store, Stripe, WriteOptions};
use rustix::time::{ClockId, clock_gettime};

const SPAN_BYTES: u64 = 4_000_000_000;
const READERS: u64 = 64;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir_in(std::env::args().nth(1).ok_or("usage: record_cost FOLDER")?)?;
    let plan = Plan { spans: vec![SpanPlan::new(folder.path(), Some(SPAN_BYTES))], ..Plan::default() };
    Ok(ringroad_ring::run(None, async move {
        let began = Instant::now();
        let store = Store::open(&plan).unwrap_or_else(|errors| panic!("{}", errors[0]));
        let stripes =
            join_all(store.stripes().iter().map(|it| store.start_stripe(it.id, |_, _, stamp| Some(stamp)))).await;
        println!("a new span of {} stripes is ready in {:.1?}", stripes.len(), began.elapsed());

        measure("16 KiB write, first lap", 200_000, write(&stripes, 0..200_000, 16 << 10)).await;
        measure("16 KiB write, second lap", 200_000, write(&stripes, 200_000..400_000, 16 << 10)).await;
        write(&stripes, 0..20_000, 32 << 10).await;
        ringroad_ring::sleep(Duration::from_secs(2)).await;
        let read = async |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for number in (0..2000).map(|_| random.u64(..20_000)) {
                let (stripe, key) = place(&stripes, number);
                assert_eq!(stripe.read(&key).await.map(|record| record.payload.len()), Some(32 << 10));
            }
        };
        measure("32 KiB read", READERS * 2000, join_all((0..READERS).map(read))).await;
    })?)
}

async fn write(stripes: &[Stripe], numbers: Range<u64>, bytes: usize) {
    let payload = vec![7; bytes];
    for number in numbers {
        let (stripe, key) = place(stripes, number);
        assert!(stripe.room(bytes + key.as_bytes().len(), Duration::from_secs(60)).await);
        stripe.write(&key, &[&payload], WriteOptions::default()).expect("there is room");
        if number % 32 == 0 {
            ringroad_ring::yield_now().await;
        }
    }
}

fn place(stripes: &[Stripe], number: u64) -> (&Stripe, Key) {
    (&stripes[number as usize % stripes.len()], Key::fragment(number.into(), 0))
}

async fn measure(what: &str, count: u64, work: impl Future) {
    let cpu = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).expect("CPU time is positive");
    let (began, cpu_before) = (Instant::now(), cpu());
    work.await;
    let (each, rate) = ((cpu() - cpu_before) / count as u32, count as f64 / began.elapsed().as_secs_f64());
    println!("{what}: {each:.1?} of CPU each, {rate:.0} a second");
}
