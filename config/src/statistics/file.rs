//! Reads `stats.config.xml`. Its document type is skipped, so no entity is ever resolved.

use std::time::Duration;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::expression::parse_name;
use super::{Expression, Formula, Operand, Operation, Statistics};
use crate::problem::{Place, Problems, quoted, unknown};
use crate::text::{Source, parse_choice};

const MOST_FORMULAS: usize = 4096;
const MOST_ELEMENTS: usize = MOST_FORMULAS * 4;
/// For a formula that measures a change and names no interval.
const USUAL_INTERVAL: Duration = Duration::from_secs(10);

/// A cause, and the line that it is about.
type Failure = (usize, String);

struct Element {
    name: String,
    line: usize,
    attributes: Vec<(String, String)>,
    /// A comment leaves only its line breaks here, so that offsets still tell lines.
    text: String,
    /// The line on which `text` starts.
    text_line: usize,
    children: Vec<Element>,
}

impl Statistics {
    /// A file replaces the built-in set.
    pub(crate) fn read(source: Option<&Source>, problems: &mut Problems) -> Statistics {
        source.map_or_else(Statistics::default, |source| parse(&source.text, &|line| source.place(line), problems))
    }
}

pub(super) fn parse(text: &str, place: &dyn Fn(usize) -> Place, problems: &mut Problems) -> Statistics {
    let mut report = |(line, cause): Failure| problems.error(&place(line), cause);
    let roots = elements(text).map_err(&mut report).unwrap_or_default();
    let mut formulas = Vec::new();
    for element in roots.iter().flat_map(|root| &root.children) {
        formulas.extend(formula(element, place(element.line)).map_err(&mut report));
    }
    Statistics { formulas: formulas.into() }
}

fn elements(text: &str) -> Result<Vec<Element>, Failure> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let breaks: Vec<_> = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
    let line_at = |offset: u64| 1 + breaks.partition_point(|at| (*at as u64) < offset);
    let (mut open, mut roots, mut count) = (Vec::<Element>::new(), Vec::new(), 0);
    loop {
        let line = line_at(reader.buffer_position());
        let event = reader.read_event().map_err(|error| (line_at(reader.error_position()), malformed(error)))?;
        let next_line = line_at(reader.buffer_position());
        let more = match event {
            Event::Start(_) if open.len() == 3 => return Err((line, "no element belongs here".into())),
            Event::Start(_) if count > MOST_ELEMENTS => {
                return Err((line, format!("more than {MOST_FORMULAS} formulas")));
            }
            Event::Start(start) => {
                open.push(element(&start, line, next_line)?);
                count += 1;
                continue;
            }
            Event::End(_) => {
                let closed = open.pop();
                open.last_mut().map_or(&mut roots, |parent| &mut parent.children).extend(closed);
                continue;
            }
            Event::GeneralRef(name) => {
                return Err((line, format!("{} is an entity, and those are never resolved", quoted(&lossy(&name)))));
            }
            Event::Eof => {
                let unclosed = open.last().map(|last| (last.line, format!("{} is not closed", quoted(&last.name))));
                return unclosed.map_or(Ok(roots), Err);
            }
            Event::Text(text) => lossy(&text),
            Event::CData(text) => lossy(&text),
            _ => "\n".repeat(next_line - line),
        };
        match &mut open[..] {
            [_, _, leaf] => leaf.text += &more,
            _ if more.trim().is_empty() => {}
            _ => {
                let blank_lines = more.chars().take_while(|next| next.is_whitespace()).filter(|next| *next == '\n');
                return Err((line + blank_lines.count(), format!("expected an element, not {}", quoted(more.trim()))));
            }
        }
    }
}

fn element(start: &BytesStart, line: usize, text_line: usize) -> Result<Element, Failure> {
    let attributes = start.attributes().take(16).map(|attribute| {
        let attribute = attribute.map_err(|error| (line, malformed(error)))?;
        Ok((lossy(attribute.key.as_ref()), lossy(&attribute.value)))
    });
    let (name, attributes) = (lossy(start.name().as_ref()), attributes.collect::<Result<_, _>>()?);
    Ok(Element { name, line, attributes, text: String::new(), text_line, children: Vec::new() })
}

