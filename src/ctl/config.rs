//! `ctl config`.

use clap::{Args, Subcommand};
use serde_json::{Value as Json, json};

use super::records::{self, Table, Wanted};
use super::{Outcome, Session, items, reload, text};
use crate::diagnostics::say;

#[derive(Subcommand)]
pub enum Command {
    /// Show records by name
    #[command(after_help = "Example:\n  ringroad ctl config get proxy.config.http.cache.http")]
    Get {
        #[command(flatten)]
        form: Form,
        #[arg(required = true, value_name = "RECORD")]
        names: Vec<String>,
    },
    /// Show the records whose names match
    #[command(after_help = "Example:\n  ringroad ctl config match --records timeout")]
    Match {
        #[command(flatten)]
        form: Form,
        #[arg(required = true, value_name = "REGEX")]
        patterns: Vec<String>,
    },
    /// Show all that is known about records
    #[command(after_help = "Example:\n  ringroad ctl config describe proxy.config.http.cache.generation")]
    Describe {
        #[arg(required = true, value_name = "RECORD")]
        names: Vec<String>,
    },
    /// Show the records that differ from their defaults
    #[command(after_help = "Example:\n  ringroad ctl config diff --records")]
    Diff(Form),
    /// Show every record's default
    #[command(after_help = "Example:\n  ringroad ctl config defaults --records")]
    Defaults(Form),
    /// Give a record a value, until its file gives it another or the server is stopped
    #[command(after_help = "Example:\n  ringroad ctl config set proxy.config.http.insert_response_via_str 1")]
    Set {
        record: String,
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
    /// Apply the files that have changed, all or nothing
    #[command(after_help = "Example:\n  ringroad ctl config reload -t deploy-42 -m")]
    Reload(reload::Options),
    /// Go back to the configuration from before the last reload. No file is changed
    #[command(after_help = "Example:\n  ringroad ctl config rollback")]
    Rollback {
        /// Give up a reload that is under way
        #[arg(short = 'F', long)]
        force: bool,
    },
    /// Show how the last reload went, and whether another is needed
    #[command(after_help = "Example:\n  ringroad ctl config status -c all")]
    Status(reload::StatusOptions),
    /// List the files that the configuration was read from
    #[command(after_help = "Example:\n  ringroad ctl config registry")]
    Registry,
}

#[derive(Args)]
pub struct Form {
    /// Write lines as records.config has them
    #[arg(long)]
    records: bool,
}

impl Form {
    fn line(&self, record: &Json, which: &str) -> String {
        let (name, value) = (text(&record["record_name"]), text(&record[which]));
        let scope = if record["record_class"] == "16" { "LOCAL" } else { "CONFIG" };
        if self.records {
            format!("{scope} {name} {} {value}", text(&record["data_type"]))
        } else {
            format!("{name}: {value}")
        }
    }
}

pub fn run(session: &Session, command: Command) -> Outcome {
    let each = |wanted: Wanted<'_>, show: &dyn Fn(&Json)| records::each(session, Table::Records, wanted, show);
    let all = [".*".to_owned()];
    match command {
        Command::Get { form, names } => each(Wanted::Named(&names), &|it| session.show(form.line(it, "current_value"))),
        Command::Match { form, patterns } => {
            each(Wanted::Matching(&patterns), &|it| session.show(form.line(it, "current_value")))
        }
        Command::Describe { names } => each(Wanted::Named(&names), &|record| records::describe(session, record)),
        Command::Defaults(form) => each(Wanted::Matching(&all), &|it| session.show(form.line(it, "default_value"))),
        Command::Diff(form) => each(Wanted::Matching(&all), &|record| show_difference(session, &form, record)),
        Command::Set { record, value } => set(session, &record, &value),
        Command::Reload(options) => reload::reload(session, &options),
        Command::Rollback { force } => {
            let result = session.call("ringroad_config_rollback", json!({"force": force}))?;
            session.show(format!("✔ Rolled back to before {} [{}]", text(&result["undone"]), text(&result["token"])));
            session.show("Note: The files are as they were. Mend them before the next reload, restart or upgrade.");
            Ok(())
        }
        Command::Status(options) => reload::status(session, &options),
        Command::Registry => {
            let files = session.call("filemanager.get_files_registry", json!({}))?;
            items(&files["config_registry"]).iter().for_each(|file| session.show(text(&file["file_path"])));
            Ok(())
        }
    }
}

fn show_difference(session: &Session, form: &Form, record: &Json) {
    match (text(&record["current_value"]), text(&record["default_value"])) {
        (current, default) if current == default => {}
        (_, default) if form.records => {
            session.show(format!("{} # default: {default}", form.line(record, "current_value")))
        }
        (current, default) => {
            session.show(format!("{} has changed", text(&record["record_name"])));
            session.show(format!("\tCurrent Value: {current}"));
            session.show(format!("\tDefault Value: {default}"));
        }
    }
}

fn set(session: &Session, name: &str, value: &str) -> Outcome {
    let set = session.call("admin_config_set_records", json!([{"record_name": name, "record_value": value}]))?;
    if let Some(reason) = set[0]["no_effect"].as_str() {
        say(format_args!("warning: {name} has no effect: {reason}"));
    }
    // Scripts look for Traffic Server's words, although the value is in effect already.
    session.show(match text(&set[0]["update_type"]) {
        "1" => format!(
            "set {name}, please wait 10 seconds for traffic server to sync configuration, restart is not required"
        ),
        _ => format!("set {name}, restart required"),
    });
    Ok(())
}
