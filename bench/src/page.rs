//! The result of a run as one HTML page, with charts in SVG. It needs no script and no other file.

use std::fmt::Write;

use crate::report::Report;
use crate::timeline::{Slice, Timeline};

const STYLE: &str = "body{font:15px system-ui,sans-serif;max-width:56em;margin:2em auto;padding:0 1em;color:#1c2430}\
    pre{background:#f3f5f8;padding:1em;overflow:auto}svg{width:100%}text{font-size:12px;fill:#556}\
    polyline{fill:none;stroke-width:2}line{stroke:#dde2e8}h2{font-size:1.1em;margin:1.5em 0 0}";
const COLOURS: [&str; 4] = ["#1f6feb", "#cf222e", "#bf8700", "#8250df"];
/// The plot's left, right, top and bottom edges in a picture of 800 by 260.
const FRAME: (f64, f64, f64, f64) = (70.0, 770.0, 30.0, 230.0);
const GRID_LINES: u32 = 4;

type Line = (&'static str, Vec<(f64, f64)>);

pub(crate) fn render(report: &Report) -> String {
    let summary = report.to_string().replace('&', "&amp;").replace('<', "&lt;");
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>ringroad bench</title><style>{STYLE}</style>\n\
         <h1>ringroad bench</h1><pre>{summary}</pre>\n"
    );
    if let Some(timeline) = &report.tally.timeline {
        let step = timeline.step.as_secs_f64();
        let seconds = step * timeline.slices.len() as f64;
        let marks: Vec<_> =
            (0..=5).map(|at| seconds * f64::from(at) / 5.0).map(|at| (at, format!("{at:.1} s"))).collect();
        let rates = [
            over_time("responses", timeline, |slice| Some(slice.latency_micros.len() as f64 / step)),
            over_time("errors", timeline, |slice| Some(slice.failures as f64 / step)),
        ];
        chart(&mut page, "Throughput, per second", &marks, &rates);
        let latencies = [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9)].map(|(name, percent)| {
            over_time(name, timeline, |Slice { latency_micros: micros, .. }| {
                (!micros.is_empty()).then(|| micros.value_at_percentile(percent) as f64 / 1e3)
            })
        });
        chart(&mut page, "Latency over time, in ms", &marks, &latencies);
    }
    // Each step to the right is one more nine.
    let marks = (0..).zip(["0%", "90%", "99%", "99.9%", "99.99%"]).map(|(at, name)| (f64::from(at), name.into()));
    let at = |nines: f64| (nines, report.tally.latency_nanos.value_at_quantile(1.0 - 0.1_f64.powf(nines)) as f64 / 1e6);
    let spectrum = (0..=80).map(|step| at(f64::from(step) / 20.0)).collect();
    chart(&mut page, "Latency by percentile, in ms", &marks.collect::<Vec<_>>(), &[("whole run", spectrum)]);
    page
}

fn over_time(name: &'static str, timeline: &Timeline, value: impl Fn(&Slice) -> Option<f64>) -> Line {
    let middle = |index: usize| (index as f64 + 0.5) * timeline.step.as_secs_f64();
    (
        name,
        timeline.slices.iter().enumerate().filter_map(|(index, slice)| Some((middle(index), value(slice)?))).collect(),
    )
}

/// `marks` label the horizontal axis, which ends at the last of them.
fn chart(page: &mut String, title: &str, marks: &[(f64, String)], lines: &[Line]) {
    let (left, right, top, bottom) = FRAME;
    let highest = lines.iter().flat_map(|(_, points)| points).map(|(_, value)| *value).fold(0.0, f64::max);
    let (step, width) = (round_up(highest / f64::from(GRID_LINES)), marks.last().map_or(1.0, |(at, _)| *at));
    let x = |at: f64| left + at / width * (right - left);
    let y = |value: f64| bottom - value / (step * f64::from(GRID_LINES)) * (bottom - top);
    let _ = write!(page, "<h2>{title}</h2><svg viewBox=\"0 0 800 260\" role=\"img\" aria-label=\"{title}\">");
    let decimals = (-step.log10()).ceil().max(0.0) as usize;
    for value in (0..=GRID_LINES).map(|line| step * f64::from(line)) {
        let (y, end) = (y(value), left - 8.0);
        let _ = write!(page, "<line x1=\"{left}\" x2=\"{right}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/>");
        let _ = write!(page, "<text x=\"{end}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{value:.decimals$}</text>");
    }
    for (at, label) in marks {
        let _ = write!(page, "<text x=\"{:.1}\" y=\"250\" text-anchor=\"middle\">{label}</text>", x(*at));
    }
    for (((name, points), colour), place) in lines.iter().zip(COLOURS).zip((70..).step_by(100)) {
        let points: Vec<_> = points.iter().map(|&(at, value)| format!("{:.1},{:.1}", x(at), y(value))).collect();
        let _ = write!(page, "<polyline stroke=\"{colour}\" points=\"{}\"/>", points.join(" "));
        let _ = write!(page, "<text x=\"{place}\" y=\"16\" style=\"fill:{colour}\">&#9632; {name}</text>");
    }
    page.push_str("</svg>\n");
}

/// The next of 1, 2 and 5 times a power of ten.
fn round_up(value: f64) -> f64 {
    let value = value.max(0.001);
    let decade = 10_f64.powf(value.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|step| step * decade).find(|step| *step >= value).unwrap_or(10.0 * decade)
}
