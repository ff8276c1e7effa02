//! `ctl server`, and the short commands for parents, names and plugins.

use clap::{Args, Subcommand};
use serde_json::{Value as Json, json};

use super::records::{self, Table, Wanted};
use super::{Outcome, Session, items, reload, text};

#[derive(Subcommand)]
pub enum Command {
    /// Show whether the proxy is running
    #[command(after_help = "Example:\n  ringroad ctl server status --verbose")]
    Status {
        /// Also its process, version, ports and connections, and whether it drains
        #[arg(short, long)]
        verbose: bool,
    },
    /// End each connection after its next response, and fail readiness checks
    #[command(after_help = "Example:\n  ringroad ctl server drain --undo")]
    Drain {
        /// Go back to normal
        #[arg(short = 'U', long)]
        undo: bool,
    },
    /// Stop the proxy, as SIGTERM does
    #[command(after_help = "Example:\n  ringroad ctl server stop --drain")]
    Stop(Draining),
    /// Apply what a reload cannot, such as ports and storage, without dropping a client
    #[command(after_help = "Example:\n  ringroad ctl server restart")]
    Restart {
        #[command(flatten)]
        draining: Draining,
        /// Start a new process too, as upgrade does
        #[arg(long, conflicts_with = "drain")]
        manager: bool,
    },
    /// Start the binary that is now on disk, and hand it the ports and the store
    #[command(after_help = "Example:\n  ringroad ctl server upgrade")]
    Upgrade {
        /// Give up a reload or an upgrade that is under way
        #[arg(short = 'F', long)]
        force: bool,
    },
    /// Switch debug messages on or off
    #[command(subcommand, after_help = "Example:\n  ringroad ctl server debug enable --tags 'http|dns'")]
    Debug(Debugging),
}

#[derive(Args)]
pub struct Draining {
    /// First drain, until only proxy.config.restart.active_client_threshold connections are left
    #[arg(long)]
    drain: bool,
}

#[derive(Subcommand)]
pub enum Debugging {
    /// Write debug messages
    #[command(after_help = "Example:\n  ringroad ctl server debug enable --tags http --client_ip 192.0.2.7")]
    Enable {
        /// How the tags of the messages begin
        #[arg(short, long, value_name = "TAG|TAG")]
        tags: Option<String>,
        /// Only those about this client
        #[arg(short, long = "client_ip", value_name = "ADDRESS")]
        client: Option<String>,
    },
    /// Write none
    #[command(after_help = "Example:\n  ringroad ctl server debug disable")]
    Disable,
}

#[derive(Subcommand)]
pub enum HostCommand {
    /// Show whether parents are marked down, and why; all if none is named
    #[command(after_help = "Example:\n  ringroad ctl host status parent-2.example.com")]
    Status { hosts: Vec<String> },
    /// Choose these parents no more
    #[command(after_help = "Example:\n  ringroad ctl host down parent-2.example.com --time 600")]
    Down {
        #[command(flatten)]
        marks: Marks,
        /// For this long; 0 for until they are marked up
        #[arg(short = 'I', long, value_name = "SECONDS", default_value_t = 0)]
        time: u64,
    },
    /// Withdraw one reason for which they are down
    #[command(after_help = "Example:\n  ringroad ctl host up parent-2.example.com")]
    Up(Marks),
}

#[derive(Args)]
pub struct Marks {
    /// As parent.config or strategies.yaml names them
    #[arg(required = true)]
    hosts: Vec<String>,
    /// A host is down while any reason holds
    #[arg(long, default_value = "manual", value_parser = ["active", "local", "manual"])]
    reason: String,
}

#[derive(Subcommand)]
pub enum NamesCommand {
    /// Show what name servers have answered, and for how long that holds
    #[command(after_help = "Example:\n  ringroad ctl hostdb status example.com")]
    Status {
        /// Only for names that contain this
        name: Option<String>,
    },
    /// Forget all answers, and which addresses were dead
    #[command(after_help = "Example:\n  ringroad ctl hostdb flush")]
    Flush,
}

#[derive(Subcommand)]
pub enum PluginCommand {
    /// Every plugin gets it, and goes by the tag
    #[command(after_help = "Example:\n  ringroad ctl plugin msg ts_lua print_stats")]
    Msg {
        tag: String,
        /// Only the first is sent
        #[arg(allow_hyphen_values = true)]
        data: Vec<String>,
    },
}

