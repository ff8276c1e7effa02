//! JSON-RPC 2.0, with Traffic Server's way of reporting a method's failure.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::methods::{self, Access};
use super::{Control, call};

const LONGEST_BATCH: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// The server's own user, or root.
    Owner,
    Other,
}

pub enum Fault {
    Params(String),
    /// A method has failed. It has a code of its own, and may add keys.
    Failed(u32, String, Json),
}

pub type Outcome = Result<Json, Fault>;

/// A method's parameters. As in YAML, a number or a flag may come as text.
#[derive(Clone, Copy)]
pub struct Params<'a>(pub &'a Json);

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

impl Fault {
    pub fn failed(code: u32, cause: impl ToString) -> Self {
        Self::Failed(code, cause.to_string(), json!({}))
    }
}

impl<'a> Params<'a> {
    pub fn text(self, name: &str) -> Option<&'a str> {
        self.0[name].as_str()
    }

    pub fn required(self, name: &str) -> Result<&'a str, Fault> {
        self.text(name).ok_or_else(|| Fault::Params(format!("{name} must be given, as a string")))
    }

    pub fn flag(self, name: &str) -> bool {
        self.0[name] == true || matches!(self.text(name), Some("true" | "yes" | "1"))
    }

    pub fn number(self, name: &str) -> Result<Option<u64>, Fault> {
        let number = self.0[name].as_u64().or_else(|| self.text(name)?.parse().ok());
        let is_given = !self.0[name].is_null();
        is_given.then(|| number.ok_or_else(|| Fault::Params(format!("{name} must be a whole number")))).transpose()
    }

    pub fn at(self, name: &str) -> Self {
        Self(&self.0[name])
    }

    /// Anything but a list is a list of one.
    pub fn items(self) -> impl Iterator<Item = Params<'a>> {
        let items = self.0.as_array().map_or(std::slice::from_ref(self.0), Vec::as_slice);
        items.iter().filter(|item| !item.is_null()).map(Params)
    }

    pub fn texts(self) -> Result<Vec<&'a str>, Fault> {
        self.items()
            .map(|item| item.0.as_str().ok_or_else(|| Fault::Params("expected a list of strings".into())))
            .collect()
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
        (Some((_, method)), None) => match method(control, Params(params)) {
            Ok(result) => json!({"jsonrpc": "2.0", "result": result, "id": id}),
            Err(Fault::Params(cause)) => refusal(id, -32602, "Invalid params", &cause),
            Err(Fault::Failed(code, cause, mut detail)) => {
                (detail["code"], detail["message"]) = (code.into(), cause.into());
                let error = json!({"code": 9, "message": "Error during execution", "data": [detail]});
                json!({"jsonrpc": "2.0", "error": error, "id": id})
            }
        },
    };
    request.get("id").map(|_| response)
}

fn refusal(id: &Json, code: i32, message: &str, cause: &str) -> Json {
    let error = json!({"code": code, "message": message, "data": [{"code": code, "message": cause}]});
    json!({"jsonrpc": "2.0", "error": error, "id": id})
}
