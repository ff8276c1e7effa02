//! What there is to look at: the status page in a browser, and `top` in a terminal.

use std::io::{Read, Write};
use std::process::Stdio;

use crate::kit::*;

#[test]
fn the_status_page_draws_its_figures_and_the_reloads_with_no_outside_help() {
    if !installed("chromium") {
        return;
    }
    let origin = Origin::always(reply(200).max_age(60));
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();
    (0..4).for_each(|_| drop(proxy.get("/")));
    proxy.setup().append("remap.config", "mop");
    proxy.try_ctl("config reload -t <i>first -m");

    let mut chromium = chromium(proxy.setup());
    chromium.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {}", admin.ip()));
    let page =
        Said::by(chromium.args(["--virtual-time-budget=3500", "--dump-dom", &format!("http://{admin}/")])).success();

    let drawn = page.split("<script>").next().unwrap();
    for part in [
        "<canvas width=",
        "&lt;i&gt;first: see ctl config status",
        "ringroad.span",
        "site.test",
        &origin.address.to_string(),
    ] {
        assert!(drawn.contains(part), "expected {part} in {drawn}");
    }
}

#[test]
fn top_draws_in_a_terminal_until_it_is_left() {
    if !installed("script") {
        return;
    }
    let origin = Origin::always(reply(200).max_age(60));
    let proxy = Proxy::before(&origin).start();
    proxy.get("/");
    let line = format!("stty rows 40 cols 160; exec '{}' top", env!("CARGO_BIN_EXE_ringroad"));
    let mut script = tool("script");
    script
        .args(["-qec", &line, "/dev/null"])
        .env("PROXY_CONFIG_CONFIG_DIR", proxy.setup().folder())
        .env("SHELL", "/bin/sh");
    let mut terminal = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();

    let (mut screen, mut block, mut output) = (String::new(), [0; 4096], terminal.stdout.take().unwrap());
    while !["Latency", "ringroad.span", "site.test", &origin.address.to_string()]
        .iter()
        .all(|part| screen.contains(part))
    {
        let len = output.read(&mut block).unwrap();
        screen += &String::from_utf8_lossy(&block[..len]);
        assert!(len > 0 && screen.len() < 100_000, "{screen}");
    }
    terminal.stdin.as_ref().unwrap().write_all(b"q").unwrap();

    assert!(terminal.wait().unwrap().success());
    assert!(Said::by(&mut proxy.setup().command(&["top"])).errors.contains("top needs a terminal"));
}
