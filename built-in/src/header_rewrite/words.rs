//! The words of a line: bare, or in double quotes. A backslash makes the next character an ordinary one.

use ringroad_plugins::Result;

#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub is_negated: bool,
    pub is_alternative: bool,
    pub is_last: bool,
    pub appends_query: bool,
    /// For an operator, `[I]` means that its list names what is kept.
    pub ignores_case: bool,
    has_unknown: bool,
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
    pub fn flaw(self) -> Option<String> {
        let known = "AND, OR, NOT, NOCASE, PRE, SUF, MID, EXT, L, I and QSA";
        self.has_unknown.then(|| format!("a flag is not one of {known}, and is ignored"))
    }

    /// Whether one of them changes how texts are compared.
    pub fn change_comparison(self) -> bool {
        self.ignores_case || self.portion != Portion::Whole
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
pub fn set(mut text: &str) -> Result<(Vec<String>, &str)> {
    let mut members = Vec::new();
    loop {
        text = text.trim_start();
        let (member, rest) = if text.starts_with('"') {
            next(text)?
        } else {
            let (member, rest) = text.split_at(text.find([',', ')']).unwrap_or(text.len()));
            if member.trim_end().contains([' ', '\t', '|']) || member.is_empty() {
                return Err("expected a set such as (a,b,\"c d\"), with one comma between its members".into());
            }
            (member.trim_end().into(), rest)
        };
        members.push(member);
        match rest.split_at_checked(1) {
            Some((",", later)) => text = later,
            Some((")", later)) => return Ok((members, later)),
            _ => return Err("a set is not closed".into()),
        }
    }
}

/// An operator's line. A `#` begins a comment wherever it cannot be the value.
pub fn split(mut text: &str) -> Result<(Vec<String>, Flags)> {
    let mut words = Vec::new();
    while !(is_over(text) && (words.len() != 2 || text.is_empty() || text.starts_with("# "))) {
        let (word, rest) = next(text)?;
        if text.starts_with('[') && word.ends_with(']') && is_over(rest) {
            return Ok((words, only_flags(text)?));
        }
        words.push(word);
        text = rest;
    }
    Ok((words, Flags::default()))
}

/// The end of a line, which may have flags and a comment.
pub fn only_flags(text: &str) -> Result<Flags> {
    let (mut flags, text) = (Flags::default(), text.trim_start());
    if is_over(text) {
        return Ok(flags);
    }
    let list =
        text.strip_prefix('[').and_then(|rest| rest.split_once(']')).filter(|(_, rest)| is_over(rest.trim_start()));
    for flag in list.ok_or_else(|| format!("expected flags such as [NOT], or nothing, not {text:?}"))?.0.split(',') {
        match flag.trim() {
            "AND" => {}
            "OR" => flags.is_alternative = true,
            "NOT" => flags.is_negated = true,
            "L" | "LAST" => flags.is_last = true,
            "QSA" => flags.appends_query = true,
            "NOCASE" | "NC" | "I" | "INV" => flags.ignores_case = true,
            "PRE" | "SUF" | "MID" | "EXT" if flags.portion != Portion::Whole => {
                return Err("a condition takes only one of PRE, SUF, MID and EXT".into());
            }
            "PRE" => flags.portion = Portion::Prefix,
            "SUF" => flags.portion = Portion::Suffix,
            "MID" => flags.portion = Portion::Anywhere,
            "EXT" => flags.portion = Portion::Extension,
            _ => flags.has_unknown = true,
        }
    }
    Ok(flags)
}

fn is_over(text: &str) -> bool {
    text.is_empty() || text.starts_with('#')
}
