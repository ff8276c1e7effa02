//! `tslua.so`. What Traffic Server does in the same way is in `differential/lua.txt`.

mod bodies;
mod functions;
mod limits;
mod loading;

use std::collections::BTreeSet;
use std::net::SocketAddr;

use crate::kit::*;

macro_rules! scripts {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("lua/scripts/", $name))),)*] };
}

const SCRIPTS: &[(&str, &str)] =
    scripts!("bodies.lua" "global.lua" "kit.lua" "link.lua" "messages.lua" "names.lua" "own.lua" "runaways.lua");

pub fn script(name: &str) -> &'static str {
    SCRIPTS.iter().find(|(known, _)| *known == name).unwrap().1
}

/// A folder whose one rule has this script, after these `@pparam`s.
pub fn with_script(origin: &Origin, name: &str, options: &str) -> Setup {
    let rule = format!("map / {}/ @plugin=tslua.so {options} @pparam={name}\n", origin.url());
    Proxy::before(origin).file("remap.config", rule).file("kit.lua", script("kit.lua")).file(name, script(name))
}

/// What `names.lua` finds.
pub fn names_from(server: SocketAddr, constants: &str) -> BTreeSet<String> {
    Connection::to(server).send(get("/").field("Wanted", constants)).body.text().split(' ').map(String::from).collect()
}

fn case(name: &str) -> Request {
    get(&format!("/{name}")).host("site.test").field("Case", name)
}

#[track_caller]
fn shown(reply: &Reply) -> String {
    reply.field("Shown").unwrap_or_else(|| panic!("a {} showed nothing", reply.status))
}

#[track_caller]
fn await_log(proxy: &Proxy, text: &str) {
    eventually(&format!("the log had {text:?}"), || proxy.log().contains(text));
}

#[test]
fn a_request_that_follows_anothers_fetch_never_gets_an_original() {
    let script = "
        local function add()
          ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos) return data:upper(), eos end)
          ts.http.resp_cache_transformed(0)
          ts.http.resp_cache_untransformed(1)
        end
        function do_remap()
          ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, add)
          ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, function()
            if ts.http.get_cache_lookup_status() == TS_LUA_CACHE_LOOKUP_HIT_FRESH then add() end
          end)
        end";
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(60).body("page").held_at(&gate));
    let rule = format!("map / {}/ @plugin=tslua.so @pparam=own.lua", origin.url());
    let proxy = Setup::new().file("remap.config", rule).file("own.lua", script).start();
    let mut clients = proxy.begin_many(6, get("/"));

    gate.open();

    assert!(clients.iter_mut().all(|client| client.reply().body == *"PAGE"));
    assert_eq!(origin.requests(), 1);
}
