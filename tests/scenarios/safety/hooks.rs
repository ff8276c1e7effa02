//! Hooks that change a request after the lookup, or that add what must not go astray.

use super::*;

const MOBILE_SITE: &str = "
    local function late()
      local is_wanted = ts.client_request.header['Only-On-Miss'] == nil
        or ts.http.get_cache_lookup_status() ~= TS_LUA_CACHE_LOOKUP_HIT_FRESH
      if is_wanted and ts.client_request.header['Mobile'] then
        ts.client_request.header['Host'] = 'www.test'
        ts.client_request.set_uri('/mobile')
      end
    end
    function do_remap() ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, late) return 0 end";

#[test]
fn a_host_or_a_path_that_is_changed_after_the_lookup_is_for_the_origin_alone() {
    let origin = Origin::serve(|seen| reply(200).max_age(60).body(seen.field("Host").unwrap() + seen.target()));
    let proxy = scripted(&origin, MOBILE_SITE).record("url_remap.pristine_host_hdr", 1).start();
    let mobile = || get("/page").host("m.test").field("Mobile", 1);

    assert_eq!(proxy.send(mobile()).body, "www.test/mobile");
    for request in [mobile(), mobile().field("Only-On-Miss", 1)] {
        let again = proxy.send(request);
        assert!(again.is_hit() && again.body == "www.test/mobile", "{again:?}");
    }
    assert!(!proxy.send(get("/mobile").host("www.test")).is_hit());
    assert_eq!(proxy.send(get("/page").host("m.test")).body, "m.test/page");

    assert_eq!(proxy.send(request("PURGE", "/page").host("m.test")).status, 200);
    assert!(!proxy.send(mobile()).is_hit());
}

#[test]
fn a_response_for_a_host_that_a_hook_chose_answers_only_those_for_whom_it_chooses_the_same() {
    let origin = echoing("max-age=60", &["Host"]);
    let proxy = rewriting(&origin, "cond %{SEND_REQUEST_HDR_HOOK}\nset-header Host %{CLIENT-HEADER:Tenant}").start();
    let page = |tenant| proxy.send(get("/").field("Tenant", tenant));

    let replies = ["a.test", "b.test", "a.test", "b.test", "a.test", "b.test"].map(page);

    assert!(replies.iter().map(|it| it.body.text()).eq(["a.test", "b.test"].repeat(3)));
    assert_eq!(origin.requests(), 2);
    let proxy = proxy.restart();
    assert_eq!(proxy.send(get("/").field("Tenant", "b.test")).body, "b.test");
    assert_eq!(origin.requests(), 2);
}

#[test]
fn so_does_one_that_varies_on_a_header_that_a_hook_sets_and_no_client_can_claim_the_value() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::serve(move |seen| {
        reply(200).max_age(60).field("Vary", "X-User").body(seen.field("X-User").unwrap()).held_at(&held)
    });
    let proxy = rewriting(&origin, "cond %{SEND_REQUEST_HDR_HOOK}\nset-header X-User %{IP:CLIENT}").start();
    let sources = ["127.0.0.1", OUTSIDER, "127.0.0.1", OUTSIDER];

    let mut waiting = sources.map(|source| Connection::from(source, proxy.address));
    waiting.iter_mut().for_each(|connection| _ = connection.start(&get("/")));
    proxy.settle();
    gate.open();

    assert_eq!(waiting.map(|mut connection| connection.reply().body.text()), sources);
    assert!(sources.iter().all(|source| proxy.send_from(source, get("/")).is_hit()));
    assert_eq!(proxy.send_from("127.0.0.3", get("/").field("X-User", "127.0.0.1")).body, "127.0.0.3");
}

#[test]
fn a_header_that_a_hook_takes_from_outsiders_gets_them_no_insiders_variant() {
    let origin = Origin::serve(|seen| {
        reply(200).max_age(60).field("Vary", "X-Staff").body(if seen.has("X-Staff") { "secret" } else { "public" })
    });
    let rules = "cond %{SEND_REQUEST_HDR_HOOK}\ncond %{IP:CLIENT} =127.0.0.1 [NOT]\nrm-header X-Staff";
    let proxy = rewriting(&origin, rules).start();

    let bodies =
        ["127.0.0.1", "127.0.0.1", OUTSIDER].map(|it| proxy.send_from(it, get("/").field("X-Staff", 1)).body.text());

    assert_eq!(bodies, ["secret", "secret", "public"]);
}

#[test]
fn connection_removes_the_clients_header_and_not_the_operators() {
    let origin = echoing("no-store", &["X-Role", "X-Own", "X-Forwarded-For"]);
    let proxy = rewriting(&origin, "set-header X-Role guest").start();

    let request = get("/").field("X-Own", 1).field("Connection", "X-Role, X-Own, X-Forwarded-For");

    assert_eq!(proxy.send_from(OUTSIDER, request).body, "guest - 127.0.0.2");
}

#[test]
fn a_followed_redirect_takes_no_credential_to_another_server_whoever_added_it() {
    const SECRETS: [&str; 5] = ["Authorization", "Cookie", "X-Api-Key", "X-From-Edge", "X-Edge-Says"];
    let elsewhere = Origin::always(reply(200));
    let location = elsewhere.url();
    let origin =
        Origin::serve(move |seen| reply(302).field("Location", if seen.target() == "/" { "/own" } else { &location }));
    let rules = "cond %{REMAP_PSEUDO_HOOK}\nset-header X-From-Edge s3cret\n\
        cond %{SEND_REQUEST_HDR_HOOK}\nset-header Authorization s3cret\nset-header X-Edge-Says s3cret";
    let setup = rewriting(&origin, rules).record("http.number_of_redirections", 3);
    let proxy = setup.record("http.redirect.actions", "default:follow").start();

    let reply = proxy.send(get("/").field("Cookie", "a=b").field("X-Api-Key", "k").field("Accept-Language", "de"));

    assert_eq!((reply.status, origin.last().target()), (200, "/own"));
    assert!(SECRETS.iter().all(|name| origin.last().has(name)), "{:?}", origin.last());
    assert!(SECRETS.iter().all(|name| !elsewhere.last().has(name)), "{:?}", elsewhere.last());
    assert!(elsewhere.last().has("Accept-Language"));
}
