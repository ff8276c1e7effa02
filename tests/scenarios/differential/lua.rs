//! Lua scripts on both servers. In `lua.txt`, `copy NAME…` puts scripts from `lua/scripts` into the folder.

use std::collections::BTreeSet;

use crate::kit::*;
use crate::lua::{names_from, script, with_script};

#[test]
fn lua_scripts() {
    let copied = |name: &str| {
        let lines = script(name).lines().map(str::trim).filter(|line| !line.is_empty());
        lines.map(|line| format!("file {name} {line}\n")).collect::<String>()
    };
    let expand = |line: &str| match line.strip_prefix("copy ") {
        Some(names) => names.split(' ').map(copied).collect(),
        None => format!("{line}\n"),
    };
    super::replay(&include_str!("lua.txt").lines().map(expand).collect::<String>());
}

#[test]
fn lua_has_every_function_and_constant_of_traffic_server() {
    if !installed("traffic_server") {
        return;
    }
    let origin = Origin::always(reply(200));
    let peer = Peer::traffic_server(with_script(&origin, "names.lua", ""));
    let proxy = with_script(&origin, "names.lua", "").start();

    let theirs = names_from(peer.address, "");
    let constants: Vec<_> = theirs.iter().filter(|name| name.starts_with("TS_LUA_")).map(String::as_str).collect();
    let ours: BTreeSet<_> = constants.chunks(50).flat_map(|some| names_from(proxy.address, &some.join(" "))).collect();

    assert!(constants.len() > 150 && theirs.len() > 350, "{theirs:?}");
    assert_eq!(theirs.difference(&ours).collect::<Vec<_>>(), [""; 0]);
}
