//! Reads `ip_allow.yaml`, and the categories that its rules may refer to, which are in it or in `ip_categories.yaml`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Access, Methods, Table};
use crate::address::Range;
use crate::problem::{Problems, quoted, suggestion, unknown};
use crate::text::{Source, parse_method};
use crate::yaml::{self, Fields, Node};

/// Counted with each use of a category written out.
const MOST_RANGES: usize = 2_000_000;

/// Named sets of addresses.
#[derive(Debug, Default, Hash)]
pub(crate) struct Categories(BTreeMap<String, Arc<[Range]>>);

enum Direction {
    In,
    Out,
}

/// Adds the file's own categories to `categories`.
pub(super) fn read(source: &Source, categories: &mut Categories, problems: &mut Problems) -> Access {
    let errors_before = problems.errors();
    let root = yaml::parse(source, problems);
    let fields = root.as_ref().and_then(|root| root.fields(&["ip_allow", "ip_categories"], problems));
    categories.add(fields.as_ref().and_then(|fields| fields.get("ip_categories")), problems);
    let rules = fields.and_then(|fields| fields.required("ip_allow", problems));
    let (mut inbound, mut outbound, mut room) = (Vec::new(), Vec::new(), MOST_RANGES);
    for node in rules.map(Node::items).unwrap_or_default() {
        match read_rule(node, categories, &mut room, problems) {
            Some((Direction::In, ranges, methods)) => inbound.push((ranges, methods)),
            Some((Direction::Out, ranges, methods)) => outbound.push((ranges, methods)),
            None => {}
        }
    }
    if problems.errors() == errors_before && inbound.iter().all(|(_, methods)| methods.denies_all()) {
        problems.warn(&source.place(0), "no inbound rule allows anything, so every client is refused");
    }
    Access { inbound: Table::new(inbound), outbound: Table::new(outbound) }
}

impl Categories {
    pub fn read(source: &Source, problems: &mut Problems) -> Categories {
        let (root, mut categories) = (yaml::parse(source, problems), Categories::default());
        let fields = root.as_ref().and_then(|root| root.fields(&["ip_categories"], problems));
        categories.add(fields.and_then(|fields| fields.required("ip_categories", problems)), problems);
        categories
    }

    fn add(&mut self, list: Option<&Node>, problems: &mut Problems) {
        let mut categories: BTreeMap<_, _> =
            std::mem::take(&mut self.0).into_iter().map(|(name, ranges)| (name, ranges.to_vec())).collect();
        for node in list.map(Node::items).unwrap_or_default() {
            let Some(fields) = node.fields(&["name", "ip_addrs"], problems) else { continue };
            let name =
                fields.required("name", problems).and_then(|name| name.parse(|name| Ok(name.to_owned()), problems));
            let ranges = fields.required("ip_addrs", problems).map(|list| list.each(Range::parse, problems));
            if let Some((name, ranges)) = name.zip(ranges) {
                categories.entry(name).or_default().extend(ranges);
            }
        }
        self.0.extend(categories.into_iter().map(|(name, ranges)| (name, ranges.into())));
    }

    pub fn get(&self, name: &str) -> Result<&Arc<[Range]>, String> {
        let missing = || format!("no category is named {}{}", quoted(name), suggestion(name, self.0.keys()));
        self.0.get(name).ok_or_else(missing)
    }
}

fn read_rule(
    node: &Node,
    categories: &Categories,
    room: &mut usize,
    problems: &mut Problems,
) -> Option<(Direction, Vec<Range>, Methods)> {
    let fields = node.fields(&["apply", "ip_addrs", "ip_categories", "action", "methods"], problems)?;
    let direction = fields.required("apply", problems).and_then(|apply| apply.parse(parse_direction, problems));
    let methods = read_methods(&fields, problems);
    let category = |name: &str| {
        let ranges = categories.get(name)?;
        *room =
            room.checked_sub(ranges.len()).ok_or_else(|| format!("the rules hold more than {MOST_RANGES} ranges"))?;
        Ok(&**ranges)
    };
    let ranges = match (fields.get("ip_addrs"), fields.get("ip_categories")) {
        (Some(list), None) => list.each(Range::parse, problems),
        (None, Some(list)) => list.each(category, problems).into_iter().flatten().copied().collect(),
        _ => problems.check(&node.place, Err("a rule needs either ip_addrs or ip_categories".into()))?,
    };
    Some((direction?, ranges, methods?))
}

fn read_methods(fields: &Fields, problems: &mut Problems) -> Option<Methods> {
    let allows = fields.required("action", problems).and_then(|action| action.parse(parse_allows, problems));
    let listed = fields.get("methods").map(|list| list.each(parse_method, problems));
    Some(match listed.filter(|listed| !listed.iter().any(|method| method.eq_ignore_ascii_case("ALL"))) {
        Some(listed) => Methods { listed, only_listed: allows? },
        None => Methods { listed: Vec::new(), only_listed: !allows? },
    })
}

fn parse_direction(text: &str) -> Result<Direction, String> {
    match text.to_ascii_lowercase().as_str() {
        "in" => Ok(Direction::In),
        "out" => Ok(Direction::Out),
        _ => Err(unknown("direction", text, &["in", "out"])),
    }
}

fn parse_allows(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "allow" | "set_allow" => Ok(true),
        "deny" | "set_deny" => Ok(false),
        _ => Err(unknown("action", text, &["allow", "deny", "set_allow", "set_deny"])),
    }
}
