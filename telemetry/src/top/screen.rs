//! The layout of the screen.

use std::collections::VecDeque;
use std::io;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, RenderDirection, Row, Sparkline, Table};
use ringroad_config::characters::is_control;

use super::interval::Interval;
use crate::metrics::Reading;

const KEPT_RATES: usize = 512;

#[derive(Default)]
pub struct Screen {
    interval: Interval,
    /// Requests a second, newest first.
    rates: VecDeque<u64>,
    failure: Option<String>,
}

impl Screen {
    pub fn read(&mut self, json: io::Result<Vec<u8>>) -> io::Result<()> {
        let values = json.and_then(|json| Reading::values_in(&json).map_err(io::Error::other));
        self.failure = values.as_ref().err().map(|error| format!(" no reading: {error} "));
        self.interval.advance(values?);
        self.rates.truncate(KEPT_RATES);
        self.rates.push_front(self.interval.rate("http.completed_requests") as u64);
        Ok(())
    }

    pub fn draw(&self, frame: &mut Frame) {
        let [title, figures, history, middle, sites, bottom] =
            Layout::vertical([Length(1), Length(7), Length(4), Fill(1), Fill(1), Fill(1)]).areas(frame.area());
        frame.render_widget(self.title(), title);
        let areas: [_; 3] = Layout::horizontal([Fill(1); 3]).areas(figures);
        self.figures().into_iter().zip(areas).for_each(|(table, area)| frame.render_widget(table, area));
        let rates = Sparkline::default()
            .data(self.rates.iter().take(history.width.into()))
            .direction(RenderDirection::RightToLeft);
        frame.render_widget(rates.block(Block::bordered().title(" Requests a second ")).cyan(), history);
        let [left, right] = Layout::horizontal([Fill(1), Fill(1)]).areas(middle);
        frame.render_widget(self.cores(), left);
        frame.render_widget(self.sites(), sites);
        frame.render_widget(self.origins(), bottom);
        frame.render_widget(self.disks(), right);
    }

