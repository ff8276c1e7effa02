//! Reads `logging.yaml`.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use super::{Action, Destination, Escape, Filter, Format, Log, Logged, Logging, Output, RollOn, Rolling};
use crate::problem::{Problems, quoted, suggestion};
use crate::records::Records;
use crate::records::choices::Numbered;
use crate::text::{Source, parse_choice, parse_switch};
use crate::yaml::{self, Fields, Node};

/// Each has a thread, and a buffer on every core.
const MOST_LOGS: usize = 64;
const LARGEST: u32 = i32::MAX as u32;
const LOG_KEYS: [&str; 15] = [
    // Every log here has a buffer for each core, and none is binary.
    "fast",
    "binary_log_version",
    "filename",
    "format",
    "mode",
    "header",
    "filters",
    "pipe_buffer_size",
    "rolling_enabled",
    "rolling_interval_sec",
    "rolling_offset_hr",
    "rolling_size_mb",
    "rolling_min_count",
    "rolling_max_count",
    "rolling_allow_empty",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Text,
    Binary,
    Pipe,
}

/// Definitions by name. A bad one is kept as `None`, so that its users are not blamed as well.
type Named<T> = HashMap<String, Option<T>>;

impl Logging {
    /// A relative folder for logs starts from `root`.
    pub(crate) fn read(source: Option<&Source>, root: &Path, records: &Records, problems: &mut Problems) -> Logging {
        let folder = root.join(records.log_logfile_dir.as_deref().unwrap_or("var/log/trafficserver"));
        let in_folder = |name| records.log_logfile_dir.is_some().then_some(name);
        let diagnostics = records.diags_logfile_filename.as_deref().or(in_folder("diags.log")).map(|name| Output {
            permissions: records.diags_logfile_perm,
            rolling: Rolling::of_diagnostics(records),
            ..Output::plain(destination(&folder, name, Mode::Text))
        });
        let logs_errors = matches!(records.log_logging_enabled, Logged::Errors | Logged::Both);
        let errors = records.error_logfile_filename.as_deref().or(in_folder("error.log")).filter(|_| logs_errors);
        let errors = errors.map(|name| Output {
            permissions: records.log_logfile_perm,
            rolling: Rolling::of_logs(records),
            ..Output::plain(destination(&folder, name, Mode::Text))
        });
        let mut logging = Logging { folder: None, logs: Vec::new(), diagnostics, errors };
        // Traffic Server starts whatever the file says. But where secrets are wiped, a fault in the filters, or in the
        // way that a log names them, could let them through.
        if let Some(document) = source.and_then(|source| read_document(source, problems)) {
            let has_secrets = source.is_some_and(|source| source.lines().any(|(_, line)| is_about_wiping(line)));
            problems.leniently(!has_secrets, |problems| logging.read_logs(&document, &folder, records, problems));
        }
        if !matches!(records.log_logging_enabled, Logged::Transactions | Logged::Both) {
            logging.logs.clear();
        }
        let has_files = logging.outputs().any(|output| matches!(output.destination, Destination::File(_)));
        Logging { folder: has_files.then_some(folder), ..logging }
    }

    /// Those of the access logs, and of `diags.log` and `error.log`.
    pub fn outputs(&self) -> impl Iterator<Item = &Output> {
        self.logs.iter().map(|log| &log.output).chain(&self.diagnostics).chain(&self.errors)
    }

