//! Prometheus's text format.

use std::fmt::{self, Write};

use super::latency::COARSE_MICROS;
use super::reading::{Reading, Value};
use super::table::Kind;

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
}

fn heading(out: &mut String, family: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(out, "# HELP {family} {help}\n# TYPE {family} {kind}")
}

fn escaped(label: &str) -> String {
    label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
