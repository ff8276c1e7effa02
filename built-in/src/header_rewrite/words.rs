//! The words of a line: bare, or in double quotes. A backslash makes the next character an ordinary one.

use ringroad_plugins::Result;

use crate::syntax::first_word;

const UNKNOWN_FLAG: &str =
    "a flag is not one of AND, OR, NOT, CASE, NOCASE, NORM, PRE, SUF, MID, EXT, L, I and QSA, and is ignored";
const TAKE_NAME_AND_VALUE: [&str; 6] =
    ["set-header", "add-header", "set-cookie", "add-cookie", "set-config", "set-destination"];

#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub is_negated: bool,
    pub is_alternative: bool,
    pub is_last: bool,
    pub appends_query: bool,
    /// For an operator, `[I]` means that its list names what is kept.
    pub ignores_case: bool,
    pub decodes: bool,
    pub flaw: Option<&'static str>,
    pub portion: Portion,
}

/// How much of a value must equal a condition's text.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Portion {
    #[default]
    Whole,
    Prefix,
    Suffix,
    Anywhere,
    /// What follows the last dot.
    Extension,
}

impl Flags {
    /// From the end of a line, which may have a comment too.
    pub fn parse(text: &str) -> Self {
        let (mut flags, mut text) = (Self::default(), text.trim_start());
        while !is_over(text) {
            let rest = match text.strip_prefix('[').and_then(|inside| inside.split_once(']')) {
                Some((list, rest)) => {
                    list.split(',').for_each(|flag| flags.add(flag.trim()));
                    rest
                }
                None => {
                    flags.flaw = Some("only flags such as [NOT] can end this line, so the rest is ignored");
                    first_word(text).1
                }
            };
            text = rest.trim_start();
        }
        flags
    }

    fn add(&mut self, flag: &str) {
        match flag {
            "AND" | "CASE" => {}
            "OR" => self.is_alternative = true,
            "NOT" => self.is_negated = true,
            "L" | "LAST" => self.is_last = true,
            "QSA" => self.appends_query = true,
            "NOCASE" | "NC" | "I" | "INV" => self.ignores_case = true,
            "NORM" => self.decodes = true,
            "PRE" | "SUF" | "MID" | "EXT" if self.portion != Portion::Whole => {
                self.flaw = Some("only the first of PRE, SUF, MID and EXT counts");
            }
            "PRE" => self.portion = Portion::Prefix,
            "SUF" => self.portion = Portion::Suffix,
            "MID" => self.portion = Portion::Anywhere,
            "EXT" => self.portion = Portion::Extension,
            _ => self.flaw = Some(UNKNOWN_FLAG),
        }
    }
}

/// What is between the braces of `%{NAME}`, and what follows.
pub fn variable_at_start(text: &str) -> Result<(&str, &str)> {
    Ok(text.strip_prefix("%{").and_then(|rest| rest.split_once('}')).ok_or("expected %{NAME}")?)
}

/// The word that `text` begins with, and what follows.
pub fn next(text: &str) -> Result<(String, &str)> {
    let (inside, is_quoted) = text.strip_prefix('"').map_or((text, false), |inside| (inside, true));
    let (mut word, mut characters) = (String::new(), inside.chars());
    loop {
        match characters.next() {
            None if is_quoted => return Err("a quote is not closed".into()),
            None => break,
            Some('"') if is_quoted => break,
            Some(space) if space.is_whitespace() && !is_quoted => break,
            Some('\\') => word.extend(characters.next().map(|escaped| match escaped {
                'n' if is_quoted => '\n',
                'r' if is_quoted => '\r',
                't' if is_quoted => '\t',
                other => other,
            })),
            Some(character) => word.push(character),
        }
    }
    Ok((word, characters.as_str().trim_start()))
}

/// The members of a set, from after its opening parenthesis, and what follows its closing one.
pub fn set<'a>(mut text: &'a str, flaws: &mut Vec<String>) -> Result<(Vec<String>, &'a str)> {
    let mut members = Vec::new();
    loop {
        text = text.trim_start();
        let (member, rest) = if text.starts_with('"') {
            next(text).map(|(member, rest)| (Some(member), rest))?
        } else {
            let (member, rest) = text.split_at(text.find([',', ')']).unwrap_or(text.len()));
            if member.trim_end().contains([' ', '\t', '|']) || member.is_empty() {
                flaws.push("expected a set such as (a,b,\"c d\"), with one comma between its members".into());
            }
            (Some(member.trim_end().to_owned()).filter(|it| !it.is_empty()), rest)
        };
        members.extend(member);
        match rest.split_at_checked(1) {
            Some((",", later)) => text = later,
            Some((")", later)) => return Ok((members, later)),
            _ => return Err("a set is not closed".into()),
        }
    }
}

/// An operator's line. A `#` begins a comment wherever it cannot be the value.
pub fn split(mut text: &str) -> Result<(Vec<String>, Flags)> {
    let mut words: Vec<String> = Vec::new();
    while !(is_over(text) && (words.len() != 2 || text.is_empty() || text.starts_with("# "))) {
        let (word, rest) = next(text)?;
        if text.starts_with('[') && word.ends_with(']') && is_over(rest) {
            return Ok((words, Flags::parse(text)));
        }
        // As in `set-cookie name=value`.
        let takes_pair = matches!(&words[..], [it] if TAKE_NAME_AND_VALUE.contains(&it.as_str()));
        match word.split_once('=').filter(|_| takes_pair) {
            Some((name, value)) => words.extend([name, value].into_iter().filter(|it| !it.is_empty()).map(Into::into)),
            None => words.push(word),
        }
        text = rest;
    }
    Ok((words, Flags::default()))
}

fn is_over(text: &str) -> bool {
    text.is_empty() || text.starts_with('#')
}
