//! What reading a file needs, and what it finds besides the meaning of its lines.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ringroad_plugins::{Hook, NestedPlugin, Result, Setup};

use crate::geo::Database;

pub struct Findings<'s, 'a> {
    pub setup: &'s mut Setup<'a>,
    pub database: Option<Arc<Database>>,
    /// The file that is being read.
    pub file: &'a str,
    pub warnings: Vec<String>,
    /// What keeps the line from doing what it says.
    pub flaws: Vec<String>,
    /// The hooks at which a rule always applies and is the last.
    pub ended_hooks: Vec<Hook>,
    pub keeps_captures: bool,
    pub file_checks: Vec<Arc<FileCheck>>,
    pub nested: Vec<Arc<NestedPlugin>>,
}

pub struct FileCheck {
    pub path: PathBuf,
    pub exists: AtomicBool,
}

impl<'s, 'a> Findings<'s, 'a> {
    pub fn new(setup: &'s mut Setup<'a>, database: Option<Arc<Database>>) -> Self {
        let (file, warnings, flaws, ended_hooks, keeps_captures, file_checks, nested) = Default::default();
        Self { setup, database, file, warnings, flaws, ended_hooks, keeps_captures, file_checks, nested }
    }

    /// For a fault that Traffic Server starts with: it becomes a flaw, which says what happens `instead`.
    pub fn tolerate<T>(&mut self, result: Result<T>, instead: &str) -> Option<T> {
        result.map_err(|why| self.flaws.push(format!("{why}, so {instead}"))).ok()
    }
}
