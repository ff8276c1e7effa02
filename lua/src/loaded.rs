//! A script in one VM, from its first line to `__clean__`.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use mlua::Value;
use ringroad_plugins::{Core, Metric, Records, Result, Scope};

use crate::api::{Context, Role, code_of};
use crate::entry::{Entries, Entry};
use crate::vm::{Job, Slots, Step, Vm};

pub struct Loaded {
    pub vm: Rc<Vm>,
    pub slot: u32,
    pub scope: Scope,
    pub place: Place,
    owner: Weak<Arguments>,
    announces_reload: bool,
    /// Set once `__init__` has succeeded.
    count: Option<Metric>,
}

/// What a script is loaded with.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Arguments {
    pub scope: Scope,
    pub arguments: Vec<String>,
    pub announces_reload: bool,
}

#[derive(Clone)]
pub enum Place {
    Core(Core),
    /// Off the cores, to be checked. What it logs is kept here and not written.
    Trial {
        records: Rc<Records>,
        last_words: Rc<RefCell<Option<String>>>,
    },
}

impl Loaded {
    pub fn new(vm: Rc<Vm>, terms: &Arc<Arguments>, place: Place) -> Result<Self> {
        let (scope, announces_reload, owner) = (terms.scope, terms.announces_reload, Arc::downgrade(terms));
        let mut loaded = Self { slot: vm.take_slot(), vm, scope, place, owner, announces_reload, count: None };
        loaded.vm.compile(loaded.slot)?;
        loaded.call(Entry::Text, Value::Nil)?;
        let arguments = loaded.vm.lua.create_table_from(terms.arguments.iter().map(String::as_str).enumerate())?;
        let code = code_of(&loaded.call(Entry::Init, Value::Table(arguments))?);
        if code != 0 {
            let said = if let Place::Trial { last_words, .. } = &loaded.place { last_words.take() } else { None };
            let said = said.map(|words| format!(", after it said: {words}")).unwrap_or_default();
            return Err(format!("__init__ of {} returned {code}{said}", loaded.vm.shared.source.main.file).into());
        }
        let count = match (&loaded.place, scope) {
            (Place::Trial { .. }, _) => Metric::default(),
            (_, Scope::Global) => Metric::named("plugin.lua.global.states")?,
            (_, Scope::Rule) => Metric::named("plugin.lua.remap.states")?,
        };
        loaded.count.insert(count).add(1);
        Ok(loaded)
    }

    pub fn entries(&self) -> Result<Entries> {
        self.vm.entries(self.slot)
    }

    /// Whether no configuration names it any more, or another has taken its place.
    pub fn is_retired(&self) -> bool {
        self.owner.strong_count() == 0 || self.vm.is_spent()
    }

    fn call(&self, entry: Entry, argument: Value) -> Result<Value> {
        let mut context = Some(Context { role: Role::Loading(self.place.clone()), transaction: None, state: None });
        let slots = Slots { script: self.slot, state: None };
        match self.vm.step(&mut context, slots, Job::Named(entry), (argument, Value::Nil))? {
            Step::Returned(value, _) => Ok(value),
            Step::Waits(..) => Err(format!("{} cannot wait", entry.name()).into()),
        }
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        if let Some(count) = &self.count {
            let is_reloaded = self.announces_reload && matches!(self.place, Place::Core(_)) && self.is_retired();
            for entry in is_reloaded.then_some(Entry::Reload).into_iter().chain([Entry::Clean]) {
                if let Err(error) = self.call(entry, Value::Nil) {
                    tracing::error!(throttled = true, "{} failed: {error}", crate::NAME);
                }
            }
            count.add(-1);
        }
        self.vm.release(self.slot);
    }
}
