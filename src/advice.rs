//! Tells a new user, once, why most responses are not stored, and what to do about it.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::{Duration, Instant};
use std::{io, thread};

use ringroad_telemetry::{Telemetry, Value};

const FEWEST_RESPONSES: f64 = 3.0;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

pub fn give_when_needed(telemetry: Weak<Telemetry>) -> io::Result<()> {
    let (began, read) = (Instant::now(), move || telemetry.upgrade()?.read());
    let watch = move || {
        while let Some(reading) = read() {
            if let Some(advice) = advice(&reading.values()) {
                return tracing::warn!(console = true, "{advice}");
            }
            // The longer all has been well, the less often the cores are disturbed.
            thread::sleep(SHORTEST_PAUSE.max(began.elapsed() / 60));
        }
    };
    thread::Builder::new().name("advice".into()).spawn(watch).map(drop)
}

fn advice(metrics: &BTreeMap<String, Value>) -> Option<String> {
    let by_reason = metrics
        .iter()
        .filter_map(|(name, count)| Some((name.strip_prefix("proxy.process.ringroad.not_cached.")?, count.number()?)));
    let unstored: f64 = by_reason.clone().map(|(_, count)| count).sum();
    let all = metrics.get("proxy.process.http.completed_requests")?.number()?;
    let (reason, _) = by_reason.max_by(|a, b| a.1.total_cmp(&b.1))?;
    (unstored >= FEWEST_RESPONSES && unstored > all / 2.0)
        .then(|| format!("most responses are not stored ({unstored} of {all}): {}", explanation(reason)))
}

fn explanation(reason: &str) -> String {
    let text = match reason {
        "no-lifetime" => {
            "they state no lifetime and have no Last-Modified. Have the origin send Cache-Control: max-age=SECONDS, \
             or start with --default-lifetime 5m"
        }
        "personal" => {
            "the requests have cookies, and the responses state no lifetime. Have the origin send \
             Cache-Control: max-age=SECONDS on those that are the same for every user"
        }
        "cookies" | "authorization" => {
            "they set cookies or answer requests with credentials. Have the origin send \
             Cache-Control: public, max-age=SECONDS on those that are the same for every user"
        }
        "private" | "no-store" | "no-cache" => {
            return format!(
                "the origin sends Cache-Control: {reason}. Have it send max-age=SECONDS instead, on those that are \
                 the same for every user"
            );
        }
        "status" => "their status is not one that is cached, such as 404 or 302. Check the URLs, and --origin",
        "method" => "only GET and HEAD are answered from the cache",
        "vary" => "they have Vary: *. Have the origin name the headers that they depend on",
        "too-large" => "they are too large for the store. Give it more room with --storage PATH:SIZE",
        _ => return format!("the reason is {reason}. The Cache-Status header of each response gives its own"),
    };
    text.into()
}
