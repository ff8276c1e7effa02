//! A script's text with its modules. Scripts that differ only in their arguments share one, and so share its VMs.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use ringroad_plugins::{Error, PerCore, Result};

use crate::options::Limits;
use crate::vm::Vm;

/// All that goes into a VM.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Source {
    pub main: Chunk,
    /// By the names that `require` was given when the script was checked.
    pub modules: BTreeMap<String, Chunk>,
    /// The other files that it read then, each with a hash of its content. A module may have kept what they said.
    pub data: BTreeMap<PathBuf, u64>,
    pub limits: Limits,
    pub root: PathBuf,
    pub folder: PathBuf,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Chunk {
    pub file: String,
    pub text: Vec<u8>,
}

pub struct Program {
    source: Arc<Source>,
    vms: PerCore<Rc<Vm>>,
}

static PROGRAMS: LazyLock<Mutex<HashMap<Arc<Source>, Weak<Program>>>> = LazyLock::new(Mutex::default);

impl Program {
    pub fn of(source: Source) -> Arc<Self> {
        let mut all = PROGRAMS.lock().unwrap_or_else(PoisonError::into_inner);
        all.get(&source).and_then(Weak::upgrade).unwrap_or_else(|| {
            all.retain(|_, program| program.strong_count() > 0);
            let program = Arc::new(Self { source: Arc::new(source), vms: PerCore::new() });
            all.insert(program.source.clone(), Arc::downgrade(&program));
            program
        })
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// This core's.
    pub fn vm(&self) -> Result<Rc<Vm>> {
        let vm = match self.vms.get().filter(|vm| !vm.is_spent()) {
            Some(vm) => vm,
            None => self.vms.set(Rc::new(Vm::new(self.source.clone())?)),
        };
        Ok(Rc::clone(&vm))
    }
}

/// Blames the line that a message of Lua's begins with, if it is in one of `files`.
pub fn placed<'a>(error: &Error, mut files: impl Iterator<Item = &'a str>) -> Error {
    let message = error.to_string();
    let placed = message.split_once(": ").and_then(|(place, cause)| {
        let (short, line) = place.rsplit_once(':')?;
        // Lua keeps only the end of a long name.
        let is_meant = |file: &&str| short.strip_prefix("...").map_or(*file == short, |end| file.ends_with(end));
        Some(Error::new(cause).at(files.find(is_meant)?, line.parse().ok()?))
    });
    placed.unwrap_or_else(|| error.clone())
}
