//! `ctl cache` and `ctl storage`.

use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value as Json, json};

use super::{Outcome, Session, items, text, warm};
use crate::diagnostics::{say, size};

#[derive(Subcommand)]
pub enum Command {
    /// Remove objects, or make them stale. It returns when that is on disk
    #[command(after_help = "Examples:\n  ringroad ctl cache purge --url http://example.com/index.html\n  \
        ringroad ctl cache purge --tag product-7 --soft --wait")]
    Purge(Purge),
    /// Fetch a list of URLs, or another node's most popular ones, into the cache
    #[command(after_help = "Examples:\n  ringroad ctl cache warm urls.txt --rate 200 -H 'Accept-Encoding: gzip'\n  \
        ringroad ctl cache warm --from edge-1:8080 --limit 10000")]
    Warm(warm::Options),
    /// List the most popular URLs, in the form that `warm` reads
    #[command(after_help = "Example:\n  ringroad ctl cache popular --limit 100")]
    Popular {
        /// How many [default: 1000]
        #[arg(long, value_name = "NUMBER")]
        limit: Option<u32>,
        /// Those of this node of the fleet
        #[arg(long, value_name = "NODE")]
        from: Option<String>,
    },
    /// Show a URL's variants, their age and where they are stored, or why it is not cacheable
    #[command(after_help = "Example:\n  ringroad ctl cache lookup http://example.com/ -H 'Accept-Encoding: gzip'")]
    Lookup {
        /// As a client would write it
        url: String,
        #[command(flatten)]
        fields: Fields,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub struct Purge {
    /// One object, by the URL that clients use
    #[arg(long, group = "what", conflicts_with_all = ["prefix", "regex", "tag"])]
    url: Option<String>,
    /// All whose URLs, as clients write them, begin so. It also narrows --regex and --tag
    #[arg(long, group = "what", value_name = "URL")]
    prefix: Option<String>,
    /// All whose client's or origin's URL matches; with --prefix, all whose client's path does
    #[arg(long, group = "what", conflicts_with = "tag")]
    regex: Option<String>,
    /// All whose response had this tag; may be repeated
    #[arg(long, group = "what")]
    tag: Vec<String>,
    /// Only make them stale, so that they are revalidated
    #[arg(long)]
    soft: bool,
    /// Wait until every node of the fleet has applied it, for 10s unless a time is given, and list them
    #[arg(long, value_name = "TIME", num_args = 0..=1, default_missing_value = "10s", value_parser = ringroad_config::parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    fields: Fields,
}

#[derive(Args)]
pub struct Fields {
    /// A field of the request, for variants and for plugins that make the key; may be repeated
    #[arg(short = 'H', long = "header", value_name = "'NAME: VALUE'")]
    lines: Vec<String>,
}

#[derive(Subcommand)]
pub enum StorageCommand {
    /// Show whether spans are online, and their errors; all if none is named
    #[command(after_help = "Example:\n  ringroad ctl storage status")]
    Status { paths: Vec<String> },
    /// Move the keys of spans to the others, as if they had failed
    #[command(after_help = "Example:\n  ringroad ctl storage offline /dev/disk/by-id/nvme-cache2")]
    Offline {
        #[arg(required = true)]
        paths: Vec<String>,
    },
    /// Take spans back into service, or the disks that have replaced them
    #[command(after_help = "Example:\n  ringroad ctl storage online /dev/disk/by-id/nvme-cache2")]
    Online {
        #[arg(required = true)]
        paths: Vec<String>,
    },
}

pub fn run(session: &Session, command: Command) -> Outcome {
    match command {
        Command::Purge(options) => purge(session, options)?,
        Command::Warm(options) => warm::warm(session, &options)?,
        Command::Popular { limit, from } => warm::popular(session, limit, from.as_deref())?,
        Command::Lookup { url, fields } => {
            show_object(session, &session.call("ringroad_cache_lookup", json!({"url": url, "fields": fields.lines}))?);
        }
    }
    Ok(())
}

fn purge(session: &Session, Purge { url, prefix, regex, tag, soft, wait, fields }: Purge) -> Outcome {
    let params = json!({
        "url": url, "prefix": prefix, "regex": regex, "tags": tag, "soft": soft, "fields": fields.lines,
        "wait_ms": wait.map(|wait| wait.as_millis() as u64),
    });
    let result = session.call("ringroad_cache_purge", params)?;
    session.show(match (result["found"] == true, result["position"].is_null()) {
        (_, false) => "purged, and in the fleet's stream",
        (true, true) => "purged",
        (false, true) => "not in the cache",
    });
    if wait.is_some() && result["position"].is_null() {
        say("warning: this node is in no fleet, so there is nobody to wait for");
    }
    let nodes = |state| items(&result["nodes"][state]);
    for (state, remark) in [("applied", ""), ("stopped", " (it catches up before it serves)"), ("missing", "")] {
        nodes(state).iter().for_each(|name| session.show(format!("{state}  {}{remark}", text(name))));
    }
    match nodes("missing").len() {
        0 => Ok(()),
        count => {
            let all = count + nodes("applied").len() + nodes("stopped").len();
            Err(format!("{count} of {all} nodes have not confirmed the purge; it stays in the stream for them").into())
        }
    }
}

fn show_object(session: &Session, found: &Json) {
    let (place, variants) = (&found["place"], items(&found["variants"]));
    session.show(format!("key: {}", text(&found["key"])));
    if let Some(reason) = found["not_cacheable"].as_str() {
        session.show(format!("not cacheable: {reason}"));
    }
    if variants.is_empty() {
        return session.show("not stored");
    }
    let also = if found["in_ram"] == true { ", and in RAM" } else { "" };
    session.show(format!(
        "stored in {}, volume {}, stripe {}{also}",
        text(&place["span"]),
        place["volume"],
        place["stripe"]
    ));
    if let Some(until) = found["pinned_until"].as_i64().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok()) {
        session.show(format!("pinned until {until}"));
    }
    for (number, variant) in variants.iter().enumerate() {
        session.show("");
        session.show(format!(
            "variant {}{}",
            number + 1,
            if variant["chosen"] == true { ", which this request gets" } else { "" }
        ));
        for field in items(&variant["selected_by"]) {
            session.show(format!("  for {}: {}", text(&field[0]), field[1].as_str().unwrap_or("(absent)")));
        }
        let state =
            if variant["fresh"] == true { format!("fresh for {} s more", variant["ttl"]) } else { "stale".into() };
        session.show(format!("  age {} s, {state}", variant["age"]));
        session.show(match (variant["fragments"].as_u64(), variant["complete"] == true) {
            (Some(count @ 1..), true) => format!("  {} bytes, in {count} fragments", variant["body_bytes"]),
            (Some(count @ 1..), false) => {
                format!("  {} bytes, in {count} fragments, some absent", variant["body_bytes"])
            }
            _ => format!("  {} bytes, kept with the head", variant["body_bytes"]),
        });
        text(&variant["head"]).lines().for_each(|line| session.show(format!("  | {line}")));
    }
}

pub fn run_storage(session: &Session, command: StorageCommand) -> Outcome {
    match command {
        StorageCommand::Offline { paths } => {
            if session.call("admin_storage_set_device_offline", json!(paths))?[0]["has_online_storage_left"] == "false"
            {
                session.show("no span is online now, so nothing is cached");
            }
        }
        StorageCommand::Online { paths } => drop(session.call("ringroad_storage_set_device_online", json!(paths))?),
        StorageCommand::Status { paths } => {
            for disk in
                items(&session.call("admin_storage_get_device_status", json!(paths))?).iter().map(|it| &it["cachedisk"])
            {
                let (path, status, errors) = (text(&disk["path"]), text(&disk["status"]), text(&disk["error_count"]));
                session.show(format!(
                    "{path}  {status}  {}  {errors} errors",
                    size(text(&disk["size"]).parse().unwrap_or(0))
                ));
            }
        }
    }
    Ok(())
}
