//! Reads `ip_allow.config`, the older form of the access rules.

use super::Access;
use super::file::{Rule, make_methods, make_table};
use crate::address::Range;
use crate::method;
use crate::problem::{Place, Problems, unknown};
use crate::text::{Source, pairs_as_written, parse_choice};

const KEYS: [&str; 4] = ["src_ip", "dest_ip", "action", "method"];

pub(super) fn read(source: &Source, problems: &mut Problems) -> Access {
    let (mut inbound, mut outbound) = (Vec::new(), Vec::new());
    for (place, line) in source.lines() {
        let rule = parse_rule(line, &place, problems);
        if let Some(rule) = problems.check(&place, rule) {
            let is_outbound = line.to_ascii_lowercase().starts_with("dest_ip");
            if is_outbound { &mut outbound } else { &mut inbound }.push(rule);
        }
    }
    Access { inbound: make_table(&inbound, problems), outbound: make_table(&outbound, problems) }
}

fn parse_rule(line: &str, place: &Place, problems: &mut Problems) -> Result<Rule, String> {
    let mut pairs = pairs_as_written(line)?.into_iter();
    let first = pairs.next().filter(|(key, _)| key == "src_ip" || key == "dest_ip");
    let range = Range::parse(first.ok_or("a rule begins with src_ip= or dest_ip=")?.1)?;
    let (mut allows, mut listed) = (None, None::<Vec<_>>);
    for (key, value) in pairs {
        match key.as_str() {
            "action" => allows = Some(parse_choice("action", value, &[("ip_allow", true), ("ip_deny", false)])?),
            "method" => listed
                .get_or_insert_default()
                .extend(value.split('|').map(method::parse).collect::<Result<Vec<_>, _>>()?),
            "src_ip" | "dest_ip" => return Err("a rule has one range of addresses".into()),
            _ => return Err(unknown("key", &key, &KEYS)),
        }
    }
    let methods =
        make_methods(allows.ok_or("a rule needs action=ip_allow or action=ip_deny")?, listed, place, problems);
    Ok(Rule { ranges: vec![range], has_categories: false, methods, place: place.clone() })
}
