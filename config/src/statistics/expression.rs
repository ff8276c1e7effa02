//! The arithmetic of a formula.

use std::iter::Peekable;

use crate::problem::quoted;
use crate::text::parse_choice;

const DEEPEST: usize = 32;
const MOST_TOKENS: usize = 4096;
const LONGEST_NAME: usize = 255;
/// `None` is the time since the last computation.
const CONSTANTS: [(&str, Option<f64>); 7] = [
    ("BYTES_TO_MB_SCALE", Some(1.0 / (1024.0 * 1024.0))),
    ("BYTES_TO_MBIT_SCALE", Some(8.0 / 1e6)),
    ("HRTIME_SECOND", Some(1000.0)),
    ("MBIT_TO_KBIT_SCALE", Some(1000.0)),
    ("PCT_TO_INTPCT_SCALE", Some(100.0)),
    ("SECOND_TO_MILLISECOND_SCALE", Some(1000.0)),
    ("DIFFTIME", None),
];

/// A well-formed expression, in postfix order.
#[derive(Clone, Debug, PartialEq)]
pub struct Expression(Vec<Step>);

/// What an expression needs to be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    Value(String),
    /// `#name`: the change since the last computation.
    Change(String),
    /// `DIFFTIME`: the milliseconds since then.
    ElapsedMillis,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Number(f64),
    Operand(Operand),
    Operator(char),
}

impl Expression {
    pub fn parse(text: &str) -> Result<Expression, String> {
        Expression::parse_at(text).map_err(|(_, cause)| cause)
    }

    /// A failure comes with its offset in `text`.
    pub(super) fn parse_at(text: &str) -> Result<Expression, (usize, String)> {
        let tokens: Vec<_> = tokens(text).take(MOST_TOKENS + 1).collect();
        if tokens.len() > MOST_TOKENS {
            return Err((0, format!("the expression has more than {MOST_TOKENS} parts")));
        }
        let mut parser = Parser { tokens: tokens.into_iter().peekable(), steps: Vec::new(), at: 0 };
        parser.chain(['+', '-'], 0).map_err(|cause| (parser.at, cause))?;
        match parser.tokens.next() {
            Some((at, token)) => Err((at, format!("expected an operator, not {}", quoted(token)))),
            None => Ok(Expression(parser.steps)),
        }
    }

    pub fn operands(&self) -> impl Iterator<Item = &Operand> {
        self.0.iter().filter_map(|step| if let Step::Operand(operand) = step { Some(operand) } else { None })
    }

    /// Nothing if an operand is missing or a step has no finite result. 0 / 0 is 0, as befits an idle proxy's ratios.
    pub fn compute(&self, mut value_of: impl FnMut(&Operand) -> Option<f64>) -> Option<f64> {
        let mut stack = Vec::new();
        for step in &self.0 {
            let value = match step {
                Step::Number(number) => *number,
                Step::Operand(operand) => value_of(operand)?,
                Step::Operator(operator) => match (stack.pop()?, operator, stack.pop()?) {
                    (right, '+', left) => left + right,
                    (right, '-', left) => left - right,
                    (right, '*', left) => left * right,
                    (0.0, _, 0.0) => 0.0,
                    (right, _, left) => left / right,
                },
            };
            stack.push(Some(value).filter(|value: &f64| value.is_finite())?);
        }
        stack.pop()
    }
}

impl Operand {
    pub fn name(&self) -> Option<&str> {
        match self {
            Operand::Value(name) | Operand::Change(name) => Some(name),
            Operand::ElapsedMillis => None,
        }
    }
}

/// The name of a metric or a result.
pub(super) fn parse_name(text: &str) -> Result<String, String> {
    let is_name = text.len() <= LONGEST_NAME
        && text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._".contains(&byte));
    if is_name { Ok(text.into()) } else { Err(format!("{} is not the name of a metric", quoted(text))) }
}

fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_sign = |character| "+-*/()".contains(character);
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let (at, end) = (text.len() - rest.len(), rest.find(|next: char| next.is_whitespace() || is_sign(next)));
        let token;
        (token, rest) = rest.split_at_checked(end.map_or(rest.len(), |end| end.max(1)))?;
        (!token.is_empty()).then_some((at, token))
    })
}

struct Parser<'a> {
    tokens: Peekable<std::vec::IntoIter<(usize, &'a str)>>,
    steps: Vec<Step>,
    /// The offset of the last token taken.
    at: usize,
}

impl Parser<'_> {
    /// Parts joined by operators of one precedence.
    fn chain(&mut self, operators: [char; 2], depth: usize) -> Result<(), String> {
        let part =
            |this: &mut Self| if operators[0] == '+' { this.chain(['*', '/'], depth) } else { this.factor(depth) };
        part(self)?;
        while let Some((at, token)) = self.tokens.next_if(|(_, token)| token.starts_with(operators)) {
            self.at = at;
            part(self)?;
            self.steps.extend(token.chars().map(Step::Operator));
        }
        Ok(())
    }

    fn factor(&mut self, depth: usize) -> Result<(), String> {
        let token;
        (self.at, token) = self.tokens.next().ok_or("the expression ends where a value should be")?;
        match token {
            _ if depth > DEEPEST => return Err(format!("the expression is nested more than {DEEPEST} levels deep")),
            "(" => {
                self.chain(['+', '-'], depth + 1)?;
                match self.tokens.next() {
                    Some((_, ")")) => {}
                    Some((at, other)) => {
                        self.at = at;
                        return Err(format!("expected an operator or \")\", not {}", quoted(other)));
                    }
                    None => return Err("a \"(\" is not closed".into()),
                }
            }
            "-" => {
                self.factor(depth + 1)?;
                self.steps.extend([Step::Number(-1.0), Step::Operator('*')]);
            }
            "+" | "*" | "/" | ")" => return Err(format!("expected a value, not {}", quoted(token))),
            _ => self.steps.push(value(token)?),
        }
        Ok(())
    }
}

fn value(token: &str) -> Result<Step, String> {
    let bare = CONSTANTS.iter().any(|(name, _)| *name == token).then_some(token);
    if let Some(name) = token.strip_prefix(['$', '_']).or(bare) {
        Ok(parse_choice("constant", name, &CONSTANTS)?.map_or(Step::Operand(Operand::ElapsedMillis), Step::Number))
    } else if let Some(name) = token.strip_prefix('#') {
        Ok(Step::Operand(Operand::Change(parse_name(name)?)))
    } else if token.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
        let number = token.parse().ok().filter(|number: &f64| number.is_finite());
        number.map(Step::Number).ok_or_else(|| format!("{} is not a number", quoted(token)))
    } else {
        Ok(Step::Operand(Operand::Value(parse_name(token)?)))
    }
}
