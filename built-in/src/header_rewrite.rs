//! `header_rewrite.so`: rules that change messages, destinations and settings.

mod condition;
mod cookies;
mod flaws;
mod operator;
mod variable;
mod words;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::condition::Condition;
use self::operator::Operator;
use self::variable::FileCheck;
use super::syntax::{check_characters, first_word, lines, options, read_settings, without_comment};
use super::watch::watch;
use ringroad_plugins::{Core, Error, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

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
    /// Whether it refuses, routes or protects requests, so that a flaw in it is an error and not a warning.
    is_guard: bool,
    names_hook: bool,
    asks_about_response: bool,
    /// Each with its line. They are reported once the rule is read to its end.
    flaws: Vec<(usize, String)>,
}

/// What reading a line finds besides its meaning.
#[derive(Default)]
struct Findings {
    warnings: Vec<String>,
    /// What keeps the line from doing what it says.
    flaws: Vec<String>,
    /// The hooks at which a rule always applies and is the last.
    ended_hooks: Vec<Hook>,
    file_checks: Vec<Arc<FileCheck>>,
}

impl HeaderRewrite {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (mut rules, mut findings) = (Vec::new(), Findings::default());
        let options = options(setup, &["--geo-db-path -m ="])?;
        if options.iter().all(|(name, _)| !name.is_empty()) {
            return Err("expected the name of a file".into());
        }
        for (name, value) in options {
            match name {
                "" => read(setup, value, &mut rules, &mut findings)?,
                "--geo-db-path" => setup.warn(format_args!("{name} has no effect: GEO is not implemented")),
                _ => {}
            }
        }
        Ok(Self { rules, file_checks: Arc::new(findings.file_checks) })
    }
}

/// Adds the rules of a file to those of the files before it.
fn read(setup: &mut Setup<'_>, file: &str, all: &mut Vec<Rule>, findings: &mut Findings) -> Result<()> {
    let (mut rules, scope) = (Vec::new(), setup.scope());
    let usual_hook = if scope == Scope::Global { Hook::ReadResponse } else { Hook::Remap };
    for (number, line) in lines(&read_settings(setup, file)?) {
        add_line(&mut rules, (number, line), usual_hook, findings).map_err(|error| error.at(file, number))?;
        findings.warnings.drain(..).for_each(|why| setup.warn_at(file, number, why));
    }
    for mut rule in rules {
        let why_idle = match (scope, rule.hook) {
            _ if rule.operators.is_empty() => Some("it has no operator"),
            (Scope::Global, Hook::Remap) => Some("its hook is for remap rules; use READ_REQUEST_PRE_REMAP_HOOK"),
            (Scope::Rule, Hook::ReadRequest | Hook::PreRemap) => {
                Some("its hook is for plugin.config; on a remap rule, use REMAP_PSEUDO_HOOK")
            }
            _ if findings.ended_hooks.contains(&rule.hook) => Some("an earlier rule has [L] and no condition"),
            _ => None,
        };
        rule.flaws.extend(why_idle.map(|why| (rule.line, format!("this rule has no effect: {why}"))));
        if rule.refuses_too_late() {
            let why = "without a hook this rule runs once the origin has answered, so hits pass and the body is still \
                       sent; begin it with cond %{READ_REQUEST_HDR_HOOK}";
            rule.flaws.push((rule.line, why.into()));
        }
        for (line, why) in rule.flaws.drain(..) {
            if rule.is_guard {
                return Err(Error::new(why).at(file, line));
            }
            setup.warn_at(file, line, why);
        }
        if why_idle.is_none() {
            findings.ended_hooks.extend((rule.is_last && rule.conditions.is_empty()).then_some(rule.hook));
            all.push(rule);
        }
    }
    Ok(())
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
    let odd_character = check_characters(without_comment(text));
    if condition.is_some() {
        odd_character.clone()?;
    }
    let condition = condition.map(words::variable_at_start).transpose()?;
    let hook = condition.and_then(|(name, _)| HOOKS.iter().find(|(own, _)| *own == name)).map(|(_, hook)| *hook);
    let continued = rules.pop_if(|rule| hook.is_none() && (condition.is_none() || rule.operators.is_empty()));
    let mut rule = continued.unwrap_or_else(|| Rule::new(hook, usual_hook, line));
    let flags = match condition {
        Some((_, rest)) if hook.is_some() => {
            if rules.last().is_some_and(|before| before.operators.is_empty() && !before.conditions.is_empty()) {
                findings.flaws.push("a hook begins a new rule, so the conditions above are lost; put it first".into());
            }
            words::only_flags(rest)?
        }
        Some((name, rest)) => {
            let (condition, flags) = Condition::parse(name, rest, rule.hook, findings)?;
            rule.conditions.push(condition);
            rule.asks_about_response |= name == "STATUS" || name.starts_with("HEADER:");
            flags
        }
        None => {
            let (words, flags) = words::split(text)?;
            if flags.change_comparison() {
                return Err("the flags NOCASE, PRE, SUF, MID and EXT are for conditions".into());
            }
            rule.is_guard |= Operator::is_guard(&words);
            match odd_character {
                Err(error) if Operator::is_guard(&words) => return Err(error),
                // The text of a page may hold any character.
                Err(error) if first_word(text).0 != "set-body" => findings.warnings.push(error.to_string()),
                _ => {}
            }
            rule.operators.push(Operator::parse(&words, flags, rule.hook, findings)?);
            flags
        }
    };
    rule.flaws.extend(findings.flaws.drain(..).map(|why| (line, why)));
    rule.is_last |= flags.is_last;
    rules.push(rule);
    Ok(())
}

impl Rule {
    fn new(named_hook: Option<Hook>, usual_hook: Hook, line: usize) -> Self {
        Self {
            hook: named_hook.unwrap_or(usual_hook),
            line,
            conditions: Vec::new(),
            operators: Vec::new(),
            is_last: false,
            is_guard: false,
            names_hook: named_hook.is_some(),
            asks_about_response: false,
            flaws: Vec::new(),
        }
    }

    /// Whether it is meant to keep clients out, but has been left at the hook for the origin's response.
    fn refuses_too_late(&self) -> bool {
        let refuses = self.operators.iter().any(|it| matches!(it, Operator::SetStatus(401 | 403 | 405)));
        refuses && self.hook == Hook::ReadResponse && !self.names_hook && !self.asks_about_response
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
