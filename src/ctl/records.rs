//! `ctl metric`, and looking up records, which goes the same way.

use clap::Subcommand;
use serde_json::{Value as Json, json};

use super::{Outcome, Session, items, text};

#[derive(Subcommand)]
pub enum MetricCommand {
    /// Show metrics by name
    #[command(after_help = "Example:\n  ringroad ctl metric get proxy.process.http.completed_requests")]
    Get {
        #[arg(required = true, value_name = "METRIC")]
        names: Vec<String>,
    },
    /// Show the metrics whose names match
    #[command(after_help = "Example:\n  ringroad ctl metric match 'cache_(hit|miss)'")]
    Match {
        #[arg(required = true, value_name = "REGEX")]
        patterns: Vec<String>,
    },
    /// Show all that is known about metrics
    #[command(after_help = "Example:\n  ringroad ctl metric describe proxy.process.cache.bytes_used")]
    Describe {
        #[arg(required = true, value_name = "METRIC")]
        names: Vec<String>,
    },
    /// Set counters to zero
    #[command(after_help = "Example:\n  ringroad ctl metric zero proxy.process.http.completed_requests")]
    Zero {
        #[arg(required = true, value_name = "METRIC")]
        names: Vec<String>,
    },
    /// Set all counters to zero
    #[command(after_help = "Example:\n  ringroad ctl metric clear")]
    Clear,
}

#[derive(Clone, Copy)]
pub enum Table {
    Records,
    Metrics,
}

#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    Named(&'a [String]),
    Matching(&'a [String]),
}

pub fn run(session: &Session, command: MetricCommand) -> Outcome {
    let show =
        |record: &Json| session.show(format!("{} {}", text(&record["record_name"]), text(&record["current_value"])));
    match command {
        MetricCommand::Get { names } => each(session, Table::Metrics, Wanted::Named(&names), show),
        MetricCommand::Match { patterns } => each(session, Table::Metrics, Wanted::Matching(&patterns), show),
        MetricCommand::Describe { names } => {
            each(session, Table::Metrics, Wanted::Named(&names), |record| describe(session, record))
        }
        MetricCommand::Zero { names } => {
            let asked: Json = names.iter().map(|name| json!({"record_name": name})).collect();
            errors_in(&session.call("admin_clear_metrics_records", asked)?)
        }
        MetricCommand::Clear => session.call("admin_clear_all_metrics_records", json!({})).map(drop),
    }
}

/// Shows what is found, and then fails for what is not.
pub fn each(session: &Session, table: Table, wanted: Wanted<'_>, show: impl FnMut(&Json)) -> Outcome {
    let types = if let Table::Records = table { json!([1, 16]) } else { json!([2, 4, 32]) };
    let (key, values) = match wanted {
        Wanted::Named(names) => ("record_name", names),
        Wanted::Matching(patterns) => ("record_name_regex", patterns),
    };
    let found =
        session.call("admin_lookup_records", values.iter().map(|it| json!({key: it, "rec_types": types})).collect())?;
    items(&found["recordList"]).iter().map(|entry| &entry["record"]).for_each(show);
    errors_in(&found)
}

fn errors_in(result: &Json) -> Outcome {
    let describe = |error: &Json| {
        let name = text(&error["record_name"]);
        match text(&error["code"]) {
            "2007" => format!("failed to fetch {name}: records are read with `config`, and metrics with `metric`"),
            "2008" => format!("failed to fetch {name}: it is not a regular expression"),
            _ => format!("failed to fetch {name}: there is none of that name"),
        }
    };
    let causes: Vec<_> = items(&result["errorList"]).iter().map(describe).collect();
    if causes.is_empty() { Ok(()) } else { Err(causes.join("\n").into()) }
}

pub fn describe(session: &Session, record: &Json) {
    let (meta, row) = (&record["config_meta"], |label: &str, value: &str| session.show(format!("{label:16}: {value}")));
    row("Name", text(&record["record_name"]));
    row("Current Value", text(&record["current_value"]));
    row("Default Value", text(&record["default_value"]));
    let class = match text(&record["record_class"]) {
        "1" => "standard config",
        "16" => "local config",
        "2" => "process metric",
        "4" => "node metric",
        _ => "plugin metric",
    };
    row("Record Type", class);
    row("Data Type", text(&record["data_type"]));
    if !meta.is_null() {
        row("Access Control", "default");
        row(
            "Update Type",
            if meta["update_type"] == "1" { "dynamic, no restart" } else { "static, restart traffic_server" },
        );
        row("Update Status", text(&meta["update_status"]));
        let source = match text(&meta["source"]) {
            "1" => "built in default",
            "4" => "environment",
            _ => "administratively set",
        };
        row("Source", source);
        row("Overridable", if record["overridable"] == "true" { "yes" } else { "no" });
        row("Syntax Check", Some(text(&meta["check_expr"])).filter(|it| !it.is_empty()).unwrap_or("none"));
    }
    row("Version", text(&record["version"]));
    row("Order", text(&record["order"]));
    row("Raw Stat Block", text(&record["raw_stat_block"]));
    row("Description", text(&record["help"]));
}
