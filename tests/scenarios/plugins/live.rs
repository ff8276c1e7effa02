//! Hooks work on the live messages, and mean what they mean in Traffic Server.

use super::*;

fn scripted(origin: &Origin, script: &str) -> Setup {
    let rule = format!("map / {}/ @plugin=tslua.so @pparam=script.lua", origin.url());
    Proxy::before(origin).file("remap.config", rule).file("script.lua", script)
}

#[test]
fn a_cookie_that_is_hidden_for_the_lookup_and_restored_for_the_origin_makes_one_variant() {
    let script = "
        local header = ts.client_request.header
        function do_remap()
          ts.ctx.cookie, header.Cookie = header.Cookie, nil
          ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, function() header.Cookie = ts.ctx.cookie end)
          if ts.client_request.get_uri() == '/shared' then
            ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function() ts.server_request.header.Cookie = nil end)
          end
        end";
    let origin =
        Origin::serve(|seen| reply(200).max_age(60).field("Vary", "Cookie").body(seen.field("Cookie").unwrap()));
    let proxy = scripted(&origin, script).start();

    let bodies = |path| ["a=1", "a=2", "a=3"].map(|cookie| proxy.send(get(path).field("Cookie", cookie)).body.text());

    assert_eq!(bodies("/shared"), ["a=1"; 3]);
    assert_eq!(origin.requests(), 1);
    // Unless the script hides it from the stored request too, the response is for that cookie alone.
    assert_eq!(bodies("/own"), ["a=1", "a=2", "a=3"]);
}

#[test]
fn skipping_the_remap_keeps_a_pristine_host() {
    let origin = Origin::serve(|seen| reply(200).body(seen.field("Host").unwrap()));
    let script = format!(
        "function do_global_read_request()
           ts.client_request.set_url_host('{}')
           ts.client_request.set_url_port({})
           ts.http.skip_remapping_set(1)
         end",
        origin.address.ip(),
        origin.address.port()
    );
    let setup = Setup::new().file("plugin.config", "tslua.so a.lua").file("a.lua", script);
    let proxy = setup.record("url_remap.pristine_host_hdr", 1).start();

    assert_eq!(proxy.send(get("/").host("site.test")).body, "site.test");
}

#[test]
fn with_a_pristine_host_a_choice_between_origins_makes_one_object() {
    let [first, second] = ["first", "second"].map(|name| Origin::always(reply(200).max_age(60).body(name)));
    let script = "function do_remap()
          ts.client_request.set_url_host(ts.client_request.header['Origin-Address'])
          return TS_LUA_REMAP_DID_REMAP
        end";
    let proxy = scripted(&first, script).record("url_remap.pristine_host_hdr", 1).start();
    let from = |origin: &Origin, host| proxy.send(get("/").host(host).field("Origin-Address", origin.address)).body;

    assert_eq!(from(&second, "a.test"), "second");
    assert_eq!(from(&first, "a.test"), "second");
    assert_eq!(from(&first, "b.test"), "first");
}

#[test]
fn a_refresh_in_the_background_is_a_transaction_of_its_own_and_no_hook_follows_a_close() {
    let script = "
        local function note(what) return function() ts.note('hook ' .. ts.http.id() .. ' ' .. what) end end
        function do_remap()
          ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, note('request'))
          ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, note('response'))
          ts.hook(TS_LUA_HOOK_TXN_CLOSE, note('close'))
        end";
    let origin = Origin::always(reply(200).control("max-age=10, stale-while-revalidate=600").field("Age", 20));
    let proxy = scripted(&origin, script).start();

    proxy.get("/");
    assert!(proxy.get("/").is_hit());

    eventually("three transactions were closed", || proxy.log().matches(" close").count() == 3);
    let mut hooks = std::collections::BTreeMap::<_, Vec<_>>::new();
    let log = proxy.log();
    for (id, hook) in log.lines().filter_map(|line| line.split_once("hook ")?.1.split_once(' ')) {
        hooks.entry(id).or_default().push(hook);
    }
    let mut orders: Vec<_> = hooks.values().map(|hooks| hooks.join(" ")).collect();
    orders.sort();
    assert_eq!(orders, ["close", "request response close", "request response close"]);
}

#[test]
fn each_rule_has_its_own_plugin_which_knows_its_urls() {
    let origin = Origin::always(reply(200));
    let rules = ["a", "b"].map(|site| format!("map http://{site}.test/ {}/ @plugin=probe.so\n", origin.url()));
    let proxy = Setup::new().file("remap.config", rules.concat()).start_example("probe");

    let notes = ["a.test", "a.test", "b.test"]
        .map(|host| proxy.send(get("/").host(host).at("Remap", "own-state")).field("Notes").unwrap());

    assert_eq!(notes, ["http://a.test/ 0", "http://a.test/ 1", "http://b.test/ 0"]);
}

