//! What one script or one request cannot do to another, or to the proxy.

use super::*;

#[test]
fn a_runaway_fails_its_own_request_alone() {
    let origin = Origin::always(reply(200));
    let setup = with_script(&origin, "runaways.lua", "@pparam=--time-limit=40");
    let proxy = setup.cores(1).record("log.throttling_interval_msec", 0).start();
    let loops = ["loop", "caught", "handled", "nested", "tail", "compiled", "after_a_wait", "between_waits"];

    for (name, count) in loops.into_iter().zip(1..) {
        assert_eq!(proxy.get(&format!("/{name}")).status, 500, "{name}");
        eventually(name, || proxy.log().matches("the script ran for longer than its --time-limit").count() == count);
        assert_eq!(proxy.get("/well").body, "0 1");
    }
    assert!(proxy.log().contains("tslua.so failed: runaways.lua:8: the script ran"));
}

#[test]
fn no_script_exhausts_the_stack_or_the_memory() {
    let origin = Origin::always(reply(200));
    let setup = with_script(&origin, "runaways.lua", "@pparam=--memory-limit=16 @pparam=--time-limit=60000");
    let proxy = setup.cores(1).record("log.throttling_interval_msec", 0).start();
    let causes = [
        ("recursion", "stack overflow"),
        ("callbacks", "the script nests its calls too deep"),
        ("coroutines", "the script nests its calls too deep"),
        ("exit", "a script cannot end the proxy"),
        ("yield", "coroutine.yield was called outside"),
        ("huge", "runaways.lua reached its --memory-limit of 16 MiB\n"),
        ("hoard", "runaways.lua reached its --memory-limit of 16 MiB, and will be loaded anew"),
    ];

    for (name, cause) in causes {
        assert_eq!(proxy.get(&format!("/{name}")).status, 500, "{name}");
        await_log(&proxy, cause);
        assert_eq!(proxy.get("/well").body, "0 1");
    }
}

#[test]
fn requests_that_overlap_keep_their_own_globals() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = with_script(&origin, "own.lua", "").cores(1).start();
    let request =
        |value: usize| get(&format!("/{value}")).host("site.test").field("Case", "globals").field("Value", value);

    let connections: Vec<_> = (0..8).map(|value| proxy.begin(request(value))).collect();
    gate.await_arrivals(8);
    gate.open();

    let replies = connections.into_iter().map(|mut connection| connection.reply());
    for (reply, value) in replies.chain([()].into_iter().map(|()| proxy.send(request(8)))).zip(0..) {
        assert_eq!(shown(&reply), format!("as loaded alive nil; {value} nil {value} {value}"));
    }
}

#[test]
fn no_text_starts_a_line_of_a_head() {
    let origin = Origin::always(reply(200).body("whole"));
    let proxy = with_script(&origin, "own.lua", "").start();

    let (reply, seen) = (proxy.send(case("hostile")), origin.last());

    assert_eq!(seen.target(), "/x%0D%0AInjected:%20yes%0D%0A%0D%0A?x%0D%0AInjected:%20yes%0D%0A%0D%0A");
    assert_eq!(
        [seen.field("Sent"), reply.field("Read"), reply.field("Last")].map(Option::unwrap),
        ["x  Injected: yes"; 3]
    );
    assert_eq!((&*shown(&reply), &*reply.body.text()), ("false nil", "whole"));
    assert!(!seen.has("Injected") && !reply.has("Injected"));
}
