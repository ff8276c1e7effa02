//! Reads `remap.config`.

use super::builder::{Builder, Draft};
use super::filter::{self, Filter};
use super::rule::RuleType;
use crate::plugins::PluginLine;
use crate::problem::{Place, quoted, unknown};
use crate::text::Source;

const DIRECTIVES: [&str; 5] = [".include", ".definefilter", ".activatefilter", ".deactivatefilter", ".deletefilter"];
const OTHER_OPTIONS: [&str; 5] = ["strategy", "plugin", "pparam", "volume", "mapid"];

#[derive(Default)]
struct Options<'a> {
    filter: Option<Filter>,
    strategy: Option<&'a str>,
    volumes: Vec<&'a str>,
    plugins: Vec<PluginLine>,
}

pub(super) fn read(source: &Source, builder: &mut Builder) {
    let mut lines = source.lines().peekable();
    let mut joined = String::new();
    while let Some((place, mut line)) = lines.next().filter(|_| !builder.problems.is_full()) {
        joined.clear();
        let mut number = place.line;
        while let Some(start) = line.strip_suffix('\\') {
            joined.extend([start, " "]);
            number = number.saturating_add(1);
            line = lines.next_if(|(next, _)| next.line == number).map_or("", |(_, next)| next);
        }
        joined.push_str(line);
        let outcome = read_line(&joined, &place, builder);
        builder.problems.check(&place, outcome);
    }
}

fn read_line(line: &str, place: &Place, builder: &mut Builder) -> Result<(), String> {
    let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
    let words: Vec<_> = words.filter(|word| !word.starts_with('@')).collect();
    let Some(&first) = words.first().or(line.split_whitespace().next().as_ref()) else { return Ok(()) };
    let rest = words.get(1..).unwrap_or_default();
    let options = read_options(line, place, builder)?;
    if first.starts_with('.') {
        return read_directive(first, rest, options, builder);
    }
    let Options { filter, strategy, volumes, plugins } = options;
    let rule_type = RuleType::parse(first)?;
    let [from, to, referers @ ..] = rest else { return Err(format!("expected {first} FROM-URL TO-URL")) };
    if let Some(tag) = referers.first().filter(|_| !rule_type.checks_referer) {
        builder.problems.warn(place, format!("{} and what follows it are ignored: a rule has two URLs", quoted(tag)));
    }
    builder.add(Draft { rule_type, from, to, referers, filter, strategy, volumes, plugins }, place)
}

fn read_directive(word: &str, names: &[&str], options: Options, builder: &mut Builder) -> Result<(), String> {
    let directive = match word.to_ascii_lowercase().as_str() {
        ".include" => ".include",
        ".definefilter" | ".deffilter" | ".defflt" => ".definefilter",
        ".activatefilter" | ".activefilter" | ".usefilter" | ".useflt" => ".activatefilter",
        ".deactivatefilter" | ".deactivefilter" | ".unactivefilter" | ".unusefilter" | ".unuseflt" => {
            ".deactivatefilter"
        }
        ".deletefilter" | ".delfilter" | ".delflt" => ".deletefilter",
        _ => return Err(unknown("directive", word, &DIRECTIVES)),
    };
    match (directive, names, options.filter) {
        _ if options.strategy.is_some() => Err("@strategy belongs on a rule".into()),
        _ if !options.plugins.is_empty() => Err("@plugin belongs on a rule".into()),
        (".include", [_, ..], None) => names.iter().try_for_each(|name| builder.include(name, read)),
        (".include", ..) => Err("expected .include and the names of files".into()),
        (".definefilter", [name], Some(filter)) => builder.define(name, filter),
        (".definefilter", ..) => Err("expected .definefilter NAME and options such as @action=deny".into()),
        (".activatefilter", [name], None) => builder.activate(name),
        (".deactivatefilter", [name], None) => builder.deactivate(name),
        (".deletefilter", [name], None) => builder.delete(name),
        _ => Err(format!("expected {directive} and the name of one filter")),
    }
}

/// Traffic Server obeys an option even behind a `#`, so a restriction there must not be taken for a comment.
fn read_options<'a>(line: &'a str, place: &Place, builder: &mut Builder) -> Result<Options<'a>, String> {
    let mut options = Options::default();
    for option in line.split_whitespace().filter_map(|word| word.strip_prefix('@')) {
        let (key, value) = option.split_once('=').unwrap_or((option, ""));
        match key.to_ascii_lowercase().as_str() {
            "strategy" => options.strategy = Some(value.trim_matches(['\'', '"'])),
            "plugin" if value.is_empty() => return Err("@plugin names no plugin".into()),
            "plugin" => options.plugins.push(PluginLine::new(value, place)),
            "pparam" => match options.plugins.last_mut() {
                Some(plugin) => plugin.arguments.push(value.into()),
                None => builder.problems.warn(place, "@pparam follows no @plugin; it is ignored"),
            },
            "volume" => options.volumes = value.split(',').collect(),
            "mapid" => builder.problems.warn(place, "@mapid has no effect, as in Traffic Server"),
            key if filter::KEYS.contains(&key) => {
                options.filter.get_or_insert_default().set(key, value, builder.context)?;
            }
            _ => return Err(unknown("option", key, &[&filter::KEYS[..], &OTHER_OPTIONS].concat())),
        }
    }
    Ok(options)
}