#[test]
fn a_connection_has_a_hook_at_its_start_that_can_refuse_it_and_one_after_its_last_transaction() {
    let origin = Origin::always(reply(200));
    let proxy = probed(&origin).start_example("probe");
    let mut connection = proxy.connect();
    let client = connection.stream().local_addr().unwrap();

    (0..2).for_each(|_| assert_eq!(connection.send(get("/").at("Close", "trace")).status, 200));
    drop(connection);

    eventually("the connection was closed", || proxy.log().contains(&format!("ConnectionClose {client}")));
    let log = proxy.log();
    let is_wanted = |line: &&str| line.ends_with(&client.to_string()) || line.starts_with("probe: closed");
    let order: Vec<_> = log.lines().filter(is_wanted).filter_map(|line| line.split(' ').nth(1)).collect();
    assert_eq!(order, ["ConnectionStart", "closed", "closed", "ConnectionClose"]);
    assert!(Connection::from("127.0.0.9", proxy.address).closes());
}

#[test]
fn a_handle_names_its_header_through_other_changes_and_later_hooks() {
    let origin = Origin::serve(|seen| reply(200).body(seen.field("Twice").unwrap()));
    let proxy = probed(&origin).start_example("probe");
    let request = get("/").field("Gone", 1).field("Twice", "one").field("Twice", "two").at("ReadRequest", "hold two");
    let changed = request.at("ReadRequest", "remove Gone").at("PreRemap", format!("field Long {}", "x".repeat(5000)));

    assert_eq!(proxy.send(changed.at("PostRemap", "set-held three")).body, "one, three");
}

#[test]
fn a_fetch_that_others_wait_for_outlives_the_client_that_began_it() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(60).body("page").held_at(&gate));
    let proxy = probed(&origin).start_example("probe");
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    first.start(&get("/").at("ReadResponse", "field Seen yes"));
    eventually("the origin was asked", || origin.requests() == 1);
    second.start(&get("/"));
    eventually("the second request waited", || proxy.ctl("metric match collapsed_requests").trim().ends_with(" 1"));

    rustix::net::sockopt::set_socket_linger(first.stream(), Some(std::time::Duration::ZERO)).unwrap();
    drop(first);
    gate.open();

    let reply = second.reply();
    assert_field(&reply, "Seen", "yes");
    assert_eq!((reply.body.text(), origin.requests()), ("page".into(), 1));
}

#[test]
fn a_script_is_told_sizes_counts_errors_and_whether_a_response_is_cacheable() {
    let script = "
        local function tell(name, ...) ts.client_response.header[name] = table.concat({ ... }, ' ') end
        function do_remap()
          ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function()
            local before = ts.server_response.is_cacheable()
            ts.server_response.header['Cache-Control'] = 'max-age=60'
            ts.ctx.cacheable = before .. ' ' .. ts.server_response.is_cacheable()
          end)
          ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, function()
            tell('Cacheable', ts.ctx.cacheable or '-')
            tell('Heads', ts.client_request.get_header_size(), math.min(ts.server_request.get_header_size(), 1))
            tell('Bodies', ts.client_request.get_body_size(), ts.server_request.get_body_size())
            tell('Server', ts.http.server_transaction_count(), ts.http.get_server_protocol_stack())
            tell('Ram', ts.http.txn_info_get(TS_LUA_TXN_INFO_CACHE_HIT_RAM))
            tell('Errors', ts.http.get_client_received_error(), ts.http.get_client_sent_error(),
              ts.http.get_server_received_error(), ts.http.get_server_sent_error())
          end)
        end";
    let origin = Origin::always(reply(200).control("no-store"));
    let proxy = scripted(&origin, script).start();
    let mut connection = proxy.connect();

    let [miss, _, hit] = [(); 3].map(|()| connection.send(get("/").host("a")));
    let post = connection.send(request("POST", "/form").body("12345"));

    for (name, value) in [("Cacheable", "0 1"), ("Heads", "27 1"), ("Server", "1 http/1.1 tcp ipv4"), ("Ram", "0")] {
        assert_field(&miss, name, value);
    }
    for (name, value) in [("Heads", "27 0"), ("Server", "0"), ("Ram", "1"), ("Errors", "0 0 0 0 0")] {
        assert_field(&hit, name, value);
    }
    assert_field(&post, "Bodies", "5 5");
    assert_field(&post, "Server", "2 http/1.1 tcp ipv4");
}

#[test]
fn a_rule_can_set_its_own_threshold_for_slow_requests_and_allow_a_post_without_a_length() {
    let origin = Origin::always(reply(200));
    let overrides = "@plugin=conf_remap.so @pparam=proxy.config.http.slow.log.threshold=1 \
        @pparam=proxy.config.http.post.check.content_length.enabled=0";
    let rules = format!("map /lax {0}/lax {overrides} @plugin=probe.so\nmap / {0}/ @plugin=probe.so", origin.url());
    let proxy = Setup::new().file("remap.config", rules).start_example("probe");

    let statuses = ["/strict", "/lax"].map(|path| proxy.send(request("POST", path).at("All", "trace")).status);

    assert_eq!(statuses, [411, 200]);
    eventually("the request was reported", || proxy.log().contains("Slow Request"));
    assert!(proxy.log().lines().filter(|line| line.contains("Slow Request")).all(|line| line.contains("/lax")));
}