pub fn run(session: &Session, command: Command) -> Outcome {
    let call = |method, params| session.call(method, params).map(drop);
    match command {
        Command::Status { verbose } => status(session, verbose),
        Command::Drain { undo: false } => call("admin_server_start_drain", json!({})),
        Command::Drain { undo: true } => call("admin_server_stop_drain", json!({})),
        Command::Stop(Draining { drain }) => call("admin_server_shutdown", json!({"drain": drain})),
        Command::Restart { manager: true, .. } => replace(session, "ringroad_server_upgrade", json!({})).map(drop),
        Command::Restart { draining, .. } => {
            replace(session, "ringroad_server_restart", json!({"drain": draining.drain})).map(drop)
        }
        Command::Upgrade { force } => {
            let done = replace(session, "ringroad_server_upgrade", json!({"force": force}))?;
            session.show(format!("✔ Upgraded [{}]: process {} serves now", text(&done["token"]), text(&done["pid"])));
            Ok(())
        }
        Command::Debug(Debugging::Disable) => set_debugging(session, &[("enabled", Some("0"))]),
        Command::Debug(Debugging::Enable { tags, client }) => {
            let mode = Some(if client.is_some() { "2" } else { "1" });
            set_debugging(session, &[("enabled", mode), ("tags", tags.as_deref()), ("client_ip", client.as_deref())])
        }
    }
}

fn status(session: &Session, is_verbose: bool) -> Outcome {
    let status = session.call("get_server_status", json!({}))?;
    session.show("Proxy -- on");
    let rows = [
        ("Process", "pid"),
        ("Version", "version"),
        ("Listening", "listening"),
        ("Threads", "threads"),
        ("Connections", "client_connections"),
        ("Draining", "is_draining"),
    ];
    let rows = rows.into_iter().filter(|_| is_verbose);
    rows.for_each(|(label, key)| session.show(format!("{label:12}: {}", text(&status["data"][key]))));
    Ok(())
}

fn replace(session: &Session, method: &str, params: Json) -> Outcome<Json> {
    session.call(method, params).map_err(|mut failure| {
        if let Some(token) = failure.error["data"][0]["token"].as_str() {
            let program = reload::program();
            failure.cause += &format!("\nThe server goes on as it was. Details: {program} config status -t {token}");
        }
        failure
    })
}

fn set_debugging(session: &Session, values: &[(&str, Option<&str>)]) -> Outcome {
    let setting = |&(name, value): &(&str, Option<&str>)| {
        Some(json!({"record_name": format!("proxy.config.diags.debug.{name}"), "record_value": value?}))
    };
    session.call("admin_config_set_records", values.iter().filter_map(setting).collect()).map(drop)
}

pub fn run_host(session: &Session, command: HostCommand) -> Outcome {
    let mark = |operation: &str, Marks { hosts, reason }, time: u64| {
        let params = json!({"operation": operation, "host": hosts, "reason": reason, "time": time.to_string()});
        session.call("admin_host_set_status", params).map(drop)
    };
    match command {
        HostCommand::Down { marks, time } => mark("down", marks, time),
        HostCommand::Up(marks) => mark("up", marks, 0),
        HostCommand::Status { hosts } => {
            let names: Vec<_> =
                hosts.iter().map(|it| format!("proxy.process.host_status.{}", it.to_lowercase())).collect();
            let all = [r"^proxy\.process\.host_status\.".to_owned()];
            let wanted = if names.is_empty() { Wanted::Matching(&all) } else { Wanted::Named(&names) };
            records::each(session, Table::Metrics, wanted, |record| {
                session.show(format!("{} {}", text(&record["record_name"]), text(&record["current_value"])));
            })
        }
    }
}

pub fn run_names(session: &Session, command: NamesCommand) -> Outcome {
    let NamesCommand::Status { name } = command else {
        return session.call("ringroad_hostdb_flush", json!({})).map(drop);
    };
    for known in items(&session.call("get_hostdb_status", json!({"hostname": name}))?["data"]["names"]) {
        let answers: Vec<_> = items(&known["answers"]).iter().map(text).collect();
        let answers = if answers.is_empty() { "no answer".into() } else { answers.join(" ") };
        session.show(format!("{}  {answers}  for {} s", text(&known["name"]), known["ttl"]));
    }
    Ok(())
}

pub fn run_plugin(session: &Session, PluginCommand::Msg { tag, data }: PluginCommand) -> Outcome {
    session.call("admin_plugin_send_basic_msg", json!({"tag": tag, "data": data.first()})).map(drop)
}