    fn title(&self) -> Line<'_> {
        let (now, minutes) = (&self.interval, (self.interval.value("ringroad.uptime") / 60e9) as u64);
        let (product, host) = (now.text("version.server.long"), now.text("ringroad.hostname"));
        match &self.failure {
            Some(failure) => Line::from(printable(failure)).red().bold(),
            None => Line::from(printable(&format!(
                " {product} on {host}, up {} h {} min; q quits",
                minutes / 60,
                minutes % 60
            )))
            .bold(),
        }
    }

    fn figures(&self) -> [Table<'_>; 3] {
        let now = &self.interval;
        let traffic = [
            ("requests/s", count(now.rate("http.completed_requests"))),
            ("5xx/s", count(now.rate("http.5xx_responses"))),
            ("sent/s", bytes(now.rate("http.user_agent_total_response_bytes"))),
            ("fetched/s", bytes(now.rate("http.origin_server_total_response_bytes"))),
            ("connections", count(now.value("http.current_client_connections"))),
        ];
        let cache = [
            ("hits", percent(now.share("cache_total_hits", "cache_total_requests"))),
            ("from RAM", percent(now.share("cache.ram_cache.hits", "cache_total_requests"))),
            ("bytes saved", percent(1.0 - now.share("origin_server_total_bytes", "user_agent_total_bytes"))),
            ("RAM tier", bytes(now.value("cache.ram_cache.bytes_used"))),
            ("store", bytes(now.value("cache.bytes_used"))),
        ];
        let stem = "ringroad.latency.transaction";
        let mean = now.change(&format!("{stem}.sum")) * 1e6 / now.change(&format!("{stem}.count"));
        let [p50, p90, p99, p999] = [0.5, 0.9, 0.99, 0.999].map(|quantile| micros(now.quantile_micros(quantile)));
        let latency = [("mean", micros(mean)), ("p50", p50), ("p90", p90), ("p99", p99), ("p99.9", p999)];
        [(" Traffic ", traffic), (" Cache ", cache), (" Latency ", latency)].map(|(title, figures)| {
            let rows = figures.map(|(name, figure)| row([name.into(), figure]));
            Table::new(rows, [Fill(1), Length(9)]).block(Block::bordered().title(title))
        })
    }

    fn cores(&self) -> Table<'_> {
        let now = &self.interval;
        self.members(" Cores ", ("core", "cpu_time"), ["load", "req/s", "clients"], |of| {
            [
                percent(now.rate(&of("cpu_time")) / 1e9),
                count(now.rate(&of("requests"))),
                count(now.value(&of("connections"))),
            ]
        })
    }

    fn disks(&self) -> Table<'_> {
        let now = &self.interval;
        self.members(" Disks ", ("disk", "capacity"), ["full", "read/s", "write/s"], |of| {
            let full = percent(now.value(&of("used")) / now.value(&of("capacity")));
            [full, bytes(now.rate(&of("bytes_read"))), bytes(now.rate(&of("bytes_written")))]
        })
    }

    fn sites(&self) -> Table<'_> {
        let now = &self.interval;
        self.members(" Sites ", ("site", "requests"), ["req/s", "hits", "4xx/s", "5xx/s", "sent/s", "mean"], |of| {
            let [requests, refused, failed] = ["requests", "4xx", "5xx"].map(|figure| count(now.rate(&of(figure))));
            let (hits, mean) =
                (now.share(&of("hits"), &of("requests")), now.change(&of("time")) / now.change(&of("requests")));
            [requests, percent(hits), refused, failed, bytes(now.rate(&of("bytes"))), micros(mean / 1e3)]
        })
    }

    fn origins(&self) -> Table<'_> {
        let now = &self.interval;
        self.members(" Origins ", ("origin", "requests"), ["fetch/s", "failed/s", "bytes/s", "mean"], |of| {
            let [requests, failures] = ["requests", "failures"].map(|figure| count(now.rate(&of(figure))));
            let mean = now.change(&of("time")) / 1e3 / now.change(&of("requests"));
            [requests, failures, bytes(now.rate(&of("bytes"))), micros(mean)]
        })
    }

    /// `cells` is given a function from a figure to the member's name for it.
    fn members<const N: usize>(
        &self,
        title: &'static str,
        (kind, order): (&str, &str),
        headings: [&str; N],
        cells: impl Fn(&dyn Fn(&str) -> String) -> [String; N],
    ) -> Table<'_> {
        let rows = self.interval.members(kind, order).into_iter().map(|label| {
            row([printable(label)].into_iter().chain(cells(&|figure| format!("ringroad.{kind}.{label}.{figure}"))))
        });
        let header = row([kind].into_iter().chain(headings).map(String::from)).dim();
        Table::new(rows, [Fill(1)].into_iter().chain([Length(8); N]))
            .header(header)
            .block(Block::bordered().title(title))
    }
}

/// A name, and then figures.
fn row(cells: impl IntoIterator<Item = String>) -> Row<'static> {
    Row::new(
        cells
            .into_iter()
            .map(Line::from)
            .enumerate()
            .map(|(at, cell)| if at == 0 { cell } else { cell.right_aligned() }),
    )
}

/// Clients choose the names of sites and origins, and must not get to send commands to the terminal.
fn printable(text: &str) -> String {
    text.replace(is_control, "?")
}

fn count(number: f64) -> String {
    scaled(number, 1000.0, &["", "k", "M", "G"])
}

fn bytes(number: f64) -> String {
    scaled(number, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

fn micros(number: f64) -> String {
    scaled(number, 1000.0, &[" µs", " ms", " s"])
}

fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", share * 100.0) } else { "-".into() }
}

fn scaled(number: f64, step: f64, units: &[&str]) -> String {
    match units {
        _ if !number.is_finite() => "-".into(),
        [_, larger @ ..] if number >= step && !larger.is_empty() => scaled(number / step, step, larger),
        _ => {
            let decimals = usize::from(number < 99.95 && number.fract() != 0.0);
            format!("{number:.decimals$}{}", units.first().unwrap_or(&""))
        }
    }
}
