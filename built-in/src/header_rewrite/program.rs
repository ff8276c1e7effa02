//! Compiles a file into rules, each a flat list of instructions whose jumps all lead forward.

use ringroad_plugins::{Hook, Result, Scope};

use super::condition::Condition;
use super::draft::Draft;
use super::findings::Findings;
use super::operator::{Operator, WaitingOperator};
use super::{hrw4u, words};
use crate::syntax::{first_word, lines, read_settings};

const HOOKS: [(&str, Hook); 9] = [
    ("TXN_START_HOOK", Hook::ReadRequest),
    ("READ_REQUEST_HDR_HOOK", Hook::ReadRequest),
    ("READ_REQUEST_PRE_REMAP_HOOK", Hook::PreRemap),
    ("REMAP_PSEUDO_HOOK", Hook::Remap),
    ("POST_REMAP_HOOK", Hook::PostRemap),
    ("SEND_REQUEST_HDR_HOOK", Hook::SendRequest),
    ("READ_RESPONSE_HDR_HOOK", Hook::ReadResponse),
    ("SEND_RESPONSE_HDR_HOOK", Hook::SendResponse),
    ("TXN_CLOSE_HOOK", Hook::Close),
];

pub struct Rule {
    pub hook: Hook,
    pub program: Vec<Instruction>,
}

pub enum Instruction {
    /// Goes on at this position unless the conditions hold.
    Unless(Vec<Condition>, usize),
    Skip(usize),
    Apply(Operator),
    Await(WaitingOperator),
    /// The rules after this one are passed over at this hook.
    Last,
}

/// Adds the rules of a file to those of the files before it.
pub fn read<'a>(file: &'a str, all: &mut Vec<Rule>, findings: &mut Findings<'_, 'a>) -> Result<()> {
    let usual_hook = if findings.setup.scope() == Scope::Global { Hook::ReadResponse } else { Hook::Remap };
    let (mut text, mut place, mut drafts) = (read_settings(findings.setup, file)?, file.to_owned(), Vec::new());
    if file.ends_with(hrw4u::SUFFIX) {
        text = hrw4u::compile(findings.setup, text).map_err(|error| error.at(file, 0))?;
        place += " (compiled)";
    }
    findings.file = file;
    for (number, line) in lines(&text) {
        add_line(&mut drafts, (number, line), usual_hook, findings);
        findings.warnings.drain(..).for_each(|why| findings.setup.warn_at(&place, number, why));
    }
    all.extend(drafts.into_iter().filter_map(|draft| draft.finish(&place, findings)));
    Ok(())
}

fn add_line(drafts: &mut Vec<Draft>, (line, text): (usize, &str), usual_hook: Hook, findings: &mut Findings<'_, '_>) {
    let condition = match first_word(text) {
        ("cond", rest) => Some(rest),
        _ => Some(text).filter(|text| text.starts_with("%{")),
    };
    let condition = condition.map(words::variable_at_start);
    let named = condition.as_ref().and_then(|condition| condition.as_ref().ok());
    let hook = named.and_then(|(name, _)| HOOKS.iter().find(|(own, _)| own == name)).map(|(_, hook)| *hook);
    let continued = drafts.pop_if(|draft| hook.is_none() && (condition.is_none() || draft.takes_conditions()));
    let mut draft = continued.unwrap_or_else(|| Draft::new(hook, usual_hook, line));
    let added = match condition {
        Some(Ok((_, rest))) if hook.is_some() => {
            draft.add_hook(rest, drafts, findings);
            Ok(())
        }
        Some(condition) => draft.add_condition(condition, findings),
        None => draft.add_statement(text, findings),
    };
    draft.judge_line(line, text, added, findings);
    drafts.push(draft);
}
