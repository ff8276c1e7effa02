//! Reads `ip_allow.yaml`, and the categories that its rules may refer to, which are in it or in `ip_categories.yaml`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Access, Methods, Table};
use crate::address::Range;
use crate::method;
use crate::problem::{Place, Problems, Severity, quoted, suggestion, unknown};
use crate::text::Source;
use crate::yaml::{self, Fields, Node};

/// Counted with each use of a category written out.
const MOST_RANGES: usize = 2_000_000;

const TOP_KEYS: [&str; 2] = ["ip_allow", "ip_categories"];
const RULE_KEYS: [&str; 5] = ["apply", "ip_addrs", "ip_categories", "action", "methods"];

/// Named sets of addresses.
#[derive(Debug, Default, Hash)]
pub(crate) struct Categories(BTreeMap<String, Arc<[Range]>>);

/// One item of `ip_allow`.
pub(super) struct Rule {
    pub ranges: Vec<Range>,
    pub has_categories: bool,
    pub methods: Methods,
    pub place: Place,
}

enum Direction {
    In,
    Out,
}

/// Adds the file's own categories to `categories`.
pub(super) fn read(source: &Source, categories: &mut Categories, problems: &mut Problems) -> Access {
    let errors_before = problems.errors();
    let root = yaml::parse(source, problems);
    let fields = root.as_ref().and_then(|root| root.tolerant_fields(&TOP_KEYS, &TOP_KEYS, problems));
    categories.add(fields.as_ref().and_then(|fields| fields.get("ip_categories")), problems);
    let rules = fields.and_then(|fields| fields.required("ip_allow", problems));
    let (mut inbound, mut outbound, mut room) = (Vec::new(), Vec::new(), MOST_RANGES);
    for node in rules.map(Node::items).unwrap_or_default().iter().filter(|node| !node.is_blank()) {
        match read_rule(node, categories, &mut room, problems) {
            Some((Direction::In, rule)) => inbound.push(rule),
            Some((Direction::Out, rule)) => outbound.push(rule),
            None => {}
        }
    }
    if problems.errors() == errors_before && inbound.iter().all(|rule| rule.methods.denies_all()) {
        problems.warn(&source.place(0), "no inbound rule allows anything, so every client is refused");
    }
    Access { inbound: make_table(&inbound, problems), outbound: make_table(&outbound, problems) }
}

/// Reports each restriction that an earlier rule lifts.
pub(super) fn make_table(rules: &[Rule], problems: &mut Problems) -> Table<Methods> {
    let (table, hidden) = Table::with_hidden(rules.iter().map(|it| (it.ranges.clone(), it.methods.clone())).collect());
    for ranges in hidden.chunk_by(|a, b| a.rule == b.rule) {
        let rule = &rules[ranges[0].rule];
        // An earlier rule for some members of a category is an exception to it.
        if rule.has_categories && ranges.len() < rule.ranges.len() {
            continue;
        }
        let mut rivals = ranges.iter().flat_map(|hidden| hidden.by.map(|by| (&rules[by], hidden.range)));
        if let Some((earlier, range)) = rivals.find(|(earlier, range)| rule.is_lifted_by(earlier, range)) {
            let cause = format!(
                "this rule never applies to {}: {} comes first and allows more; only the first rule for an address counts",
                range.first, earlier.place
            );
            problems.error(&rule.place, cause);
        }
    }
    table
}

impl Rule {
    /// Whether `earlier`, by deciding for `range`, allows what this rule was written to refuse.
    fn is_lifted_by(&self, earlier: &Rule, range: &Range) -> bool {
        let (own, other) = (&self.methods, &earlier.methods);
        match (own.only_listed, own.listed.is_empty()) {
            (false, _) => own.listed.iter().any(|method| other.allows(method.as_bytes())),
            // "Refuse all the rest" after a list of allowed methods only repeats what that list says.
            (true, true) => {
                !other.denies_all()
                    && !(other.only_listed
                        && (range.is_whole_family() || earlier.ranges.first() == self.ranges.first()))
            }
            (true, false) => !other.only_listed && other.listed.is_empty(),
        }
    }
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
) -> Option<(Direction, Rule)> {
    // `method: ALL` is passed over, and a rule without methods is about all of them.
    let names_all = node.to_json()["method"].as_str().is_some_and(|name| name.eq_ignore_ascii_case("ALL"));
    let vital: Vec<_> = RULE_KEYS.into_iter().filter(|key| *key != "methods" || !names_all).collect();
    let fields = node.tolerant_fields(&RULE_KEYS, &vital, problems)?;
    let direction = fields.required("apply", problems).and_then(|apply| apply.parse(parse_direction, problems));
    let methods = read_methods(&fields, problems);
    let category = |name: &str| {
        let ranges = categories.get(name)?;
        *room =
            room.checked_sub(ranges.len()).ok_or_else(|| format!("the rules hold more than {MOST_RANGES} ranges"))?;
        Ok(&**ranges)
    };
    let ranges = match (fields.get("ip_addrs"), fields.get("ip_categories")) {
        (Some(list), None) if list.items().is_empty() => {
            problems.warn(&list.place, "this rule has no addresses, so it has no effect");
            Vec::new()
        }
        (Some(list), None) => {
            let allows_all = methods.as_ref().is_some_and(|it| !it.only_listed && it.listed.is_empty());
            let ranges = list.items().iter().filter_map(|item| read_range(item, allows_all, problems));
            ranges.collect()
        }
        (None, Some(list)) => list.each(category, problems).into_iter().flatten().copied().collect(),
        _ => problems.check(&node.place, Err("a rule needs either ip_addrs or ip_categories".into()))?,
    };
    let has_categories = fields.get("ip_categories").is_some();
    Some((direction?, Rule { ranges, has_categories, methods: methods?, place: node.place.clone() }))
}

/// An address that is left out of a rule which allows everything gains nothing by that.
fn read_range(item: &Node, allows_all: bool, problems: &mut Problems) -> Option<Range> {
    let text = problems.leniently(allows_all, |problems| item.text(problems))?;
    // Traffic Server takes such a network for all addresses, and clients may depend on that.
    match Range::parse(text) {
        range if allows_all && !text.ends_with("/0") => problems.ignore(&item.place, range),
        range => problems.check(&item.place, range),
    }
}

fn read_methods(fields: &Fields, problems: &mut Problems) -> Option<Methods> {
    let allows = fields.required("action", problems).and_then(|action| action.parse(parse_allows, problems));
    let read =
        |list: &Node| problems.leniently(allows == Some(true), |problems| list.each(|it| Ok(it.into()), problems));
    let listed = fields.get("methods").map(read);
    let place = &fields.get("methods").or(fields.get("action"))?.place;
    Some(make_methods(allows?, listed, place, problems))
}

/// What a rule leaves allowed. Without a list, it is about all methods.
pub(super) fn make_methods(
    allows: bool,
    listed: Option<Vec<Box<str>>>,
    place: &Place,
    problems: &mut Problems,
) -> Methods {
    let named = listed.iter().flatten().filter(|name| !name.eq_ignore_ascii_case("ALL"));
    for cause in named.filter_map(|name| method::check_spelling(name).err()) {
        problems.add(if allows { Severity::Warning } else { Severity::Error }, place, cause);
    }
    match listed.filter(|listed| !listed.iter().any(|method| method.eq_ignore_ascii_case("ALL"))) {
        Some(listed) => Methods { listed, only_listed: allows },
        None => Methods { listed: Vec::new(), only_listed: !allows },
    }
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