fn formula(element: &Element, place: Place) -> Result<Formula, Failure> {
    let here = |cause: String| (element.line, cause);
    if element.name != "statistics" {
        return Err(here(unknown("element", &element.name, &["statistics"])));
    }
    let [interval, minimum, maximum, default] =
        element.attributes(["interval", "minimum", "maximum", "default"])?.map(|text| {
            let number = |text: &str| text.parse().ok().filter(|number: &f64| number.is_finite());
            text.map(|text| number(text).ok_or_else(|| here(format!("{} is not a number", quoted(text))))).transpose()
        });
    let (interval, minimum, maximum, default) = (interval?, minimum?, maximum?, default?);
    if interval.is_some_and(|seconds| !(1.0..=86_400.0).contains(&seconds)) {
        return Err(here("the interval must be 1 to 86400 seconds".into()));
    } else if minimum.zip(maximum).is_some_and(|(minimum, maximum)| minimum > maximum) {
        return Err(here("the minimum is above the maximum".into()));
    }
    let (mut node, mut cluster, mut expression) = (None, None, None);
    for child in &element.children {
        let is_repeated = match child.name.as_str() {
            "destination" => match destination(child)? {
                (name, None) => node.replace(name).is_some(),
                (name, Some(operation)) => cluster.replace((name, operation)).is_some(),
            },
            "expression" => {
                let [] = child.attributes([])?;
                let line_at = |at| child.text_line + child.text.bytes().take(at).filter(|byte| *byte == b'\n').count();
                let parsed = Expression::parse_at(&child.text).map_err(|(at, cause)| (line_at(at), cause))?;
                expression.replace(parsed).is_some()
            }
            other => return Err((child.line, unknown("element", other, &["destination", "expression"]))),
        };
        if is_repeated {
            return Err((child.line, "a formula has one expression, and one destination for each scope".into()));
        }
    }
    let expression = expression.ok_or_else(|| here("the expression is missing".into()))?;
    if node.is_none() && cluster.is_none() {
        return Err(here("the destination is missing".into()));
    }
    let measures_change = expression.operands().any(|operand| !matches!(operand, Operand::Value(_)));
    let interval = interval.map(Duration::from_secs_f64).or(measures_change.then_some(USUAL_INTERVAL));
    Ok(Formula { place, node, cluster, expression, interval, minimum, maximum, default })
}

/// The name, and an operation if its scope is the cluster.
fn destination(element: &Element) -> Result<(String, Option<Operation>), Failure> {
    let [scope, operation, kind] = element.attributes(["scope", "operation", "type"])?;
    let read = || {
        parse_choice("type", kind.unwrap_or("custom"), &[("built-in", ()), ("custom", ())])?;
        let is_cluster = parse_choice("scope", scope.unwrap_or("node"), &[("node", false), ("cluster", true)])?;
        let operations = [("sum", Operation::Sum), ("re-calculate", Operation::Recalculate)];
        let operation = parse_choice("operation", operation.unwrap_or("sum"), &operations)?;
        Ok((parse_name(element.text.trim())?, is_cluster.then_some(operation)))
    };
    read().map_err(|cause| (element.line, cause))
}

impl Element {
    /// The values of the `known` attributes. Any other is an error.
    fn attributes<const N: usize>(&self, known: [&str; N]) -> Result<[Option<&str>; N], Failure> {
        match self.attributes.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some((key, _)) if N == 0 => Err((self.line, format!("unknown attribute {}", quoted(key)))),
            Some((key, _)) => Err((self.line, unknown("attribute", key, &known))),
            None => {
                Ok(known.map(|name| self.attributes.iter().find(|(key, _)| key == name).map(|(_, text)| text.trim())))
            }
        }
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn malformed(error: impl ToString) -> String {
    format!("bad XML: {}", quoted(&error.to_string()))
}
