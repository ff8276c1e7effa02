//! `header_rewrite.so`: rules that change messages, destinations and settings.

mod call;
mod certificate;
mod condition;
mod cookies;
mod draft;
mod findings;
mod flaws;
mod hrw4u;
mod operator;
mod program;
mod urls;
mod variable;
mod words;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringroad_plugins::{Core, Event, Flow, Hook, Hooks, NestedPlugin, Plugin, Result, Setup, Transaction};

use self::call::{Call, Controls};
use self::findings::{FileCheck, Findings};
use self::program::{Instruction, Rule};
use crate::geo::Database;
use crate::syntax::options;
use crate::watch::watch;

const OPTIONS: [&str; 3] = ["--geo-db-path -m =", "--timezone -t =", "--inbound-ip-source -i ="];
const FILE_CHECK_PERIOD: Duration = Duration::from_secs(1);

pub struct HeaderRewrite {
    rules: Vec<Rule>,
    controls: Controls,
    keeps_captures: bool,
    file_checks: Arc<Vec<Arc<FileCheck>>>,
    nested: Vec<Arc<NestedPlugin>>,
    /// The rules of other lines may count on it.
    _database: Option<Arc<Database>>,
}

impl HeaderRewrite {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (options, mut controls, mut rules) = (options(setup, &OPTIONS)?, Controls::default(), Vec::new());
        let mut database = Database::for_all_rules(None);
        for &(name, value) in &options {
            match name {
                "--geo-db-path" => match Database::open(setup, value) {
                    Ok(opened) => database = Database::for_all_rules(Some(opened)),
                    Err(why) => setup.warn(why),
                },
                "--timezone" => controls.set("TIMEZONE", value)?,
                "--inbound-ip-source" => controls.set("INBOUND_IP_SOURCE", value)?,
                _ => {}
            }
        }
        if options.iter().all(|(name, _)| !name.is_empty()) {
            return Err("expected the name of a file".into());
        }
        let mut findings = Findings::new(setup, database);
        for (_, file) in options.into_iter().filter(|(name, _)| name.is_empty()) {
            program::read(file, &mut rules, &mut findings)?;
        }
        let Findings { keeps_captures, file_checks, nested, database, .. } = findings;
        Ok(Self { rules, controls, keeps_captures, file_checks: Arc::new(file_checks), nested, _database: database })
    }
}

impl Plugin for HeaderRewrite {
    fn hooks(&self) -> Hooks {
        self.rules.iter().map(|rule| rule.hook).collect()
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        if !self.file_checks.is_empty() {
            watch(core, &self.file_checks, FILE_CHECK_PERIOD, |all| {
                all.iter().for_each(|check| check.exists.store(check.path.exists(), Relaxed));
            });
        }
        self.nested.iter().try_for_each(|plugin| plugin.start_on_core(core))
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        self.nested.iter().try_for_each(|plugin| plugin.notice(event))
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let mut call = Call::new(hook, transaction, self.controls, self.keeps_captures);
        for rule in self.rules.iter().filter(|rule| rule.hook == hook) {
            let (mut next, mut is_last) = (0, false);
            while let Some(instruction) = rule.program.get(next) {
                next += 1;
                match instruction {
                    Instruction::Apply(operator) => operator.apply(&mut call)?,
                    Instruction::Await(operator) => {
                        if Box::pin(operator.apply(&call)).await? == Flow::Refuse {
                            return Ok(Flow::Refuse);
                        }
                    }
                    Instruction::Unless(conditions, _) if condition::all_hold(conditions, &mut call)? => {}
                    Instruction::Unless(_, target) | Instruction::Skip(target) => next = *target,
                    Instruction::Last => is_last = true,
                }
            }
            call.captures = None;
            if is_last {
                break;
            }
        }
        call.finish().map(|()| Flow::Continue)
    }
}
