//! The metrics under the names that Traffic Server 10 gives them for Prometheus, which dashboards rely on.

use std::collections::BTreeMap;

use ringroad_plugins::Reading;

const METHODS: [&str; 10] = ["connect", "delete", "get", "head", "options", "post", "purge", "push", "put", "trace"];
/// A number after one of these becomes a label of that name.
const NUMBERED: [&str; 6] = ["host", "interface", "net", "port", "thread", "volume"];

/// One line for each series that is a number. `series` names it.
pub fn render(reading: &Reading, series: fn(&str) -> String) -> String {
    // A series may come only once, and ringroad's own metrics have their names already.
    let numbers =
        reading.values().into_iter().filter(|(name, it)| it.number().is_some() && !name.starts_with("ringroad"));
    let lines: BTreeMap<_, _> = numbers.map(|(name, value)| (series(&name), value)).collect();
    lines.iter().map(|(series, value)| format!("{series} {value}\n")).collect()
}

/// The name, in the characters that Prometheus allows.
pub fn flat(name: &str) -> String {
    let start = if name.starts_with(|it: char| it.is_ascii_digit()) { "_" } else { "" };
    start.to_owned() + &name.replace(|it: char| !it.is_ascii_alphanumeric() && it != ':', "_")
}

/// The name, with its words for statuses, methods and the like turned into labels.
pub fn labelled(name: &str) -> String {
    let words: Vec<_> = name.split(['.', '_', '[', ']']).filter(|word| !word.is_empty()).collect();
    let (mut family, mut labels, mut rest) = (Vec::<&str>::new(), BTreeMap::new(), &words[..]);
    while let [word, later @ ..] = rest {
        let (label, value, len) = match (*word, later.first().copied()) {
            ("extension", Some("method")) => ("method", "extension_method", 2),
            ("invalid", Some("client")) => ("method", "invalid_client", 2),
            (_, Some(index)) if NUMBERED.contains(word) && is_number(index) => (*word, index, 2),
            ("incoming" | "outgoing", _) => ("direction", *word, 1),
            ("hit" | "miss", _) | ("error" | "errors" | "success" | "failure", Some(_)) => ("result", *word, 1),
            _ if METHODS.contains(word) => ("method", *word, 1),
            _ if word.len() == 3 && !word.starts_with('x') && is_number(word) => ("status", *word, 1),
            _ if ["ms", "us", "s"].iter().any(|unit| word.strip_suffix(unit).is_some_and(is_number)) => {
                ("le", *word, 1)
            }
            _ => ("", *word, 1),
        };
        // A label that came twice would have the whole scrape refused.
        let is_label = !label.is_empty() && !labels.contains_key(label);
        if is_label {
            labels.insert(label, value);
        }
        family.extend(&rest[..if is_label { usize::from(NUMBERED.contains(word)) } else { len }]);
        rest = &rest[len..];
    }
    let labels: Vec<_> = labels.iter().map(|(label, value)| format!("{label}=\"{value}\"")).collect();
    let family = flat(&family.join("_"));
    if labels.is_empty() { family } else { format!("{family}{{{}}}", labels.join(",")) }
}

/// An `x` stands for any digit, as in `4xx`.
fn is_number(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit() || byte == b'x')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_of_a_name_become_labels() {
        for (name, series) in [
            ("proxy.process.http.4xx_responses", r#"proxy_process_http_responses{status="4xx"}"#),
            (
                "proxy.process.http.extension_method_requests",
                r#"proxy_process_http_requests{method="extension_method"}"#,
            ),
            ("proxy.process.cache.volume_1.bytes_used", r#"proxy_process_cache_volume_bytes_used{volume="1"}"#),
            ("proxy.process.cache.read.success", "proxy_process_cache_read_success"),
            ("plugin.hit.miss-rate.miss.10ms", r#"plugin_miss_rate_miss{le="10ms",result="hit"}"#),
        ] {
            assert_eq!(labelled(name), series);
        }
    }
}
