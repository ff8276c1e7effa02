//! A server's most popular URLs, from all its cores.

use std::collections::HashMap;
use std::fmt::Write;

use crate::core::Core;
use ringroad_ring::Cores;

/// The most lines of one list.
pub const MOST_LINES: usize = 100_000;

/// Calls `done` with up to `limit` lines for `ctl cache warm`, the most popular first. It does so on a thread of its own.
pub fn list(cores: &Cores<Core>, limit: usize, done: impl FnOnce(String) + Send + 'static) {
    let (limit, (sender, answers)) = (limit.min(MOST_LINES), std::sync::mpsc::channel());
    for core in 0..cores.count() {
        let sender = sender.clone();
        cores.start(core, async move |core| _ = sender.send(ringroad_cache::most_popular(&core.cache, limit).await));
    }
    let count = cores.count();
    let merge = move || {
        let mut scores = HashMap::<Vec<u8>, u64>::new();
        for _ in 0..count {
            let Ok(lines) = answers.recv_timeout(crate::server::CORE_TIMEOUT) else { return };
            lines.into_iter().for_each(|(score, line)| *scores.entry(line).or_default() += u64::from(score));
        }
        // A URL that is not UTF-8 cannot be given to `ctl`.
        let mut ranked =
            Vec::from_iter(scores.iter().filter_map(|(line, score)| Some((*score, str::from_utf8(line).ok()?))));
        ranked.sort_unstable_by_key(|&(score, line)| (std::cmp::Reverse(score), line));
        done(ranked.iter().take(limit).fold(String::new(), |mut text, (_, line)| {
            let _ = writeln!(text, "{line}");
            text
        }));
    };
    drop(std::thread::Builder::new().name("popular".into()).spawn(merge));
}
