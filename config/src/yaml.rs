//! YAML as a tree whose nodes know their lines, so that every problem can name one.

mod layout;

use std::collections::HashMap;
use std::rc::Rc;

use serde_json::Value as Json;
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use crate::problem::{Place, Problems, Severity, quoted, resembles, unknown};
use crate::text::Source;

const DEEPEST: usize = 32;
/// Counted as if every alias were written out, which refuses a document that expands without bound.
const MOST_NODES: usize = 4_000_000;

#[derive(Clone)]
pub(crate) struct Node {
    pub place: Place,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Null,
    Scalar(Rc<str>),
    Sequence(Rc<[Node]>),
    /// Keys and values in turn.
    Mapping(Rc<[Node]>),
}

/// The entries of a mapping whose keys have been checked.
pub(crate) struct Fields<'a> {
    place: &'a Place,
    entries: Vec<(&'a str, &'a Node)>,
}

/// The file's one document. Nothing if it is empty, or malformed, which is reported.
pub(crate) fn parse(source: &Source, problems: &mut Problems) -> Option<Node> {
    let mut documents = parse_documents(source, problems).into_iter();
    let (first, second) = (documents.next(), documents.next());
    second.inspect(|second| problems.error(&second.place, "a second YAML document starts here")).map_or(first, |_| None)
}

/// The file's documents that are not empty. None at all if it is malformed, which is reported.
pub(crate) fn parse_documents(source: &Source, problems: &mut Problems) -> Vec<Node> {
    let read = |text: &str| {
        Reader { source, parser: Parser::new_from_str(text), anchors: HashMap::new(), nodes: 0 }.documents()
    };
    let read_mended = |failure: Failure| {
        let mended = layout::mend(&source.text).filter(|_| failure.1.starts_with("bad YAML"));
        mended.and_then(|text| read(&text).ok()).ok_or(failure)
    };
    read(&source.text).or_else(read_mended).map_err(|(place, cause)| problems.error(&place, cause)).unwrap_or_default()
}

impl Node {
    pub fn is_mapping(&self) -> bool {
        matches!(self.content, Content::Mapping(_))
    }

    /// With every scalar as a string.
    pub fn to_json(&self) -> Json {
        match &self.content {
            Content::Null => Json::Null,
            Content::Scalar(text) => (**text).into(),
            Content::Sequence(items) => items.iter().map(Node::to_json).collect(),
            Content::Mapping(nodes) => {
                let entry =
                    |[key, value]: &[Node; 2]| (key.to_json().as_str().unwrap_or_default().to_owned(), value.to_json());
                nodes.as_chunks().0.iter().map(entry).collect()
            }
        }
    }

    /// Whether it is null or the empty string.
    pub fn is_blank(&self) -> bool {
        matches!(&self.content, Content::Null) || matches!(&self.content, Content::Scalar(text) if text.is_empty())
    }

    /// The items of a sequence. Any other node stands for a sequence of itself, and null for an empty one.
    pub fn items(&self) -> &[Node] {
        match &self.content {
            Content::Null => &[],
            Content::Sequence(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Converts a scalar, reporting a failure at its line.
    pub fn parse<T>(&self, convert: impl FnOnce(&str) -> Result<T, String>, problems: &mut Problems) -> Option<T> {
        let converted = convert(self.text(problems)?);
        problems.check(&self.place, converted)
    }

    /// The text of a scalar. Any other node is reported.
    pub fn text(&self, problems: &mut Problems) -> Option<&str> {
        let text = match &self.content {
            Content::Scalar(text) if !text.is_empty() => Ok(&**text),
            Content::Scalar(_) | Content::Null => Err("a value is missing".into()),
            _ => Err("expected a single value, not a list or a mapping".into()),
        };
        problems.check(&self.place, text)
    }

    /// Converts the items of a list that must not be empty, since that could mean all as well as none.
    pub fn each<T>(&self, mut convert: impl FnMut(&str) -> Result<T, String>, problems: &mut Problems) -> Vec<T> {
        if self.items().is_empty() {
            problems.error(&self.place, "a value is missing");
        }
        self.items().iter().filter_map(|item| item.parse(&mut convert, problems)).collect()
    }

    /// The entries of a mapping whose keys are the operator's to choose. Null stands for an empty one.
    pub fn entries(&self, problems: &mut Problems) -> Vec<(&str, &Node)> {
        match &self.content {
            Content::Mapping(nodes) => {
                nodes.as_chunks().0.iter().filter_map(|[key, value]| Some((key.text(problems)?, value))).collect()
            }
            Content::Null => Vec::new(),
            _ => problems.check(&self.place, Err("expected a mapping".into())).unwrap_or_default(),
        }
    }

    /// The entries of a mapping, reporting each key that is repeated or not among `known`.
    pub fn fields(&self, known: &[&str], problems: &mut Problems) -> Option<Fields<'_>> {
        self.judged_fields(known, &|_| Severity::Error, problems)
    }

    /// Like [`fields`](Self::fields), but a key that is passed over is only a warning, unless it resembles one of
    /// the `vital` ones.
    pub fn tolerant_fields(&self, known: &[&str], vital: &[&str], problems: &mut Problems) -> Option<Fields<'_>> {
        let severity = |key: &str| if resembles(key, vital) { Severity::Error } else { Severity::Warning };
        self.judged_fields(known, &severity, problems)
    }

    fn judged_fields(
        &self,
        known: &[&str],
        severity: &dyn Fn(&str) -> Severity,
        problems: &mut Problems,
    ) -> Option<Fields<'_>> {
        let Content::Mapping(nodes) = &self.content else {
            problems.error(&self.place, format!("expected a mapping with keys among {}", known.join(", ")));
            return None;
        };
        let mut fields = Fields { place: &self.place, entries: Vec::new() };
        let mut merged = Vec::new();
        for [key, value] in nodes.as_chunks().0 {
            match &key.content {
                Content::Scalar(name) if &**name == "<<" => merged.extend(value.items()),
                Content::Scalar(name) if !known.contains(&&**name) => {
                    problems.add(severity(name), &key.place, unknown("key", name, known))
                }
                Content::Scalar(name) if fields.get(name).is_some() => {
                    let is_same = fields.get(name).is_some_and(|first| first.to_json() == value.to_json());
                    let severity = if is_same { Severity::Warning } else { severity(name) };
                    problems.add(severity, &key.place, format!("the key {} appears twice", quoted(name)));
                }
                Content::Scalar(name) => fields.entries.push((name, value)),
                _ => problems.error(&key.place, "a key must be a word"),
            }
        }
        // Lookups take the first entry, so a mapping's own keys win over merged ones.
        fields.entries.extend(
            merged
                .into_iter()
                .filter_map(|node| node.judged_fields(known, severity, problems))
                .flat_map(|more| more.entries),
        );
        Some(fields)
    }
}