    fn read_logs(&mut self, document: &Node, folder: &Path, records: &Records, problems: &mut Problems) -> Option<()> {
        let top = problems.leniently(true, |problems| {
            let top = document.fields(&["logging"], problems)?.required("logging", problems);
            top.filter(|top| !top.is_blank())?.fields(&["formats", "filters", "logs"], problems)
        })?;
        let items = |key| top.get(key).map_or(&[][..], Node::items);
        let formats = problems.leniently(true, |problems| {
            named(items("formats"), &["name", "format", "interval", "escape"], problems, |fields, problems| {
                let escapes = [("none", Escape::Plain), ("json", Escape::Json)];
                let escape = fields.parse("escape", |text| parse_choice("escape", text, &escapes), problems);
                let seconds = integer(fields, "interval", 0..=LARGEST, problems).filter(|seconds| *seconds > 0);
                let interval = seconds.map(|seconds| Duration::from_secs(seconds.into()));
                let (node, mut faults) = (fields.required("format", problems)?, Vec::new());
                let (text, escape) = (node.text(problems)?.trim_end_matches('\n'), escape.unwrap_or(Escape::Plain));
                let format = Format::parse_with(text, escape, interval, records, &mut faults);
                faults.into_iter().for_each(|cause| problems.warn(&node.place, format!("{cause} (it is logged as -)")));
                problems.check(&node.place, format)
            })
        });
        let filters = named(items("filters"), &["name", "action", "condition"], problems, |fields, problems| {
            let actions = [("accept", Action::Accept), ("reject", Action::Reject), ("wipe_field_value", Action::Wipe)];
            let action =
                fields.required("action", problems)?.parse(|text| parse_choice("action", text, &actions), problems)?;
            fields.required("condition", problems)?.parse(|text| Filter::parse(action, text, records), problems)
        });
        for node in items("logs") {
            let Some(log) = log(node, &formats, &filters, folder, records, problems) else { continue };
            let is_taken = self.outputs().any(|output| output.destination == log.output.destination);
            match &log.output.destination {
                Destination::File(path) | Destination::Pipe(path) if is_taken => {
                    problems
                        .warn(&node.place, format!("another log is written to {}", quoted(&path.to_string_lossy())));
                }
                _ if self.logs.len() == MOST_LOGS => problems.error(&node.place, format!("more than {MOST_LOGS} logs")),
                _ => self.logs.push(log),
            }
        }
        Some(())
    }
}

/// The first document, which is all that Traffic Server reads.
fn read_document(source: &Source, problems: &mut Problems) -> Option<Node> {
    let documents = problems.attempt(|problems| yaml::parse_documents(source, problems));
    let documents = documents.map_err(|fault| problems.warn(&fault.place, "no access log is written")).ok()?;
    if let Some(second) = documents.get(1) {
        problems.warn(&second.place, "this second YAML document is ignored");
    }
    documents.into_iter().next()
}

fn is_about_wiping(line: &str) -> bool {
    line.to_ascii_lowercase().contains("wipe")
}

fn named<T>(
    nodes: &[Node],
    keys: &[&str],
    problems: &mut Problems,
    read: impl Fn(&Fields, &mut Problems) -> Option<T>,
) -> Named<T> {
    let mut all = Named::new();
    for node in nodes {
        let Some(fields) = node.fields(keys, problems) else { continue };
        let Some(name) = fields.required("name", problems).and_then(|name| name.text(problems)) else { continue };
        if all.contains_key(name) {
            problems.error(&node.place, format!("{} is defined twice", quoted(name)));
        } else {
            all.insert(name.into(), read(&fields, problems));
        }
    }
    all
}

fn look_up<T: Clone>(what: &str, name: &Node, all: &Named<T>, problems: &mut Problems) -> Option<T> {
    let unknown = |name: &str| {
        format!(
            "unknown {what} {}{}",
            quoted(name),
            suggestion(name, all.keys().filter(|key| !key.contains(char::is_control)))
        )
    };
    name.parse(|name| all.get(name).cloned().ok_or_else(|| unknown(name)), problems)?
}

fn log(
    node: &Node,
    formats: &Named<Format>,
    filters: &Named<Filter>,
    folder: &Path,
    records: &Records,
    problems: &mut Problems,
) -> Option<Log> {
    let fields = node.tolerant_fields(&LOG_KEYS, &["filters", "wipe"], problems)?;
    let names = fields.get("filters").map_or(&[][..], Node::items);
    let filters = names.iter().filter_map(|name| look_up("filter", name, filters, problems)).collect();
    problems.leniently(true, |problems| log_with(filters, &fields, formats, folder, records, problems))
}

