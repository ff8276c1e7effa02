//! The screen of `ringroad top`.

use std::io;

use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::kit::{hit, miss};
use crate::metrics::Baseline;
use crate::top::Screen;
use crate::*;

/// After some seconds of 75 hits and 25 misses a second.
fn reading(uuid: &str, seconds: u64) -> io::Result<Vec<u8>> {
    let metrics = Metrics::new(0);
    for sample in (0..seconds * 25).flat_map(|_| [hit(), hit(), hit(), miss()]) {
        metrics.count(&sample.summary);
        sample.summary.upstream.inspect(|exchange| metrics.count_fetch("\x1b[2Jorigin:80", exchange));
    }
    let mut snapshot = metrics.snapshot();
    snapshot.add(Metric::Uptime, seconds * 1_000_000_000);
    snapshot.set_text("version.server.uuid", uuid);
    for (series, amount) in
        [(Series::DiskBytes, 400), (Series::DiskBytesUsed, 100), (Series::DiskBytesRead, seconds << 20)]
    {
        snapshot.add_to(series, "/dev/sdb", amount);
    }
    Ok(Reading::of(&snapshot, &Baseline::default()).json().into())
}

/// With runs of spaces as one.
fn drawn(screen: &Screen, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen.draw(frame)).unwrap();
    terminal.backend().to_string().split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

#[test]
fn it_shows_what_happened_between_two_readings() {
    let mut screen = Screen::default();
    screen.read(reading("a", 1)).unwrap();
    screen.read(reading("a", 3)).unwrap();

    let text = drawn(&screen, 80, 24);

    let parts = [
        "requests/s 100│",
        "hits 75.0%",
        "p50 36.7 µs",
        "/dev/sdb 25.0% 1 MiB 0 B",
        "?[2Jorigin:80 25 0 5.1 KiB 1.0 s",
        "% 100 0│",
    ];
    parts.iter().for_each(|part| assert!(text.contains(part), "{part} is not in {text}"));
    for (width, height) in [(1, 0), (1, 1), (20, 5), (300, 100)] {
        drawn(&screen, width, height);
    }
}

#[test]
fn it_outlasts_a_restart() {
    let mut screen = Screen::default();
    screen.read(reading("a", 9)).unwrap();

    assert!(screen.read(Err(io::Error::other("refused"))).is_err());
    assert!(drawn(&screen, 80, 24).contains("no reading: refused"));

    screen.read(reading("b", 1)).unwrap();
    assert!(drawn(&screen, 80, 24).contains("requests/s 100│"));
}