impl<'a> Fields<'a> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, node)| *node)
    }

    pub fn required(&self, key: &str, problems: &mut Problems) -> Option<&'a Node> {
        problems.check(self.place, self.get(key).ok_or_else(|| format!("the key \"{key}\" is missing")))
    }

    /// Like [`parse`](Self::parse), for a key that can be done without: a bad value is only a warning.
    pub fn parse_or_warn<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&str) -> Result<T, String>,
        problems: &mut Problems,
    ) -> Option<T> {
        let node = self.get(key).filter(|node| !node.is_blank())?;
        let converted = convert(problems.leniently(true, |problems| node.text(problems))?);
        problems.ignore(&node.place, converted)
    }

    /// Converts the scalar under an optional key.
    pub fn parse<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&str) -> Result<T, String>,
        problems: &mut Problems,
    ) -> Option<T> {
        self.get(key)?.parse(convert, problems)
    }
}

type Failure = (Place, String);

struct Reader<'a> {
    source: &'a Source,
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Anchored>,
    nodes: usize,
}

/// A node that aliases can name, with its size and depth when written out.
#[derive(Clone)]
struct Anchored {
    node: Node,
    nodes: usize,
    height: usize,
}

impl Reader<'_> {
    fn documents(&mut self) -> Result<Vec<Node>, Failure> {
        let mut roots = Vec::new();
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => return Ok(roots),
                (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd | Event::Nothing, _) => {}
                (event, place) => match self.node(event, place, 0)?.0 {
                    Node { content: Content::Null, .. } => {}
                    node => roots.push(node),
                },
            }
        }
    }

    fn next(&mut self) -> Result<(Event, Place), Failure> {
        match self.parser.next_token() {
            Ok((event, marker)) => Ok((event, self.source.place(marker.line()))),
            Err(error) => Err((self.source.place(error.marker().line()), format!("bad YAML: {}", error.info()))),
        }
    }

    /// The node that `event` starts, and how many levels it has.
    fn node(&mut self, event: Event, mut place: Place, depth: usize) -> Result<(Node, usize), Failure> {
        let nodes_before = self.nodes;
        self.count(1, depth, &place)?;
        let (content, anchor, height) = match event {
            Event::Scalar(text, TScalarStyle::Plain, anchor, _) if matches!(&*text, "" | "~" | "null") => {
                (Content::Null, anchor, 1)
            }
            Event::Scalar(text, _, anchor, _) => {
                self.count(text.len() / 64, depth, &place)?;
                (Content::Scalar(text.into()), anchor, 1)
            }
            Event::SequenceStart(anchor, _) => {
                let (items, height) = self.children(depth)?;
                (Content::Sequence(items), anchor, height)
            }
            Event::MappingStart(anchor, _) => {
                let (entries, height) = self.children(depth)?;
                place = entries.first().map_or(place, |key| key.place.clone());
                (Content::Mapping(entries), anchor, height)
            }
            Event::Alias(anchor) => {
                let Some(Anchored { node, nodes, height }) = self.anchors.get(&anchor).cloned() else {
                    return Err((place, "this alias refers to a node that contains it".into()));
                };
                self.count(nodes, depth + height, &place)?;
                return Ok((node, height));
            }
            _ => return Err((place, "bad YAML: a value is missing".into())),
        };
        let node = Node { place, content };
        if anchor != 0 {
            self.anchors.insert(anchor, Anchored { node: node.clone(), nodes: self.nodes - nodes_before, height });
        }
        Ok((node, height))
    }

    fn children(&mut self, depth: usize) -> Result<(Rc<[Node]>, usize), Failure> {
        let (mut children, mut tallest) = (Vec::<Node>::new(), 0);
        loop {
            let (event, place) = self.next()?;
            if matches!(event, Event::SequenceEnd | Event::MappingEnd) {
                return Ok((children.into(), tallest + 1));
            }
            let (mut child, height) = self.node(event, place, depth + 1)?;
            // The parser places a missing value at whatever follows it, which may be lines away.
            if let (Content::Null, Some(key)) = (&child.content, children.last()) {
                child.place = key.place.clone();
            }
            tallest = tallest.max(height);
            children.push(child);
        }
    }

    fn count(&mut self, nodes: usize, depth: usize, place: &Place) -> Result<(), Failure> {
        self.nodes += nodes;
        if depth > DEEPEST {
            return Err((place.clone(), format!("the YAML is nested more than {DEEPEST} levels deep")));
        } else if self.nodes > MOST_NODES {
            return Err((place.clone(), format!("the YAML expands to more than {MOST_NODES} values")));
        }
        Ok(())
    }
}
