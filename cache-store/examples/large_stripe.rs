//! Fills one stripe with millions of records, and measures its memory, its longest step and its time to start.
//!
//! Usage: `large_stripe DEVICE MILLIONS...`. It erases the device and writes to its first stripe alone, which needs
//! 540 MB for each million. A loop device over a sparse file of 400 GB will do for 10 million.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ringroad_cache_store::{Key, Plan, SpanPlan, Store, Stripe, StripeId, WriteOptions, tools};
use ringroad_ring::{sleep, spawn, yield_now};
use rustix::time::{ClockId, clock_gettime};

const PAYLOAD: [u8; 400] = [7; 400];
const SAMPLES: u64 = 1000;

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let span = SpanPlan::new(arguments.next().ok_or("usage: large_stripe DEVICE MILLIONS...")?, None);
    for millions in arguments {
        let records = (millions.parse::<f64>()? * 1e6) as u64;
        tools::format(&span, false)?;
        let mut plan = Plan { spans: vec![span.clone()], ..Plan::default() };
        let log_bytes = open(&plan).stripes()[0].log_bytes;
        if log_bytes < records * 540 {
            return Err(format!("a stripe of {log_bytes} bytes is too small for {records} records").into());
        }
        plan.settings.average_object_bytes = log_bytes / records;
        println!("{records} records");
        ringroad_ring::run(None, measure_fill(plan.clone(), records))?;
        ringroad_ring::run(None, measure_start(plan.clone(), records, "a crash"))?;
        ringroad_ring::run(None, measure_start(plan, records, "a close"))?;
    }
    Ok(())
}

/// Ends without closing the stripe, as a crash does.
async fn measure_fill(plan: Plan, records: u64) {
    let store = open(&plan);
    let stripe = start(&store).await;
    let fill = async {
        for number in 0..records {
            assert!(stripe.room(PAYLOAD.len(), Duration::from_secs(60)).await);
            stripe.write(&key(number), &[&PAYLOAD], WriteOptions::default()).expect("there is room");
            if number % 32 == 0 {
                yield_now().await;
            }
        }
        sleep(Duration::from_secs(2)).await;
    };
    time_steps("filling, with commits and checkpoints", fill).await;
    let (info, counters) = (&store.stripes()[0], stripe.counters());
    let per_entry = info.directory_bytes as f64 / info.directory_entries as f64;
    println!("  directory: {} bytes for {} entries, {per_entry:.2} each", info.directory_bytes, info.directory_entries);
    let per_record = counters.index_bytes_written / records;
    println!(
        "  held {}, crowded out {}; journal and checkpoint wrote {per_record} bytes a record",
        counters.entries, counters.crowded_out
    );
}

async fn measure_start(plan: Plan, records: u64, after: &str) {
    let (began, cpu_before, resident_before) = (Instant::now(), thread_cpu(), resident_bytes());
    let stripe = start(&open(&plan)).await;
    assert!(stripe.read(&key(records - 1)).await.is_some());
    let (elapsed, cpu, grown) =
        (began.elapsed(), thread_cpu() - cpu_before, resident_bytes().saturating_sub(resident_before));
    for sample in 0..SAMPLES {
        assert!(stripe.read(&key(sample * records / SAMPLES)).await.is_some());
    }
    println!("  first hit after {after}: {elapsed:.0?}, of which CPU {cpu:.0?}; resident memory grew by {grown} bytes");
    time_steps("a whole checkpoint", stripe.close()).await;
}

/// Reports the thread's CPU time between the turns of a task that is always ready.
async fn time_steps(what: &str, work: impl Future<Output = ()>) {
    let (steps, is_done) = (Rc::new(RefCell::new(Vec::new())), Rc::new(Cell::new(false)));
    let (log, should_end) = (steps.clone(), is_done.clone());
    spawn(async move {
        while !should_end.get() {
            let before = thread_cpu();
            yield_now().await;
            log.borrow_mut().extend(Some(thread_cpu() - before).filter(|step| step.as_micros() >= 20));
        }
    });
    work.await;
    is_done.set(true);
    let mut steps = steps.take();
    steps.sort_unstable();
    let at =
        |share: f64| steps.get((steps.len().saturating_sub(1) as f64 * share) as usize).copied().unwrap_or_default();
    let long = steps.iter().filter(|step| step.as_millis() >= 1).count();
    println!(
        "  {what}: {} turns of 20 µs or more, 99% under {:.0?}, longest {:.0?}, {long} over 1 ms",
        steps.len(),
        at(0.99),
        at(1.0)
    );
}

fn open(plan: &Plan) -> Store {
    Store::open(plan).unwrap_or_else(|errors| panic!("{}", errors[0]))
}

async fn start(store: &Store) -> Stripe {
    store.start_stripe(StripeId(0), |_, _, stamp| Some(stamp)).await
}

fn key(number: u64) -> Key {
    Key::fragment(number.into(), 0)
}

fn thread_cpu() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().expect("CPU time is positive")
}

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    kibibytes.unwrap_or(0u64) * 1024
}
