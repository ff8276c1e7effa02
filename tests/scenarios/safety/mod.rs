//! What must hold under default settings: no user gets another's response, no guard can be passed, no byte is wrong.

mod access;
mod bytes;
mod hooks;
mod one_origin;
mod spelling;
mod users;

use crate::kit::*;

/// A client that is not on the address that rules here allow.
const OUTSIDER: &str = "127.0.0.2";
const INSIDERS_ONLY: &str = "@action=allow @src_ip=127.0.0.1";

/// A folder with these rules, in which `ORIGIN` stands for the origin's address.
fn with_rules(origin: &Origin, rules: &str) -> Setup {
    Setup::new().file("remap.config", rules.replace("ORIGIN", &origin.address.to_string()))
}

/// A folder whose one rule has these rules of `header_rewrite`.
fn rewriting(origin: &Origin, rules: &str) -> Setup {
    with_rules(origin, "map / http://ORIGIN/ @plugin=header_rewrite.so @pparam=rules").file("rules", rules)
}

fn scripted(origin: &Origin, script: &str) -> Setup {
    with_rules(origin, "map / http://ORIGIN/ @plugin=tslua.so @pparam=script.lua").file("script.lua", script)
}

/// Answers with these directives, and with these headers of the request as the body.
fn echoing(control: &'static str, names: &'static [&str]) -> Origin {
    Origin::serve(move |seen| {
        let values: Vec<_> = names.iter().map(|name| seen.field(name).unwrap_or("-".into())).collect();
        reply(200).control(control).body(values.join(" "))
    })
}

impl Proxy {
    #[track_caller]
    fn send_from(&self, source: &str, request: Request) -> Reply {
        Connection::from(source, self.address).send(request)
    }
}
