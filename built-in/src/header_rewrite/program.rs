//! Compiles a file into rules, each a flat list of instructions whose jumps all lead forward.

use ringroad_plugins::{Error, Hook, Result, Scope};

use super::condition::Condition;
use super::findings::Findings;
use super::operator::{Operator, WaitingOperator};
use super::words::{self, Flags};
use crate::syntax::{check_characters, first_word, lines, read_settings, without_comment};

const DEEPEST_NESTING: usize = 32;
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

/// A rule that is being read.
struct Draft {
    rule: Rule,
    line: usize,
    /// The rule itself, and each `if` that is open within it.
    blocks: Vec<Block>,
    /// Those of the present branch, until its first operator. Then each group that is open, with its flags.
    conditions: Vec<(Vec<Condition>, Flags)>,
    has_last_flag: bool,
    /// Whether it refuses, routes or protects requests, so that a flaw in it is an error and not a warning.
    is_guard: bool,
    names_hook: bool,
    asks_about_response: bool,
    /// Each with its line. They are reported once the rule is read to its end.
    flaws: Vec<(usize, String)>,
}

/// A chain of branches.
#[derive(Default)]
struct Block {
    /// The position of the present branch's test, which has yet to learn where the next branch begins.
    test: Option<usize>,
    /// The positions of the skips at the ends of earlier branches.
    skips: Vec<usize>,
    is_at_else: bool,
}

/// Adds the rules of a file to those of the files before it.
pub fn read<'a>(file: &'a str, all: &mut Vec<Rule>, findings: &mut Findings<'_, 'a>) -> Result<()> {
    let (mut drafts, scope) = (Vec::new(), findings.setup.scope());
    let usual_hook = if scope == Scope::Global { Hook::ReadResponse } else { Hook::Remap };
    findings.file = file;
    for (number, line) in lines(&read_settings(findings.setup, file)?) {
        add_line(&mut drafts, (number, line), usual_hook, findings).map_err(|error| error.at(file, number))?;
        findings.warnings.drain(..).for_each(|why| findings.setup.warn_at(file, number, why));
    }
    for mut draft in drafts {
        if draft.blocks.len() > 1 {
            return Err(Error::new("an `if` in this rule has no `endif`").at(file, draft.line));
        }
        draft.end_block().map_err(|error| error.at(file, draft.line))?;
        let (Rule { hook, program }, acts) =
            (&draft.rule, |it: &_| matches!(it, Instruction::Apply(_) | Instruction::Await(_)));
        let why_idle = match (scope, hook) {
            _ if !program.iter().any(acts) => Some("it has no operator"),
            (Scope::Global, Hook::Remap) => Some("its hook is for remap rules; use READ_REQUEST_PRE_REMAP_HOOK"),
            (Scope::Rule, Hook::ReadRequest | Hook::PreRemap) => {
                Some("its hook is for plugin.config; on a remap rule, use REMAP_PSEUDO_HOOK")
            }
            _ if findings.ended_hooks.contains(hook) => Some("an earlier rule has [L] and no condition"),
            _ => None,
        };
        let mut unconditional = program.iter().take_while(|it| !matches!(it, Instruction::Unless(..)));
        let ends_hook = unconditional.any(|it| matches!(it, Instruction::Last));
        draft.flaws.extend(why_idle.map(|why| (draft.line, format!("this rule has no effect: {why}"))));
        if draft.refuses_too_late() {
            let why = "without a hook this rule runs once the origin has answered, so hits pass and the body is still \
                       sent; begin it with cond %{READ_REQUEST_HDR_HOOK}";
            draft.flaws.push((draft.line, why.into()));
        }
        for (line, why) in draft.flaws {
            if draft.is_guard {
                return Err(Error::new(why).at(file, line));
            }
            findings.setup.warn_at(file, line, why);
        }
        if why_idle.is_none() {
            findings.ended_hooks.extend(ends_hook.then_some(draft.rule.hook));
            all.push(draft.rule);
        }
    }
    Ok(())
}

fn add_line(
    drafts: &mut Vec<Draft>,
    (line, text): (usize, &str),
    usual_hook: Hook,
    findings: &mut Findings<'_, '_>,
) -> Result<()> {
    let condition = match first_word(text) {
        ("cond", rest) => Some(rest),
        _ => Some(text).filter(|text| text.starts_with("%{")),
    };
    if condition.is_some() {
        check_characters(without_comment(text))?;
    }
    let condition = condition.map(words::variable_at_start).transpose()?;
    let hook = condition.and_then(|(name, _)| HOOKS.iter().find(|(own, _)| *own == name)).map(|(_, hook)| *hook);
    let continued = drafts.pop_if(|draft| hook.is_none() && (condition.is_none() || !draft.conditions.is_empty()));
    let mut draft = continued.unwrap_or_else(|| Draft::new(hook, usual_hook, line));
    match (condition, without_comment(text)) {
        (Some((_, rest)), _) if hook.is_some() => {
            if drafts.last().is_some_and(|before| before.conditions.iter().any(|(list, _)| !list.is_empty())) {
                findings.flaws.push("a hook begins a new rule, so the conditions above are lost; put it first".into());
            }
            draft.has_last_flag |= words::only_flags(rest)?.is_last;
        }
        (Some((name, rest)), _) => draft.add_condition(name, rest, findings)?,
        (None, word @ ("if" | "elif" | "else" | "endif")) => draft.add_keyword(word)?,
        (None, _) => draft.add_operator(text, findings)?,
    }
    draft.flaws.extend(findings.flaws.drain(..).map(|why| (line, why)));
    drafts.push(draft);
    Ok(())
}

