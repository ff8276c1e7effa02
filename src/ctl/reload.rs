//! `ctl config reload` and `ctl config status`.

use std::io::{self, IsTerminal, Read, Write};
use std::time::Duration;
use std::{fs, thread};

use clap::Args;
use serde_json::{Value as Json, json};

use super::report::{self, Logs};
use super::{Format, Outcome, Session, items, text};

const FIRST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(200);
const LARGEST_DATA_BYTES: u64 = 60 << 20;
const IN_PROGRESS: u32 = 1001;
const TOKEN_REUSED: u32 = 1002;

#[derive(Args)]
pub struct Options {
    /// A name for this reload. With -m or -s, that of one which is to be followed
    #[arg(short, long)]
    token: Option<String>,
    /// Follow it to its end, and fail if it does
    #[arg(short, long)]
    monitor: bool,
    /// Wait for its end, show its report, and fail if it does
    #[arg(short, long)]
    show_details: bool,
    /// With each task's messages
    #[arg(short = 'l', long)]
    include_logs: bool,
    /// YAML to use in place of files: @FILE, @- for standard input, or the text itself; may be repeated
    #[arg(short, long, value_name = "@FILE")]
    data: Vec<String>,
    /// Give up a reload that is under way
    #[arg(short = 'F', long)]
    force: bool,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args)]
pub struct StatusOptions {
    /// Of this reload
    #[arg(short, long, conflicts_with = "count")]
    token: Option<String>,
    /// Of the last few, or of all that are remembered
    #[arg(short, long, value_name = "NUMBER|all")]
    count: Option<String>,
    /// With each task's messages
    #[arg(short = 'l', long)]
    include_logs: bool,
}

pub fn reload(session: &Session, options: &Options) -> Outcome {
    let has_report = options.show_details || options.include_logs || options.dry_run;
    let waits = options.monitor || has_report;
    let token = begin(session, options, waits)?;
    if !waits {
        session.show("");
        session.show(format!("  Monitor : {} config reload -t {token} -m", program()));
        session.show(format!("  Details : {} config reload -t {token} -s -l", program()));
    } else {
        let status = follow(session, &token, options.monitor)?;
        let trace = &status["tasks"][0];
        session.show_json(&status);
        if has_report {
            report::show(
                session,
                trace,
                if options.include_logs || options.dry_run { Logs::All } else { Logs::Errors },
            );
        }
        if trace["status"] != "success" {
            if !has_report {
                session.show("");
                session.show(format!("  Details : {} config status -t {token}", program()));
            }
            return Err(report::errors(trace).join("\n").into());
        }
    }
    if !options.data.is_empty() && !options.dry_run {
        session.show("");
        session.show("Note: Inline configuration is NOT persisted to disk.");
        session.show("      It holds until its file changes, or the server is stopped.");
    }
    Ok(())
}

/// Gives the token.
fn begin(session: &Session, options: &Options, waits: bool) -> Outcome<String> {
    let mut params = json!({"token": options.token, "force": options.force, "dry_run": options.dry_run});
    for data in &options.data {
        let Json::Object(given) = read(data)? else {
            return Err(format!("{data}: expected keys such as ip_allow").into());
        };
        given.into_iter().for_each(|(key, content)| params["configs"][key] = content);
    }
    let may_follow = waits && options.data.is_empty() && !options.force && !options.dry_run;
    // The server makes up these tokens, so whoever gives one means the reload that has it.
    if let Some(token) = options.token.as_ref().filter(|token| may_follow && token.starts_with("rldtk-")) {
        return Ok(token.clone());
    }
    match session.ask("admin_config_reload", params) {
        Ok(begun) => {
            if !waits {
                session.show_json(&begun);
            }
            session.show(format!("✔ Reload scheduled [{}]", text(&begun["token"])));
            Ok(text(&begun["token"]).into())
        }
        Err(mut failure) => {
            let (code, token) = (&failure.error["data"][0]["code"], text(&failure.error["data"][0]["token"]));
            if may_follow && *code == IN_PROGRESS && options.token.as_deref() == Some(token) {
                return Ok(token.into());
            } else if *code == IN_PROGRESS || *code == TOKEN_REUSED {
                failure.cause += &format!("\n  Details : {} config status -t {token}", program());
            }
            Err(failure)
        }
    }
}

fn read(data: &str) -> Outcome<Json> {
    let (mut bytes, name) = (Vec::new(), data.strip_prefix('@').unwrap_or("--data"));
    let mut take = |input: &mut dyn Read| input.take(LARGEST_DATA_BYTES).read_to_end(&mut bytes);
    let len = match data.strip_prefix('@') {
        Some("-") => take(&mut io::stdin()),
        Some(path) => fs::File::open(path).and_then(|mut file| take(&mut file)),
        None => take(&mut data.as_bytes()),
    };
    if len.map_err(|error| format!("cannot read {name}: {error}"))? as u64 == LARGEST_DATA_BYTES {
        return Err(format!("{name} is too large to be given inline").into());
    }
    Ok(ringroad_config::yaml_to_json(name, &bytes)?)
}

/// On a terminal the bar is drawn over itself. Elsewhere each change is a line.
fn follow(session: &Session, token: &str, shows_progress: bool) -> Outcome<Json> {
    let is_live = shows_progress && session.format == Format::Text && io::stdout().is_terminal();
    let (mut pause, mut shown) = (FIRST_POLL, None);
    loop {
        let status = session.ask("get_reload_config_status", json!({"token": token}))?;
        let trace = &status["tasks"][0];
        let (is_over, counts) = (trace["status"] != "in_progress", Some(report::Counts::of(trace)));
        if is_live {
            let bar = crate::diagnostics::harmless(&report::progress(trace));
            let _ = write!(io::stdout(), "\r\x1b[K{bar}{}", if is_over { "\n" } else { "" });
            let _ = io::stdout().flush();
        } else if shows_progress && (is_over || shown != counts) {
            session.show(report::progress(trace));
        }
        if is_over {
            return Ok(status);
        }
        thread::sleep(pause);
        (pause, shown) = (LONGEST_POLL.min(pause + pause / 2), counts);
    }
}

pub fn status(session: &Session, options: &StatusOptions) -> Outcome {
    let params = json!({"token": options.token, "count": options.count, "files": options.token.is_none()});
    let status = session.call("get_reload_config_status", params)?;
    for trace in items(&status["tasks"]) {
        report::show(session, trace, if options.include_logs { Logs::All } else { Logs::Errors });
        session.show("");
    }
    if items(&status["tasks"]).is_empty() {
        session.show("There has been no reload");
    }
    if let Some(is_outdated) = status["reconfigure_required"].as_bool() {
        session.show(if is_outdated { "Reconfiguration required" } else { "Configuration is current" });
    }
    let waiting: Vec<_> = items(&status["restart_required"]).iter().map(text).collect();
    if !waiting.is_empty() {
        session.show(format!("traffic_server requires restarting, for {}", waiting.join(", ")));
    }
    Ok(())
}

pub fn program() -> &'static str {
    let is_theirs = std::env::args_os().next().is_some_and(|name| std::path::Path::new(&name).ends_with("traffic_ctl"));
    if is_theirs { "traffic_ctl" } else { "ringroad ctl" }
}
