//! Prometheus's text format.

use std::fmt::{self, Write};

use super::latency::COARSE_MICROS;
use super::reading::{Reading, Value};
use super::sites::{BUCKETS, CLASSES};
use super::table::{Kind, Series, Source};

impl Reading {
    pub fn prometheus(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = self.write_prometheus(&mut text);
        text
    }

    fn write_prometheus(&self, out: &mut String) -> fmt::Result {
        for samples in self.samples.chunk_by(|a, b| a.row.family == b.row.family) {
            let Some((row, family)) = samples.first().and_then(|first| Some((first.row, first.row.family.as_ref()?)))
            else {
                continue;
            };
            heading(out, family, if row.kind.only_grows() { "counter" } else { "gauge" }, row.help)?;
            for sample in samples {
                out.push_str(family);
                if let Some(((label, _), value)) = row.label.as_ref().zip(sample.label.as_ref()) {
                    write!(out, "{{{label}=\"{}\"}}", escaped(value))?;
                }
                match sample.value {
                    Value::Int(nanos) if row.kind == Kind::Nanoseconds => writeln!(out, " {}", nanos as f64 / 1e9)?,
                    ref value => writeln!(out, " {value}")?,
                }
            }
        }
        for (row, distribution) in &self.latencies {
            let Some(family) = &row.family else { continue };
            heading(out, family, "histogram", row.help)?;
            for (micros, count) in distribution.buckets().filter(|(micros, _)| COARSE_MICROS.contains(micros)) {
                writeln!(out, "{family}_bucket{{le=\"{}\"}} {count}", micros as f64 / 1e6)?;
            }
            let (count, sum) = (distribution.count(), distribution.sum_seconds());
            writeln!(out, "{family}_bucket{{le=\"+Inf\"}} {count}\n{family}_sum {sum}\n{family}_count {count}")?;
        }
        self.write_sites(out)?;
        heading(out, "ringroad_info", "gauge", "Metrics whose values are text.")?;
        for sample in &self.samples {
            if let Value::Text(text) = &sample.value {
                writeln!(out, "ringroad_info{{name=\"{}\",value=\"{}\"}} 1", sample.name, escaped(text))?;
            }
        }
        // The operator's names go in a label, where they can neither collide with a family nor break a convention.
        heading(out, "ringroad_statistic", "gauge", "Derived statistics.")?;
        for (name, value) in &self.statistics {
            writeln!(out, "ringroad_statistic{{name=\"{}\"}} {value}", escaped(name))?;
        }
        Ok(())
    }

    /// The families that have a second label beside the site.
    fn write_sites(&self, out: &mut String) -> fmt::Result {
        let family = "ringroad_site_responses_total";
        heading(out, family, "counter", "A site's responses by status.")?;
        for (series, class) in CLASSES {
            for (site, count) in self.members(series) {
                writeln!(out, "{family}{{site=\"{site}\",class=\"{class}xx\"}} {count}")?;
            }
        }
        let family = "ringroad_site_duration_seconds";
        heading(out, family, "histogram", "How long a site's transactions took.")?;
        // Every series has the same sites, in the same order.
        let mut buckets = BUCKETS.map(|(series, micros)| (self.members(series), micros as f64 / 1e6));
        for ((site, count), (_, nanos)) in self.members(Series::SiteRequests).zip(self.members(Series::SiteTime)) {
            for (members, bound) in &mut buckets {
                let within = members.next().map_or(0.0, |(_, within)| within);
                writeln!(out, "{family}_bucket{{site=\"{site}\",le=\"{bound}\"}} {within}")?;
            }
            writeln!(out, "{family}_bucket{{site=\"{site}\",le=\"+Inf\"}} {count}")?;
            writeln!(
                out,
                "{family}_sum{{site=\"{site}\"}} {}\n{family}_count{{site=\"{site}\"}} {count}",
                nanos / 1e9
            )?;
        }
        Ok(())
    }

    /// Each label of a series, escaped, with its value.
    fn members(&self, series: Series) -> impl Iterator<Item = (String, f64)> {
        let own = self.samples.iter().filter(move |it| matches!(it.row.source, Source::Series(own) if own == series));
        own.filter_map(|sample| Some((escaped(sample.label.as_ref()?), sample.value.number()?)))
    }
}

fn heading(out: &mut String, family: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(out, "# HELP {family} {help}\n# TYPE {family} {kind}")
}

fn escaped(label: &str) -> String {
    label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
