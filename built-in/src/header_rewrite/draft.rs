//! A rule that is being read: its blocks and groups, and what is wrong with it.

use ringroad_plugins::{Error, Hook, Result, Scope};

use super::condition::{Condition, NEVER};
use super::findings::Findings;
use super::operator::{Operator, WaitingOperator};
use super::program::{Instruction, Rule};
use super::words::{self, Flags, Portion};
use crate::syntax::{check_characters, first_word, without_comment};

const DEEPEST_NESTING: usize = 32;
const SKIPPED: &str = "this line is skipped";

pub struct Draft {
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
    /// What Traffic Server refuses too.
    errors: Vec<(usize, String)>,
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

impl Draft {
    pub fn new(named_hook: Option<Hook>, usual_hook: Hook, line: usize) -> Self {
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
            errors: Vec::new(),
        }
    }

    /// Whether a condition would be this rule's, rather than begin the next one.
    pub fn takes_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    /// `rest` follows the hook, which has begun this rule after those `before` it.
    pub fn add_hook(&mut self, rest: &str, before: &mut Vec<Self>, findings: &mut Findings<'_, '_>) {
        if before.last().is_some_and(|it| it.conditions.iter().any(|(list, _)| !list.is_empty())) {
            findings.flaws.push("a hook begins a new rule, so the conditions above are lost; put it first".into());
            // They are no rule of their own, which would lack an operator.
            let lost = before.pop_if(|it| it.rule.program.is_empty());
            self.errors.extend(lost.into_iter().flat_map(|it| it.errors));
        }
        self.has_last_flag |= flags(rest, findings).is_last;
    }

    /// A line that is no condition.
    pub fn add_statement(&mut self, text: &str, findings: &mut Findings<'_, '_>) -> Result<()> {
        match first_word(text) {
            (word @ ("if" | "elif" | "else" | "endif"), rest) => {
                flags(rest, findings);
                self.add_keyword(word)
            }
            _ => self.add_operator(text, findings),
        }
    }

    /// Keeps one cause for a line that has just been `added`. A character that cannot be seen explains any other.
    pub fn judge_line(&mut self, line: usize, text: &str, added: Result<()>, findings: &mut Findings<'_, '_>) {
        // The text of a page may hold any character.
        let character = check_characters(without_comment(text)).err().filter(|_| first_word(text).0 != "set-body");
        let flaw = findings.flaws.drain(..).next();
        match (added, character) {
            (Err(why), character) => self.errors.push((line, character.unwrap_or(why).to_string())),
            (Ok(()), Some(why)) if self.takes_conditions() || is_guard(text) => {
                self.flaws.push((line, why.to_string()))
            }
            (Ok(()), character) => {
                findings.warnings.extend(character.map(|why| why.to_string()));
                self.flaws.extend(flaw.map(|why| (line, why)));
            }
        }
    }

    /// Reports what is wrong with the rule. Nothing if no request would reach it.
    pub fn finish(mut self, file: &str, findings: &mut Findings<'_, '_>) -> Option<Rule> {
        // In a file that remap rules use too, this one is for them.
        let is_for_rules = findings.setup.scope() == Scope::Global && self.rule.hook == Hook::Remap;
        if is_for_rules && findings.setup.is_given_on_a_rule(findings.file) {
            return None;
        }
        let ended =
            if self.blocks.len() > 1 { Err("an `if` in this rule has no `endif`".into()) } else { self.end_block() };
        let why_idle = self.why_idle(findings);
        // After an error, the rule is not the one that was meant.
        if self.errors.is_empty() {
            self.errors.extend(ended.err().map(|why| (self.line, why.to_string())));
            self.flaws.extend(why_idle.map(|why| (self.line, format!("this rule has no effect: {why}"))));
        }
        if self.refuses_too_late() {
            let why = "without a hook this rule runs once the origin has answered, so hits pass and the body is still \
                       sent; begin it with cond %{READ_REQUEST_HDR_HOOK}";
            self.flaws.push((self.line, why.into()));
        }
        if self.is_guard {
            self.errors.append(&mut self.flaws);
        }
        self.flaws.into_iter().for_each(|(line, why)| findings.setup.warn_at(file, line, why));
        self.errors.into_iter().for_each(|(line, why)| findings.setup.fail(Error::new(why).at(file, line)));
        let rule = Some(self.rule).filter(|_| why_idle.is_none())?;
        let mut unconditional = rule.program.iter().take_while(|it| !matches!(it, Instruction::Unless(..)));
        if unconditional.any(|it| matches!(it, Instruction::Last)) {
            findings.ended_hooks.push(rule.hook);
        }
        Some(rule)
    }

