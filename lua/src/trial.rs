//! Loads a script once, off the cores, to find its mistakes, its functions, and the files that it depends on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use ringroad_plugins::{Result, Setup};

use crate::entry::Entries;
use crate::lint::{self, Finding};
use crate::loaded::{Arguments, Loaded, Place};
use crate::program::{Program, Source, placed};
use crate::vm::Vm;

type Checked = HashMap<(Source, Arguments), (Weak<Program>, Entries, Vec<Finding>)>;

// Thousands of rules may name one script, and a trial takes a VM of its own.
thread_local!(static CHECKED: RefCell<Checked> = RefCell::default());

/// `source` has only the main chunk. Each file that the script depends on is read through `setup`, and so is watched.
pub fn check(source: Source, arguments: &Arc<Arguments>, setup: &mut Setup<'_>) -> Result<(Arc<Program>, Entries)> {
    let key = (source, Arguments::clone(arguments));
    let known = CHECKED.with_borrow(|all| {
        let (program, entries, findings) = all.get(&key)?;
        Some((program.upgrade()?, *entries, findings.clone()))
    });
    let (program, entries, findings) = match known.filter(|(program, ..)| is_unchanged(program.source(), setup)) {
        Some(known) => known,
        None => {
            let mut source = key.0.clone();
            let (entries, findings) = try_out(&mut source, arguments, setup)?;
            let program = Program::of(source);
            CHECKED.with_borrow_mut(|all| all.insert(key, (Arc::downgrade(&program), entries, findings.clone())));
            (program, entries, findings)
        }
    };
    findings.into_iter().for_each(|Finding { file, line, cause }| setup.warn_at(&file, line, cause));
    Ok((program, entries))
}

fn try_out(source: &mut Source, arguments: &Arc<Arguments>, setup: &mut Setup<'_>) -> Result<(Entries, Vec<Finding>)> {
    let vm = Rc::new(Vm::new(Arc::new(source.clone()))?);
    let place = Place::Trial { records: Rc::new(setup.records().clone()), last_words: Rc::default() };
    let loaded = Loaded::new(vm.clone(), arguments, place);
    source.modules = vm.shared.modules.borrow().clone();
    let entries = loaded.and_then(|loaded| {
        let chunks = [&source.main].into_iter().chain(source.modules.values());
        Ok((loaded.entries()?, lint::examine(chunks, &vm.ask("globals", loaded.slot)?)))
    });
    source.modules = vm.shared.modules.take();
    let files = source.modules.values().chain([&source.main]).map(|chunk| &*chunk.file);
    let entries = entries.map_err(|error| placed(&error, files.filter(|&file| file != "--inline")))?;
    for module in source.modules.values() {
        setup.read(&module.file)?;
    }
    for path in vm.shared.data.take() {
        let hash = hash_of(&path, setup);
        source.data.insert(path, hash);
    }
    Ok(entries)
}

fn is_unchanged(source: &Source, setup: &mut Setup<'_>) -> bool {
    source.modules.values().all(|module| setup.read(&module.file).is_ok_and(|text| text == module.text))
        && source.data.iter().all(|(path, hash)| hash_of(path, setup) == *hash)
}

/// A file that cannot be read is watched all the same.
fn hash_of(path: &Path, setup: &mut Setup<'_>) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(setup.read(&path.to_string_lossy()).ok())
}
