//! `header_rewrite.so`: rules that change messages, destinations and settings.

mod condition;
mod cookies;
mod operator;
mod variable;
mod words;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::condition::Condition;
use self::operator::Operator;
use self::variable::FileCheck;
use super::syntax::{first_word, lines, options, read_settings, unknown_option};
use super::watch::watch;
use crate::{Core, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

const FILE_CHECK_PERIOD: Duration = Duration::from_secs(1);
const HOOKS: [(&str, Hook); 8] = [
    ("TXN_START_HOOK", Hook::ReadRequest),
    ("READ_REQUEST_HDR_HOOK", Hook::ReadRequest),
    ("READ_REQUEST_PRE_REMAP_HOOK", Hook::PreRemap),
    ("REMAP_PSEUDO_HOOK", Hook::Remap),
    ("SEND_REQUEST_HDR_HOOK", Hook::SendRequest),
    ("READ_RESPONSE_HDR_HOOK", Hook::ReadResponse),
    ("SEND_RESPONSE_HDR_HOOK", Hook::SendResponse),
    ("TXN_CLOSE_HOOK", Hook::Close),
];

pub struct HeaderRewrite {
    rules: Vec<Rule>,
    file_checks: Arc<Vec<Arc<FileCheck>>>,
}

struct Rule {
    hook: Hook,
    line: usize,
    conditions: Vec<Condition>,
    operators: Vec<Operator>,
    /// Whether the rules after it are passed over at this hook, once it has applied.
    is_last: bool,
}

/// What reading a line finds besides its meaning.
#[derive(Default)]
struct Findings {
    warnings: Vec<String>,
    file_checks: Vec<Arc<FileCheck>>,
}

impl HeaderRewrite {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (mut rules, mut findings) = (Vec::new(), Findings::default());
        let options = options(setup.arguments(), &["--geo-db-path", "-m"])?;
        if options.iter().all(|(name, _)| !name.is_empty()) {
            return Err("expected the name of a file".into());
        }
        for (name, value) in options {
            match name {
                "" => rules.extend(read(setup, value, &mut findings)?),
                "--geo-db-path" | "-m" => setup.warn(format_args!("{name} has no effect: GEO is not implemented")),
                _ => return Err(unknown_option(name, value)),
            }
        }
        Ok(Self { rules, file_checks: Arc::new(findings.file_checks) })
    }
}

fn read(setup: &mut Setup<'_>, file: &str, findings: &mut Findings) -> Result<Vec<Rule>> {
    let (mut rules, scope) = (Vec::new(), setup.scope());
    for (number, line) in lines(&read_settings(setup, file)?) {
        let usual_hook = if scope == Scope::Global { Hook::ReadResponse } else { Hook::Remap };
        add_line(&mut rules, (number, line), usual_hook, findings).map_err(|error| error.at(file, number))?;
        findings.warnings.drain(..).for_each(|why| setup.warn_at(file, number, why));
    }
    rules.retain(|rule| {
        let why = match (scope, rule.hook) {
            _ if rule.operators.is_empty() => "it has no operator",
            (Scope::Global, Hook::Remap) => "its hook is for remap rules",
            (Scope::Rule, Hook::ReadRequest | Hook::PreRemap) => "its hook is for plugin.config",
            _ => return true,
        };
        setup.warn_at(file, rule.line, format_args!("this rule has no effect: {why}"));
        false
    });
    Ok(rules)
}

fn add_line(
    rules: &mut Vec<Rule>,
    (line, text): (usize, &str),
    usual_hook: Hook,
    findings: &mut Findings,
) -> Result<()> {
    let condition = match first_word(text) {
        ("cond", rest) => Some(rest),
        _ => Some(text).filter(|text| text.starts_with("%{")),
    };
    let condition = condition.map(words::variable_at_start).transpose()?;
    let hook = condition.and_then(|(name, _)| HOOKS.iter().find(|(own, _)| *own == name)).map(|(_, hook)| *hook);
    let continued = rules.pop_if(|rule| hook.is_none() && (condition.is_none() || rule.operators.is_empty()));
    let (conditions, operators) = Default::default();
    let mut rule =
        continued.unwrap_or(Rule { hook: hook.unwrap_or(usual_hook), line, conditions, operators, is_last: false });
    let flags = match condition {
        Some((_, rest)) if hook.is_some() => words::only_flags(rest)?,
        Some((name, rest)) => {
            let (condition, flags) = Condition::parse(name, rest, findings)?;
            rule.conditions.push(condition);
            flags
        }
        None => {
            let (words, flags) = words::split(text)?;
            rule.operators.push(Operator::parse(&words, flags, rule.hook, findings)?);
            flags
        }
    };
    rule.is_last |= flags.is_last;
    rules.push(rule);
    Ok(())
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
        Ok(())
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        for rule in self.rules.iter().filter(|rule| rule.hook == hook) {
            if condition::all_hold(&rule.conditions, hook, transaction) {
                rule.operators.iter().try_for_each(|operator| operator.apply(hook, transaction))?;
                if rule.is_last {
                    break;
                }
            }
        }
        Ok(Flow::Continue)
    }
}
