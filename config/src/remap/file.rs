//! Reads `remap.config`.

use super::builder::{Builder, Draft};
use super::filter::{self, Filter};
use super::rule::RuleType;
use super::words;
use crate::address::Range;
use crate::method;
use crate::plugins::PluginLine;
use crate::problem::{Place, quoted, resembles, suggestion, unknown};
use crate::text::Source;

const DIRECTIVES: [&str; 5] = [".include", ".definefilter", ".activatefilter", ".deactivatefilter", ".deletefilter"];
const OTHER_OPTIONS: [&str; 5] = ["strategy", "plugin", "pparam", "volume", "mapid"];
/// How many `@` in one word are looked at.
const MOST_SIGNS: usize = 64;

#[derive(Default)]
struct Options<'a> {
    filter: Option<Filter>,
    strategy: Option<&'a str>,
    volumes: Vec<&'a str>,
    plugins: Vec<PluginLine>,
    checks_referer: bool,
}

pub(super) fn read(source: &Source, builder: &mut Builder) {
    source.check_quotes(builder.problems);
    let mut lines = (1..).zip(source.text.lines().map(str::trim));
    let mut joined = String::new();
    let mut continues_comment = false;
    while let Some((number, mut line)) = lines.next().filter(|_| !builder.problems.is_full()) {
        // One `#` is enough to switch off a rule that runs over several lines.
        let first = line.split_whitespace().next().unwrap_or("#");
        let stands_alone = first.starts_with('.') || RuleType::parse(first).is_ok();
        if first.starts_with('#') || continues_comment && !stands_alone {
            continues_comment = line.ends_with('\\');
            continue;
        } else if std::mem::take(&mut continues_comment) {
            let cause = "this line applies, though Traffic Server takes it for part of the comment that ends in \\";
            builder.problems.warn(&source.place(number), cause);
        }
        joined.clear();
        let place = source.place(number);
        // A comment that continues a rule is part of it, so that an option in it is noticed.
        while let Some(start) = line.strip_suffix('\\') {
            joined.extend([start, " "]);
            line = lines.next().map_or("", |(_, next)| next);
        }
        joined.push_str(line);
        let outcome = read_line(&joined, &place, builder);
        builder.problems.check(&place, outcome);
    }
}

fn read_line(line: &str, place: &Place, builder: &mut Builder) -> Result<(), String> {
    let (mut all, comment) = words::split(line);
    for option in comment.into_iter().filter(|word| is_option(word)) {
        let cause = format!("{} is behind a #, where Traffic Server obeys it all the same", quoted(option));
        if filter::KEYS.iter().any(|key| option[1..].to_ascii_lowercase().starts_with(key)) {
            return Err(cause + "; move it before the #, or delete it");
        }
        builder.problems.warn(place, cause + ", and so does ringroad");
        all.push(option);
    }
    all.iter().skip(2).try_for_each(|word| check_spacing(word))?;
    let words: Vec<_> = all.iter().copied().filter(|word| !word.starts_with('@')).collect();
    let Some(&first) = words.first().or(all.first()) else { return Ok(()) };
    let rest = words.get(1..).unwrap_or_default();
    let options = read_options(&all, place, builder)?;
    if first.starts_with('.') {
        return read_directive(first, rest, options, place, builder);
    }
    let Options { filter, strategy, volumes, plugins, checks_referer } = options;
    let is_referer_map = checks_referer && first.to_ascii_lowercase().ends_with("map");
    let rule_type = RuleType::parse(&if is_referer_map { format!("{first}_with_referer") } else { first.into() })?;
    let [from, to, referers @ ..] = rest else { return Err(format!("expected {first} FROM-URL TO-URL")) };
    for word in referers {
        // A bare word may be a pattern for Referer.
        if word.contains('=') || !rule_type.checks_referer {
            check_for_missing_sign(word)?;
        }
        let policy = builder.context.records.url_remap_acl_behavior_policy;
        let is_missed = |filter: &Filter| is_filter_value(word, builder) && !filter.only_closes_without(word, policy);
        let is_value = filter.as_ref().is_some_and(is_missed) || !plugins.is_empty() && is_file(word, builder);
        if !rule_type.checks_referer && (is_value || RuleType::parse(word).is_ok()) {
            return Err(format!(
                "{} would be ignored; each value needs an option of its own, and each rule a line",
                quoted(word)
            ));
        }
    }
    if let Some(tag) = referers.first().filter(|_| !rule_type.checks_referer) {
        builder.problems.warn(place, format!("{} and what follows it are ignored: a rule has two URLs", quoted(tag)));
    }
    builder.add(Draft { rule_type, from, to, referers, filter, strategy, volumes, plugins }, place)
}

/// Whether it is a known option, with its `@`.
fn is_option(word: &str) -> bool {
    let Some(option) = word.strip_prefix('@') else { return false };
    let (key, has_value) = option.split_once('=').map_or((option, false), |(key, _)| (key, true));
    keys().any(|known| known.eq_ignore_ascii_case(key)) && (has_value || key.eq_ignore_ascii_case("internal"))
}

fn keys() -> impl Iterator<Item = &'static str> {
    filter::KEYS.into_iter().chain(OTHER_OPTIONS)
}