impl Draft {
    fn new(named_hook: Option<Hook>, usual_hook: Hook, line: usize) -> Self {
        Self {
            rule: Rule { hook: named_hook.unwrap_or(usual_hook), program: Vec::new() },
            line,
            blocks: vec![Block::default()],
            conditions: vec![Default::default()],
            has_last_flag: false,
            is_guard: false,
            names_hook: named_hook.is_some(),
            asks_about_response: false,
            flaws: Vec::new(),
        }
    }

    fn add_condition(&mut self, name: &str, rest: &str, findings: &mut Findings<'_, '_>) -> Result<()> {
        let condition = match name {
            "GROUP" if self.conditions.len() > DEEPEST_NESTING => return Err("groups nest too deep".into()),
            "GROUP" => return words::only_flags(rest).map(|flags| self.conditions.push((Vec::new(), flags))),
            "GROUP:END" if self.conditions.len() == 1 => return Err("no group is open".into()),
            "GROUP:END" => {
                let (members, mut flags) = self.conditions.pop().unwrap_or_default();
                let own = words::only_flags(rest)?;
                flags.is_alternative |= own.is_alternative;
                flags.is_negated |= own.is_negated;
                Condition::group(members, flags)
            }
            _ => Condition::parse(name, rest, self.rule.hook, findings)?,
        };
        self.has_last_flag |= condition.flags.is_last;
        self.asks_about_response |= name == "STATUS" || name.starts_with("HEADER:");
        if let Some((list, _)) = self.conditions.last_mut() {
            list.push(condition);
        }
        Ok(())
    }

    fn add_keyword(&mut self, word: &str) -> Result<()> {
        self.end_conditions()?;
        match word {
            "if" if self.blocks.len() > DEEPEST_NESTING => return Err("`if` nests too deep".into()),
            "if" => self.blocks.push(Block::default()),
            "endif" if self.blocks.len() == 1 => return Err("no `if` is open".into()),
            "endif" => self.end_block()?,
            _ => {
                let block = self.blocks.last_mut().filter(|it| !it.is_at_else).ok_or("no branch can follow `else`")?;
                block.skips.push(self.rule.program.len());
                block.is_at_else = word == "else";
                self.rule.program.push(Instruction::Skip(0));
                lead_to_end(&mut self.rule.program, block.test.take());
            }
        }
        self.conditions.extend(matches!(word, "if" | "elif").then(Default::default));
        Ok(())
    }

    fn add_operator(&mut self, text: &str, findings: &mut Findings<'_, '_>) -> Result<()> {
        let (words, flags) = words::split(text)?;
        if flags.portion != words::Portion::Whole {
            return Err("the flags PRE, SUF, MID and EXT are for conditions".into());
        }
        findings.flaws.extend(flags.flaw());
        self.is_guard |= Operator::is_guard(&words);
        match check_characters(without_comment(text)) {
            Err(error) if Operator::is_guard(&words) => return Err(error),
            // The text of a page may hold any character.
            Err(error) if first_word(text).0 != "set-body" => findings.warnings.push(error.to_string()),
            _ => {}
        }
        self.end_conditions()?;
        self.rule.program.push(match WaitingOperator::parse(&words, self.rule.hook, findings)? {
            Some(operator) => Instruction::Await(operator),
            None => Instruction::Apply(Operator::parse(&words, flags, self.rule.hook, findings)?),
        });
        self.rule.program.extend(flags.is_last.then_some(Instruction::Last));
        Ok(())
    }

    fn end_conditions(&mut self) -> Result<()> {
        if self.conditions.len() > 1 {
            return Err("a group has no %{GROUP:END}".into());
        }
        if let Some(((list, _), block)) =
            self.conditions.pop().filter(|it| !it.0.is_empty()).zip(self.blocks.last_mut())
        {
            block.test = Some(self.rule.program.len());
            self.rule.program.push(Instruction::Unless(list, 0));
        }
        self.rule.program.extend(std::mem::take(&mut self.has_last_flag).then_some(Instruction::Last));
        Ok(())
    }

    fn end_block(&mut self) -> Result<()> {
        self.end_conditions()?;
        let Block { test, skips, .. } = self.blocks.pop().unwrap_or_default();
        lead_to_end(&mut self.rule.program, skips.into_iter().chain(test));
        Ok(())
    }

    /// Whether it is meant to keep clients out, but has been left at the hook for the origin's response.
    fn refuses_too_late(&self) -> bool {
        let refuses = |it: &_| matches!(it, Instruction::Apply(Operator::SetStatus(401 | 403 | 405)));
        self.rule.hook == Hook::ReadResponse
            && !self.names_hook
            && !self.asks_about_response
            && self.rule.program.iter().any(refuses)
    }
}

/// Has the jumps at these positions lead to what is added next.
fn lead_to_end(program: &mut [Instruction], jumps: impl IntoIterator<Item = usize>) {
    let end = program.len();
    for position in jumps {
        if let Instruction::Unless(_, target) | Instruction::Skip(target) = &mut program[position] {
            *target = end;
        }
    }
}