    fn why_idle(&self, findings: &Findings<'_, '_>) -> Option<&'static str> {
        let acts = |it: &_| matches!(it, Instruction::Apply(_) | Instruction::Await(_));
        match (findings.setup.scope(), self.rule.hook) {
            _ if !self.rule.program.iter().any(acts) => Some("it has no operator"),
            (Scope::Global, Hook::Remap) => Some("its hook is for remap rules; use READ_REQUEST_PRE_REMAP_HOOK"),
            (Scope::Rule, Hook::ReadRequest | Hook::PreRemap) => {
                Some("its hook is for plugin.config; on a remap rule, use REMAP_PSEUDO_HOOK")
            }
            (_, hook) if findings.ended_hooks.contains(&hook) => Some("an earlier rule has [L] and no condition"),
            _ => None,
        }
    }

    /// `line` is the variable's name, and what follows it.
    pub fn add_condition(&mut self, line: Result<(&str, &str)>, findings: &mut Findings<'_, '_>) -> Result<()> {
        let condition = match findings.tolerate(line, NEVER) {
            None => Condition::never(Flags::default()),
            Some(("GROUP", _)) if self.conditions.len() > DEEPEST_NESTING => return Err("groups nest too deep".into()),
            Some(("GROUP", rest)) => {
                self.conditions.push((Vec::new(), flags(rest, findings)));
                return Ok(());
            }
            Some(("GROUP:END", _)) if self.conditions.len() == 1 => return Err("no group is open".into()),
            Some(("GROUP:END", rest)) => {
                let (members, mut all) = self.conditions.pop().unwrap_or_default();
                let own = flags(rest, findings);
                all.is_alternative |= own.is_alternative;
                all.is_negated |= own.is_negated;
                Condition::group(members, all)
            }
            Some((name, rest)) => {
                self.asks_about_response |= name == "STATUS" || name.starts_with("HEADER:");
                Condition::parse(name, rest, self.rule.hook, findings)?
            }
        };
        self.has_last_flag |= condition.flags.is_last;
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
        if text.starts_with('[') {
            findings.flaws.push("flags on a line of their own are ignored".into());
            return Ok(());
        }
        self.is_guard |= is_guard(text);
        self.end_conditions()?;
        let skipped = || (vec!["no-op".into()], Flags::default());
        let (words, flags) = findings.tolerate(words::split(text), SKIPPED).unwrap_or_else(skipped);
        let misplaced = (flags.portion != Portion::Whole).then_some("PRE, SUF, MID and EXT are ignored on an operator");
        findings.flaws.extend(flags.flaw.or(misplaced).map(Into::into));
        let instruction = match WaitingOperator::parse(&words, self.rule.hook, findings)? {
            Some(operator) => Instruction::Await(operator),
            None => {
                let operator = Operator::parse(&words, flags, self.rule.hook, findings).transpose();
                let operator = operator.ok_or_else(|| format!("the operator {:?} is unknown", first_word(text).0))?;
                Instruction::Apply(findings.tolerate(operator, SKIPPED).unwrap_or(Operator::Nothing))
            }
        };
        self.rule.program.push(instruction);
        self.rule.program.extend(flags.is_last.then_some(Instruction::Last));
        Ok(())
    }

    fn end_conditions(&mut self) -> Result<()> {
        if self.conditions.len() > 1 {
            self.conditions.clear();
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

fn flags(text: &str, findings: &mut Findings<'_, '_>) -> Flags {
    let flags = Flags::parse(text);
    findings.flaws.extend(flags.flaw.map(Into::into));
    flags
}

/// Whether the operator on this line makes its rule a guard, even if the line cannot be read to its end.
fn is_guard(text: &str) -> bool {
    let bare = |word: &str| word.replace(|it: char| !it.is_ascii_graphic() || matches!(it, '"' | '\''), "");
    Operator::is_guard(&Vec::from_iter(text.split_whitespace().take(3).map(bare)))
}
