//! JSON-RPC 2.0, with Traffic Server's way of reporting a method's failure.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::methods::{self, Access};
use super::params::{Failure, Fault};
use super::{Control, call};

const LONGEST_BATCH: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// The server's own user, or root.
    Owner,
    Other,
}

impl Caller {
    pub fn of(stream: &UnixStream) -> Self {
        let user = rustix::net::sockopt::socket_peercred(stream).map(|peer| peer.uid);
        if user.is_ok_and(|user| user.is_root() || user == rustix::process::geteuid()) {
            Self::Owner
        } else {
            Self::Other
        }
    }

    pub fn most_connections(self) -> usize {
        if self == Self::Owner { 64 } else { 16 }
    }

    pub fn longest_request_bytes(self) -> u64 {
        if self == Self::Owner { 64 << 20 } else { 64 << 10 }
    }
}

/// Nothing if only notifications were sent.
pub fn answer(control: &Arc<Control>, caller: Caller, request: Result<Json, String>) -> Option<Json> {
    match request {
        Err(cause) => Some(refusal(&Json::Null, -32700, "Parse error", &cause)),
        Ok(Json::Array(batch)) if (1..=LONGEST_BATCH).contains(&batch.len()) => {
            let responses: Vec<_> = batch.iter().filter_map(|request| answer_one(control, caller, request)).collect();
            (!responses.is_empty()).then(|| responses.into())
        }
        Ok(request) => answer_one(control, caller, &request),
    }
}

fn answer_one(control: &Arc<Control>, caller: Caller, request: &Json) -> Option<Json> {
    let (id, params) = (&request["id"], &request["params"]);
    let Some(name) = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0") else {
        let cause = format!("expected `jsonrpc: \"2.0\"` and a method, alone or in a batch of 1 to {LONGEST_BATCH}");
        return Some(refusal(id, -32600, "Invalid Request", &cause));
    };
    let is_restricted = || control.server().snapshot().config.records.admin_api_restricted;
    let response = match (methods::find(name), control.successor.get().and_then(|it| it.socket.as_ref())) {
        (None, _) => refusal(id, -32601, "Method not found", "show_registered_handlers lists the methods"),
        (Some((access, _)), _) if caller == Caller::Other && (access == Access::Owner || is_restricted()) => {
            refusal(id, 10, "Unauthorized action", "only the server's user and root may do this")
        }
        (Some(_), Some(successor)) => match call(successor, name, params) {
            Ok(Json::Object(mut response)) => {
                response.insert("id".into(), id.clone());
                response.into()
            }
            _ => refusal(id, -32603, "Internal error", "the upgraded server does not answer"),
        },
        (Some((_, method)), None) => match method(control, params) {
            Ok(result) => json!({"jsonrpc": "2.0", "result": result, "id": id}),
            Err(Fault::Params(cause)) => refusal(id, -32602, "Invalid params", &cause),
            Err(Fault::Failed(failure)) => error(id, 9, "Error during execution", failure),
        },
    };
    request.get("id").map(|_| response)
}

fn refusal(id: &Json, code: i32, message: &str, cause: &str) -> Json {
    error(id, code, message, Failure { code, message: cause.into(), token: None })
}

fn error(id: &Json, code: i32, message: &str, failure: Failure) -> Json {
    let error = json!({"code": code, "message": message, "data": [failure]});
    json!({"jsonrpc": "2.0", "error": error, "id": id})
}