fn log_with(
    filters: Vec<Filter>,
    fields: &Fields,
    formats: &Named<Format>,
    folder: &Path,
    records: &Records,
    problems: &mut Problems,
) -> Option<Log> {
    let modes = [
        ("ascii", Mode::Text),
        ("binary", Mode::Binary),
        ("bin", Mode::Binary),
        ("b", Mode::Binary),
        ("ascii_pipe", Mode::Pipe),
    ];
    let mode = fields.parse("mode", |text| parse_choice("mode", text, &modes), problems).unwrap_or(Mode::Text);
    let name = fields.required("filename", problems)?.text(problems)?;
    if let Some(node) = fields.get("mode").filter(|_| mode == Mode::Binary) {
        problems.warn(&node.place, format!("there is no binary form, so {} is written as text", quoted(name)));
    }
    if let Some(node) = fields.get("pipe_buffer_size").filter(|_| mode != Mode::Pipe) {
        problems.warn(&node.place, "pipe_buffer_size has no effect unless the mode is ascii_pipe");
    }
    let output = Output {
        destination: destination(folder, name, mode),
        header: fields
            .get("header")
            .filter(|node| !node.is_blank())
            .and_then(|node| node.text(problems))
            .map(Into::into),
        permissions: records.log_logfile_perm,
        rolling: rolling(fields, Rolling::of_logs(records), problems),
        pipe_buffer_bytes: integer(fields, "pipe_buffer_size", 0..=LARGEST, problems)
            .filter(|bytes| *bytes > 0)
            .map(|bytes| bytes as usize),
    };
    let format = look_up("format", fields.required("format", problems)?, formats, problems)?;
    let longest = records.log_max_line_size.max(if mode == Mode::Pipe { 0 } else { records.log_ascii_buffer_size });
    Some(Log { format, filters, output, longest_line_bytes: longest.min(records.log_log_buffer_size) })
}

fn rolling(fields: &Fields, usual: Rolling, problems: &mut Problems) -> Rolling {
    use RollOn::{Never, Size, Time, TimeAndSize, TimeOrSize};
    let words = [("none", Never), ("time", Time), ("size", Size), ("both", TimeOrSize), ("any", TimeAndSize)];
    let on = |text: &str| match text.parse().ok().and_then(RollOn::from_number) {
        Some(on) => Ok(on),
        None => parse_choice("way of rolling", text.strip_prefix("log.roll.").unwrap_or(text), &words),
    };
    let switch = |text: &str| if matches!(text, "0" | "1") { Ok(text == "1") } else { parse_switch(text) };
    let on = fields.parse("rolling_enabled", on, problems).unwrap_or(usual.on);
    let allows_empty = fields.parse("rolling_allow_empty", switch, problems).unwrap_or(usual.allows_empty);
    let mut number = |key, range| integer(fields, key, range, problems);
    let count = |count| (count > 0).then_some(count);
    Rolling {
        on,
        interval: number("rolling_interval_sec", 1..=LARGEST)
            .map_or(usual.interval, |all| Duration::from_secs(all.into())),
        offset_hours: number("rolling_offset_hr", 0..=23).map_or(usual.offset_hours, |hour| hour.try_into().ok()),
        size_bytes: number("rolling_size_mb", 1..=LARGEST).map_or(usual.size_bytes, |size| u64::from(size) << 20),
        min_count: number("rolling_min_count", 0..=LARGEST).map_or(usual.min_count, count),
        max_count: number("rolling_max_count", 0..=LARGEST).map_or(usual.max_count, count),
        allows_empty,
    }
}

fn integer(fields: &Fields, key: &str, range: RangeInclusive<u32>, problems: &mut Problems) -> Option<u32> {
    let bad = |text: &str| format!("{key} must be {} to {}, not {}", range.start(), range.end(), quoted(text));
    fields.parse(
        key,
        |text| text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| bad(text)),
        problems,
    )
}

/// A name without a dot gets an extension, and a final dot asks for none.
fn destination(folder: &Path, name: &str, mode: Mode) -> Destination {
    let path = |extension| match name.strip_suffix('.') {
        Some(bare) => folder.join(bare),
        None if name.rsplit('/').next().is_some_and(|last| last.contains('.')) => folder.join(name),
        None => folder.join(format!("{name}.{extension}")),
    };
    match name {
        "stdout" | "/dev/stdout" => Destination::Stdout,
        "stderr" | "/dev/stderr" => Destination::Stderr,
        _ if mode == Mode::Pipe => Destination::Pipe(path("pipe")),
        _ => Destination::File(path("log")),
    }
}
