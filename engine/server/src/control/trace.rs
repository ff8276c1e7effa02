//! What one change has done so far: a tree of tasks, with their times and their messages.

use std::path::Path;
use std::sync::Mutex;

use serde_json::{Value as Json, json};

use super::unix_millis;
use crate::lock;

/// For each task.
const MOST_LINES: usize = 100;

pub struct Trace {
    pub token: String,
    root: Mutex<Task>,
    abandoned: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    InProgress,
    Success,
    Fail,
    Timeout,
}

pub struct Task {
    description: String,
    filename: String,
    status: Status,
    created_millis: u64,
    updated_millis: u64,
    logs: Vec<String>,
    /// The lines that are the reason for a failure.
    errors: Vec<String>,
    children: Vec<Task>,
}

impl Trace {
    pub fn new(token: String, kind: &str) -> Self {
        let description = format!("{kind} - {}", jiff::Zoned::now().strftime("%Y %b %d %H:%M:%S"));
        Self { token, root: Mutex::new(Task::new(&description)), abandoned: Mutex::new(None) }
    }

    /// Changes the task at `path`, which is begun if need be. Once the trace is finished, nothing changes it.
    pub fn at(&self, path: &[&str], change: impl FnOnce(&mut Task)) {
        let mut root = lock(&self.root);
        if root.status == Status::InProgress {
            root.change(path, change);
        }
    }

    /// Runs `work` as a task, which fails with the lines of its error.
    pub fn step<T, E: ToString>(&self, name: &str, work: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
        self.at(&[name], |_| {});
        let outcome = work().map_err(|error| error.to_string());
        self.at(&[name], |task| {
            outcome.iter().for_each(|_| task.end());
            if let (Err(cause), None) = (&outcome, self.abandoned()) {
                cause.lines().for_each(|line| task.fail(line));
            }
        });
        outcome
    }

    /// Takes out a task that found nothing to do.
    pub fn omit(&self, path: &[&str]) {
        let Some((name, above)) = path.split_last() else { return };
        self.at(above, |task| task.children.retain(|child| child.description != *name));
        if !above.is_empty() && lock(&self.root).find(above).is_some_and(|task| task.children.is_empty()) {
            self.omit(above);
        }
    }

    /// Tasks that are still under way end in the same way. A `cause` is noted unless a task has it already.
    pub fn finish(&self, status: Status, cause: Option<&str>) {
        self.at(&[], |root| {
            let known = root.all_errors();
            let unsaid = cause.into_iter().flat_map(str::lines).filter(|line| !known.iter().any(|it| it == line));
            unsaid.for_each(|line| root.fail(line));
            root.close(status);
            root.status = status;
        });
    }

    pub fn is_finished(&self) -> bool {
        lock(&self.root).status != Status::InProgress
    }

    /// Asks whoever does the work to give up, if it still can.
    pub fn abandon(&self, cause: String) {
        lock(&self.abandoned).get_or_insert(cause);
    }

    pub fn abandoned(&self) -> Option<String> {
        lock(&self.abandoned).clone()
    }

    pub fn errors(&self) -> Vec<String> {
        lock(&self.root).all_errors()
    }

    pub fn task_names(&self) -> Vec<String> {
        lock(&self.root).children.iter().map(|task| task.description.clone()).collect()
    }

    pub fn to_json(&self) -> Json {
        lock(&self.root).to_json(&self.token, true)
    }
}

impl Task {
    fn new(description: &str) -> Self {
        let (now, (filename, logs, errors, children)) = (unix_millis(), Default::default());
        let (description, status) = (description.into(), Status::InProgress);
        Self { description, filename, status, created_millis: now, updated_millis: now, logs, errors, children }
    }

    pub fn log(&mut self, line: impl Into<String>) {
        match self.logs.len() {
            ..MOST_LINES => self.logs.push(line.into()),
            MOST_LINES => self.logs.push("more lines are left out".into()),
            _ => {}
        }
    }

    pub fn name_file(&mut self, file: Option<&Path>) {
        self.filename = file.map(|file| file.display().to_string()).unwrap_or_default();
    }

    pub fn fail(&mut self, cause: &str) {
        self.log(cause);
        self.errors.extend((self.errors.len() < MOST_LINES).then(|| cause.into()));
        self.status = Status::Fail;
    }

    /// With success, unless it has failed.
    pub fn end(&mut self) {
        self.close(Status::Success);
    }

    fn close(&mut self, status: Status) {
        self.children.iter_mut().for_each(|child| child.close(status));
        if self.status == Status::InProgress {
            (self.status, self.updated_millis) = (status, unix_millis());
        }
    }

    fn find(&self, path: &[&str]) -> Option<&Task> {
        path.iter().try_fold(self, |task, name| task.children.iter().find(|child| child.description == *name))
    }

    fn change(&mut self, path: &[&str], change: impl FnOnce(&mut Task)) {
        self.updated_millis = unix_millis();
        let Some((name, rest)) = path.split_first() else { return change(self) };
        let position = self.children.iter().position(|child| child.description == *name).unwrap_or_else(|| {
            self.children.push(Task::new(name));
            self.children.len() - 1
        });
        self.children[position].change(rest, change);
    }

    fn all_errors(&self) -> Vec<String> {
        self.children.iter().flat_map(Task::all_errors).chain(self.errors.iter().cloned()).collect()
    }

    /// A group has the status of its worst task.
    fn rolled_up(&self) -> Status {
        let statuses: Vec<_> = self.children.iter().map(Task::rolled_up).collect();
        match self.status {
            _ if statuses.is_empty() => self.status,
            _ if statuses.iter().any(|it| matches!(it, Status::Fail | Status::Timeout)) => Status::Fail,
            Status::Fail => Status::Fail,
            _ if statuses.contains(&Status::InProgress) => Status::InProgress,
            _ => Status::Success,
        }
    }

    fn to_json(&self, token: &str, is_main: bool) -> Json {
        json!({
            "config_token": token,
            "status": match if is_main { self.status } else { self.rolled_up() } {
                Status::InProgress => "in_progress",
                Status::Success => "success",
                Status::Fail => "fail",
                Status::Timeout => "timeout",
            },
            "description": self.description,
            "filename": self.filename,
            "meta": {
                "created_time_ms": self.created_millis.to_string(),
                "last_updated_time_ms": self.updated_millis.to_string(),
                "main_task": is_main.to_string(),
            },
            "log": [],
            "logs": self.logs,
            "errors": self.errors,
            "sub_tasks": self.children.iter().map(|child| child.to_json(token, false)).collect::<Vec<_>>(),
        })
    }
}