/// An option that is joined to the word before it would be read as part of a path or a value.
fn check_spacing(word: &str) -> Result<(), String> {
    match word.match_indices('@').map(|(at, _)| at).take(MOST_SIGNS).find(|at| *at > 0 && is_option(&word[*at..])) {
        Some(at) => Err(format!("a space is missing before {}", quoted(&word[at..]))),
        None => Ok(()),
    }
}

/// Refuses a word that is an option but for its `@`, or that has another sign in its place.
fn check_for_missing_sign(word: &str) -> Result<(), String> {
    let option = word.trim_start_matches(|it: char| !it.is_ascii_alphanumeric());
    let is_like_option = match option.split_once('=') {
        Some((key, _)) => !suggestion(key, keys()).is_empty(),
        None => word.eq_ignore_ascii_case("internal") || word.eq_ignore_ascii_case("deny"),
    };
    if is_like_option {
        return Err(format!("{} would be ignored; an option begins with @", quoted(word)));
    }
    Ok(())
}

fn is_filter_value(word: &str, builder: &Builder) -> bool {
    let value = word.trim_matches(['~', ',']);
    Range::parse(value).is_ok() || method::is_usual(value) || builder.context.categories.get(value).is_ok()
}

fn is_file(word: &str, builder: &Builder) -> bool {
    word.ends_with(".so") || builder.context.folder.join(word).is_file()
}

fn read_directive(
    word: &str,
    names: &[&str],
    options: Options,
    place: &Place,
    builder: &mut Builder,
) -> Result<(), String> {
    let directive = match word.to_ascii_lowercase().as_str() {
        ".include" => ".include",
        ".definefilter" | ".deffilter" | ".defflt" => ".definefilter",
        ".activatefilter" | ".activefilter" | ".usefilter" | ".useflt" => ".activatefilter",
        ".deactivatefilter" | ".deactivefilter" | ".unactivefilter" | ".unusefilter" | ".unuseflt" | ".deuseflt" => {
            ".deactivatefilter"
        }
        ".deletefilter" | ".delfilter" | ".delflt" => ".deletefilter",
        _ => return Err(unknown("directive", word, &DIRECTIVES)),
    };
    // A filter that stays on lets nobody in.
    let is_ending = matches!(directive, ".deactivatefilter" | ".deletefilter");
    let (names, excess) = names.split_at(if is_ending { names.len().min(1) } else { names.len() });
    if let Some(word) = excess.first() {
        builder
            .problems
            .warn(place, format!("{} and what follows it are ignored: {directive} takes one name", quoted(word)));
    }
    match (directive, names, options.filter) {
        _ if options.strategy.is_some() => Err("@strategy belongs on a rule".into()),
        _ if !options.plugins.is_empty() => Err("@plugin belongs on a rule".into()),
        (".include", [_, ..], None) => names.iter().try_for_each(|name| builder.include(name, read)),
        (".include", ..) => Err("expected .include and the names of files".into()),
        (".definefilter", [name], Some(filter)) => builder.define(name, filter, place),
        (".definefilter", ..) => Err("expected .definefilter NAME and options such as @action=deny".into()),
        (".activatefilter", [name], None) => builder.activate(name, place),
        (".deactivatefilter", [name], None) => builder.deactivate(name),
        (".deletefilter", [name], None) => {
            builder.delete(name, place);
            Ok(())
        }
        _ => Err(format!("expected {directive} and the name of one filter")),
    }
}

fn read_options<'a>(words: &[&'a str], place: &Place, builder: &mut Builder) -> Result<Options<'a>, String> {
    let (mut options, mut stranger) = (Options::default(), None);
    for option in words.iter().filter_map(|word| word.strip_prefix('@')) {
        let (key, value) = option.split_once('=').unwrap_or((option, ""));
        match key.to_ascii_lowercase().as_str() {
            "strategy" => options.strategy = Some(value.trim_matches(['\'', '"'])),
            "plugin" if value.is_empty() => return Err("@plugin names no plugin".into()),
            "plugin" => options.plugins.push(PluginLine::new(value, place)),
            "map_with_referer" => options.checks_referer = true,
            "pparam" if value.is_empty() => builder.problems.warn(place, "an empty @pparam is ignored"),
            "pparam" => match options.plugins.last_mut() {
                Some(plugin) => plugin.arguments.push(value.into()),
                None => builder.problems.warn(place, "@pparam follows no @plugin; it is ignored"),
            },
            "volume" => options.volumes = value.split(',').collect(),
            "mapid" => builder.problems.warn(place, "@mapid has no effect, as in Traffic Server"),
            key if filter::KEYS.contains(&key) => {
                options.filter.get_or_insert_default().set(key, value, builder.context)?;
            }
            _ => {
                let known: Vec<_> = keys().collect();
                let cause = unknown("option", key, &known);
                let is_for_guard = options.plugins.last().is_none_or(PluginLine::may_guard);
                let harmless = ["volume", "mapid", if is_for_guard { "" } else { "pparam" }];
                if resembles(key, &known.into_iter().filter(|it| !harmless.contains(it)).collect::<Vec<_>>()) {
                    return Err(cause);
                }
                builder.problems.ignore::<()>(place, Err(cause.clone()));
                stranger = stranger.or(Some(cause).filter(|_| !option.is_empty()));
            }
        }
    }
    // It may have been meant to narrow the filter. Traffic Server refuses it there too.
    if let Some(cause) = stranger.filter(|_| options.filter.is_some()) {
        return Err(cause);
    }
    Ok(options)
}
