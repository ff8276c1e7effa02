//! A reload's trace, as text.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value as Json;

use super::{Session, items, text};

const BAR_WIDTH: usize = 20;
/// Of a task's name with its dots and its time.
const TASK_WIDTH: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Logs {
    Errors,
    All,
}

/// Of the tasks that have none under them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    succeeded: usize,
    running: usize,
    failed: usize,
}

impl Counts {
    pub fn of(trace: &Json) -> Self {
        let (mut counts, mut tasks) = (Self::default(), Vec::from_iter(items(&trace["sub_tasks"])));
        while let Some(task) = tasks.pop() {
            match (items(&task["sub_tasks"]), text(&task["status"])) {
                ([], "success") => counts.succeeded += 1,
                ([], "in_progress") => counts.running += 1,
                ([], _) => counts.failed += 1,
                (children, _) => tasks.extend(children),
            }
        }
        counts
    }

    fn total(self) -> usize {
        self.succeeded + self.running + self.failed
    }
}

pub fn progress(trace: &Json) -> String {
    let (counts, token, status) = (Counts::of(trace), text(&trace["config_token"]), text(&trace["status"]));
    let whole = if status == "success" { BAR_WIDTH } else { 0 };
    let filled = (BAR_WIDTH * counts.succeeded).checked_div(counts.total()).unwrap_or(whole);
    let bar = "█".repeat(filled) + &"░".repeat(BAR_WIDTH - filled);
    format!("{} [{token}] {bar} {}/{}  {status}  ({})", mark(trace), counts.succeeded, counts.total(), duration(trace))
}

pub fn errors(task: &Json) -> Vec<String> {
    let own = items(&task["errors"]).iter().map(|line| text(line).to_owned());
    items(&task["sub_tasks"]).iter().flat_map(errors).chain(own).collect()
}

pub fn show(session: &Session, trace: &Json, logs: Logs) {
    let (status, counts) = (text(&trace["status"]), Counts::of(trace));
    let kind = text(&trace["description"]).split(" - ").next().filter(|kind| *kind != "Main reload task");
    session.show(format!("{} {} [{status}] — {}", mark(trace), kind.unwrap_or("Reload"), text(&trace["config_token"])));
    session.show(format!("  Started : {}", time(millis(trace, "created_time_ms"))));
    if status != "in_progress" {
        session.show(format!("  Finished: {}", time(millis(trace, "last_updated_time_ms"))));
    }
    session.show(format!("  Duration: {}", duration(trace)));
    session.show("");
    let Counts { succeeded, running, failed } = counts;
    session.show(format!(
        "  ✔ {succeeded} success  ◌ {running} in-progress  ✗ {failed} failed  ({} total)",
        counts.total()
    ));
    if counts.total() > 0 {
        session.show("");
        session.show("  Tasks:");
    }
    for task in items(&trace["sub_tasks"]) {
        show_task(session, task, "", logs);
        let children = items(&task["sub_tasks"]);
        for (position, child) in children.iter().enumerate() {
            show_task(session, child, if position + 1 == children.len() { "└─ " } else { "├─ " }, logs);
        }
    }
    for (position, line) in items(&trace["logs"]).iter().enumerate() {
        if position == 0 {
            session.show("");
        }
        session.show(format!("  {}", text(line)));
    }
}

fn show_task(session: &Session, task: &Json, branch: &str, logs: Logs) {
    let file = text(&task["filename"]).rsplit('/').next().filter(|name| !name.is_empty());
    let (name, time) = (file.unwrap_or(text(&task["description"])), duration(task));
    let dots = "·".repeat(TASK_WIDTH.saturating_sub([branch, name, &time].concat().chars().count()).max(2));
    let verdict = match text(&task["status"]) {
        "fail" => "  ✗ FAIL",
        "timeout" => "  ✗ TIMEOUT",
        _ => "",
    };
    session.show(format!("   {branch}{} {name} {dots} {time}{verdict}", mark(task)));
    let indent = " ".repeat(7 + branch.chars().count());
    let lines = items(&task[if logs == Logs::All { "logs" } else { "errors" }]);
    lines.iter().for_each(|line| session.show(format!("{indent}{}", text(line))));
}

fn mark(task: &Json) -> char {
    match text(&task["status"]) {
        "success" => '✔',
        "in_progress" => '◌',
        _ => '✗',
    }
}

fn millis(task: &Json, which: &str) -> i64 {
    text(&task["meta"][which]).parse().unwrap_or(0)
}

fn duration(task: &Json) -> String {
    let is_running = task["status"] == "in_progress";
    let end = if is_running { Timestamp::now().as_millisecond() } else { millis(task, "last_updated_time_ms") };
    match (end - millis(task, "created_time_ms")).max(0) {
        millis @ ..10_000 => format!("{millis}ms"),
        millis => format!("{}s", millis / 1000),
    }
}

fn time(unix_millis: i64) -> String {
    let time = Timestamp::from_millisecond(unix_millis).unwrap_or_default().to_zoned(TimeZone::system());
    time.strftime("%Y %b %d %H:%M:%S%.3f").to_string()
}
