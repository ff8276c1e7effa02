//! The life of the server.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use ringroad_plugins::Event;
use serde_json::json;

use super::{SERVER, success};
use crate::control::params::{Fault, Flag, Ignored, Outcome};
use crate::control::slot::{IfTaken, Turn};
use crate::control::{Control, Order, QUICK_TICK, restart, upgrade};
use serde::Deserialize;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default)]
pub struct ChangeParams {
    drain: Flag,
    force: Flag,
}

#[derive(Deserialize)]
pub struct PluginMessage {
    tag: String,
    data: Option<String>,
}

pub fn status(control: &Arc<Control>, _: Ignored) -> Outcome {
    let server = control.server();
    Ok(json!({"data": {
        "initialized_done": server.shared.cache.is_recovered().to_string(),
        "is_draining": control.is_draining.load(SeqCst).to_string(),
        "pid": std::process::id().to_string(),
        "version": env!("CARGO_PKG_VERSION"),
        "threads": server.threads().to_string(),
        "listening": server.urls().join(" "),
        "client_connections": server.shared.budget.client_connections.get().to_string(),
    }}))
}

pub fn drain(control: &Arc<Control>, _: Ignored) -> Outcome {
    control.drain(true);
    success()
}

pub fn undo_drain(control: &Arc<Control>, _: Ignored) -> Outcome {
    control.drain(false);
    success()
}

pub fn stop(control: &Arc<Control>, params: ChangeParams) -> Outcome {
    if !params.drain.0 {
        control.switch.stop();
        return success();
    }
    control.drain(true);
    let server = control.server();
    if server.snapshot().config.records.restart_stop_listening == Some(1) {
        server.close_ports();
    }
    control.switch.order(Order::StopWhenDrained);
    success()
}

/// Returns when the new server has the clients.
pub fn restart(control: &Arc<Control>, params: ChangeParams) -> Outcome {
    let drains = params.drain.0;
    if drains {
        control.drain(true);
        while !control.is_drained() && control.is_draining.load(SeqCst) && !control.slot.is_closed() {
            thread::sleep(QUICK_TICK);
        }
    }
    let outcome = change(control, params, ("Restart", "restart"), restart::restart);
    if drains {
        control.drain(false);
    }
    outcome
}

pub fn upgrade(control: &Arc<Control>, params: ChangeParams) -> Outcome {
    change(control, params, ("Upgrade", "upgrade"), upgrade::upgrade)
}

fn change(
    control: &Arc<Control>,
    params: ChangeParams,
    kind: (&str, &str),
    run: fn(&Turn) -> Result<(), String>,
) -> Outcome {
    let turn = Turn::take(control, kind, None, if params.force.0 { IfTaken::Displace } else { IfTaken::Wait })?;
    run(&turn).map_err(|cause| Fault::of_change(SERVER, cause, &turn.trace.token))?;
    let process_id = control.successor.get().map_or(std::process::id(), |successor| successor.process_id);
    Ok(json!({"token": turn.trace.token, "pid": process_id.to_string()}))
}

pub fn message_plugins(control: &Arc<Control>, message: PluginMessage) -> Outcome {
    let (tag, data) = (&message.tag, message.data.as_deref().unwrap_or_default().as_bytes());
    control.server().snapshot().plugins.announce(Event::Message { tag, data });
    success()
}
