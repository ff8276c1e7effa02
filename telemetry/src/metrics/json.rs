//! The JSON of Traffic Server's `stats_over_http`: one object, `global`, whose values are all strings.

use std::collections::BTreeMap;

use super::reading::{Reading, Value};

impl Reading {
    pub fn json(&self) -> String {
        let quote = |text: String| serde_json::Value::String(text);
        let lines =
            self.values().into_iter().map(|(name, value)| format!("{}: {},\n", quote(name), quote(value.to_string())));
        format!(
            "{{ \"global\": {{\n{}\"server\": \"{}\"\n  }}\n}}\n",
            lines.collect::<String>(),
            env!("CARGO_PKG_VERSION")
        )
    }

    /// The values in such JSON, which may come from another process.
    pub fn values_in(json: &[u8]) -> Result<BTreeMap<String, Value>, String> {
        let mut document: BTreeMap<String, BTreeMap<String, String>> =
            serde_json::from_slice(json).map_err(|error| format!("these are not metrics in JSON: {error}"))?;
        let global = document.remove("global").ok_or("these are not metrics in JSON: \"global\" is missing")?;
        let value = |text: String| match (text.parse(), text.parse::<f64>()) {
            (Ok(number), _) => Value::Int(number),
            (_, Ok(number)) if number.is_finite() => Value::Float(number),
            _ => Value::Text(text),
        };
        Ok(global.into_iter().map(|(name, text)| (name, value(text))).collect())
    }
}
