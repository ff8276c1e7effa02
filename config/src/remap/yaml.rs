//! Reads `remap.yaml`.

use super::builder::{Builder, Draft};
use super::filter::{self, Filter};
use super::rule::RuleType;
use crate::plugins::PluginLine;
use crate::problem::Problems;
use crate::text::Source;
use crate::yaml::{self, Fields, Node};

const RULE_KEYS: [&str; 8] = ["type", "from", "to", "acl_filter", "plugins", "strategy", "volume", "redirect"];
const DIRECTIVES: [&str; 5] = ["include", "define_filter", "activate_filter", "deactivate_filter", "delete_filter"];
const INVERTED_KEYS: [&str; 3] = ["src_ip_invert", "src_ip_category_invert", "in_ip_invert"];

pub(super) fn read(source: &Source, builder: &mut Builder) {
    source.check_quotes(builder.problems);
    let Some(root) = yaml::parse(source, builder.problems) else { return };
    let Some(fields) = root.fields(&["acl_filters", "remap"], builder.problems) else { return };
    if let Some(filters) = fields.get("acl_filters") {
        define_filters(filters, builder);
    }
    let keys = [&RULE_KEYS[..], &DIRECTIVES].concat();
    for node in fields.get("remap").map(Node::items).unwrap_or_default() {
        if builder.problems.is_full() {
            break;
        }
        let Some(fields) = node.fields(&keys, builder.problems) else { continue };
        match DIRECTIVES.iter().find_map(|directive| Some((*directive, fields.get(directive)?))) {
            Some((directive, _)) if fields.len() > 1 => {
                builder.problems.error(&node.place, format!("{directive} must be an item of its own"));
            }
            Some((directive, value)) => read_directive(directive, value, builder),
            None => drop(read_rule(node, &fields, builder)),
        }
    }
}

fn read_directive(directive: &str, value: &Node, builder: &mut Builder) {
    if directive == "define_filter" {
        return define_filters(value, builder);
    }
    let Some(name) = value.text(builder.problems) else { return };
    let outcome = match directive {
        "include" => builder.include(name, read),
        "activate_filter" => builder.activate(name, &value.place),
        "deactivate_filter" => builder.deactivate(name),
        _ => return builder.delete(name, &value.place),
    };
    builder.problems.check(&value.place, outcome);
}

fn define_filters(filters: &Node, builder: &mut Builder) {
    for (name, node) in filters.entries(builder.problems) {
        let filter = read_filter(node, builder);
        let outcome = builder.define(name, filter, &node.place);
        builder.problems.check(&node.place, outcome);
    }
}

fn read_filter(node: &Node, builder: &mut Builder) -> Filter {
    let (mut filter, keys) = (Filter::default(), [&filter::KEYS[..], &INVERTED_KEYS].concat());
    let Some(fields) = node.fields(&keys, builder.problems) else { return filter };
    for (key, list) in keys.iter().filter_map(|key| Some((*key, fields.get(key)?))) {
        let (key, tilde) = key.strip_suffix("_invert").map_or((key, ""), |key| (key, "~"));
        list.each(|value| filter.set(key, &format!("{tilde}{value}"), builder.context), builder.problems);
    }
    filter
}

fn read_rule(node: &Node, fields: &Fields, builder: &mut Builder) -> Option<()> {
    let filter = fields.get("acl_filter").map(|filter| read_filter(filter, builder));
    let problems = &mut *builder.problems;
    let plugin =
        |node: &Node| PluginLine::from_yaml(node, &node.fields(&["name", "params"], problems)?, "name", problems);
    let plugins = fields.get("plugins").map(Node::items).unwrap_or_default().iter().filter_map(plugin).collect();
    let rule_type = fields.required("type", problems)?.parse(RuleType::parse, problems)?;
    let [from, to] = ["from", "to"].map(|key| read_url(fields.required(key, problems)?, problems));
    let strategy = fields.get("strategy").and_then(|name| name.text(problems));
    let lists = fields.get("volume").map(Node::items).unwrap_or_default().iter().filter_map(|it| it.text(problems));
    let volumes = lists.flat_map(|list| list.split(',')).collect();
    let mut referers = Vec::new();
    if let Some(redirect) = fields.get("redirect") {
        if !rule_type.checks_referer {
            problems.error(&redirect.place, "only a map_with_referer rule takes redirect");
        }
        let redirect = redirect.fields(&["url", "regex"], problems)?;
        let patterns = redirect.get("regex").map(Node::items).unwrap_or_default();
        let words = std::iter::once(redirect.required("url", problems)?).chain(patterns);
        referers.extend(words.filter_map(|word| word.text(problems)));
    }
    let draft = Draft { rule_type, from: &from?, to: &to?, referers: &referers, filter, strategy, volumes, plugins };
    let outcome = builder.add(draft, &node.place);
    builder.problems.check(&node.place, outcome)
}

/// A URL given whole or in parts.
fn read_url(node: &Node, problems: &mut Problems) -> Option<String> {
    let keys = ["url", "scheme", "host", "port", "path"];
    let fields = node.fields(&keys, problems)?;
    let [url, scheme, host, port, path] = keys.map(|key| fields.get(key).and_then(|part| part.text(problems)));
    Some(match url {
        Some(url) if url.starts_with('/') || url.contains("://") => url.into(),
        Some(url) => format!("http://{url}"),
        None => {
            let (scheme, host) = (scheme.unwrap_or("http"), host.unwrap_or_default());
            let port = port.map(|port| format!(":{port}")).unwrap_or_default();
            format!("{scheme}://{host}{port}/{}", path.unwrap_or_default().trim_start_matches('/'))
        }
    })
}
