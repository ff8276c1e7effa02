//! What cores ask of each other, and what they hold for each other.

use crate::kit::*;

const REQUESTS: usize = 300;
/// Reading the metrics takes a few messages, and so do the chores of each second.
const BACKGROUND_MESSAGES: usize = REQUESTS / 3;

/// Warms every core, and then counts the messages between cores while `request` is sent again and again.
fn messages_for(proxy: &Proxy, request: &Request, check: impl Fn(Reply) -> bool) -> usize {
    let mut connections = Vec::from_iter((0..20).map(|_| proxy.connect()));
    let mut send_all = || (0..REQUESTS).for_each(|at| assert!(check(connections[at % 20].send(request.clone()))));
    send_all();
    let before = proxy.metric("ringroad.cores.messages");
    send_all();
    proxy.metric("ringroad.cores.messages") - before
}

#[test]
fn a_ram_hit_and_a_known_pass_ask_no_other_core_and_a_disk_hit_does() {
    let (stored, private) = (Origin::always(reply(200).max_age(600)), Origin::always(reply(200).control("private")));
    let count = |setup: Setup| messages_for(&setup.cores(4).start(), &get("/"), |reply| reply.status == 200);

    assert!(count(Proxy::before(&stored)) < BACKGROUND_MESSAGES);
    assert!(count(Proxy::before(&private)) < BACKGROUND_MESSAGES);
    assert!(count(Proxy::before(&stored).without_ram()) > REQUESTS / 5);
}

#[test]
fn a_popular_part_of_an_object_that_is_too_large_for_ram_is_kept_by_each_core_while_it_is_wanted() {
    let (body, part) = (noise(1, 6 * MIB), get("/").bytes_at(2 * MIB, 2 * MIB + 999));
    let origin = Origin::always(reply(200).max_age(600).tag("a").body(body.clone()));
    let proxy = Proxy::before(&origin).store_size("512M").record("cache.ram_cache.size", "128M").cores(4).start();
    assert!(proxy.get("/").body == body);

    let messages = messages_for(&proxy, &part, |reply| reply.is_hit() && reply.body == body[2 * MIB..][..1000]);

    assert!(messages < BACKGROUND_MESSAGES, "{messages}");
    assert!(proxy.metric("cache.ram_cache.bytes_used") < MIB);
    origin.switch_to(reply(200).max_age(600).tag("b").body(noise(2, 6 * MIB)));
    assert_eq!(proxy.purge("/"), 200);
    assert!(proxy.get("/").body == noise(2, 6 * MIB));
    eventually("what is no longer asked for is let go", || proxy.metric("ringroad.memory.lent") == 0);
}

#[test]
fn the_ram_tier_is_charged_for_each_core_that_indexes_an_object() {
    let origin = Origin::always(reply(200).max_age(600));
    let proxy = Proxy::before(&origin).cores(4).start();
    let (used, mut first) = (|| proxy.metric("cache.ram_cache.bytes_used"), proxy.connect());
    eventually("it is in RAM", || first.send(get("/")).cache_status().ends_with("detail=ram"));
    let for_one = used();

    eventually("another core has it", || proxy.get("/").is_hit() && used() > for_one);

    assert_eq!(proxy.purge("/"), 200);
    assert_eq!(used(), 0);
}
