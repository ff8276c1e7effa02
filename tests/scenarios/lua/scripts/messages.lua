ts.add_package_path(ts.get_config_dir() .. "/?.lua")
local kit = require("kit")
local show, at_the_end, cases, origin_port = kit.show, kit.at_the_end, {}, nil

function __init__(arguments)
  origin_port = tonumber(arguments[1])
  ARGUMENTS = kit.text(arguments[0], #arguments, arguments[2])
end

function do_remap() return kit.run(cases) end

function cases.arguments() show(ARGUMENTS) end

function cases.url()
  show(ts.client_request.get_url(), ts.client_request.get_pristine_url(), ts.client_request.header.Host)
  show(ts.client_request.get_url_scheme(), ts.client_request.get_url_host(), ts.client_request.get_url_port())
  show(ts.client_request.get_uri(), ts.client_request.get_uri_params(), ts.client_request.get_uri_args())
  show(ts.client_request.get_method(), ts.client_request.get_version())
  ts.hook(TS_LUA_HOOK_POST_REMAP, function() show(ts.client_request.header.Host) end)
end

function cases.rule()
  show(ts.remap.get_from_url(), ts.remap.get_from_url_scheme(), ts.remap.get_from_url_host())
  show(ts.remap.get_from_url_port(), ts.remap.get_from_uri(), ts.http.get_remap_from_url())
  show(ts.remap.get_to_url(), ts.remap.get_to_url_scheme(), ts.remap.get_to_url_host())
  show(ts.remap.get_to_url_port(), ts.remap.get_to_uri(), ts.http.get_remap_to_url())
end

function cases.new_path() ts.client_request.set_uri("/other") end
function cases.new_path_with_query() ts.client_request.set_uri("/other?in=path") end
function cases.new_method() ts.client_request.set_method("DELETE") end
function cases.negative() return TS_LUA_REMAP_ERROR end

function cases.new_query()
  ts.client_request.set_uri_args("n=6&p=7")
  ts.client_request.set_uri_params("v=2")
  return TS_LUA_REMAP_DID_REMAP
end

function cases.no_query()
  ts.client_request.set_uri_args("")
  ts.client_request.set_uri_params("")
end

function cases.new_origin()
  ts.client_request.set_url_host(ts.client_request.header.Origin)
  ts.client_request.set_url_port(origin_port)
  ts.client_request.set_url_scheme("http")
  return TS_LUA_REMAP_DID_REMAP
end

function cases.old_client()
  ts.client_request.set_version("1.0")
  show(ts.client_request.get_version())
end

function cases.request_fields()
  show(ts.client_request.header["x-two"], ts.client_request.header.Missing, ts.client_request.get_headers()["X-Two"])
  show(ts.client_request.header_table["X-Two"][2], ts.client_request.header_table.Missing)
  show(ts.client_request.get_header_block():match("X%-Two: 1\r\nX%-Two: 2\r\n") ~= nil)
  show(ts.client_request.get_headers()["User-Agent"], ts.client_request.get_headers()["x-small"])
  ts.client_request.header["X-Two"] = 3
  ts.client_request.header["X-Gone"] = nil
  ts.client_request.header["X-New"] = "new"
end

function cases.server_request()
  show(ts.server_request.get_uri(), ts.server_request.header.Host)
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function()
    show(ts.server_request.get_url_scheme(), ts.server_request.get_url_host(), ts.server_request.get_uri())
    show(ts.server_request.get_uri_params(), ts.server_request.get_uri_args())
    show(ts.server_request.get_method(), ts.server_request.get_version())
    show(ts.server_request.header.Case, ts.server_request.get_headers().Case, ts.server_request.header_table.Case[1])
    ts.server_request.set_uri("/sent")
    ts.server_request.set_uri_params("p=2")
    ts.server_request.set_uri_args("q=3")
    ts.server_request.set_version("1.0")
    ts.server_request.header.Case = nil
    ts.server_request.header.Host = "told.test"
  end)
end

function cases.whole_url()
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function()
    ts.server_request.set_url_scheme("https")
    ts.server_request.set_url_host("named.test")
  end)
end

function cases.server_response()
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function()
    show(ts.server_response.get_status(), ts.server_response.get_version(), ts.server_response.get_maxage())
    show(ts.server_response.header.Own, ts.server_response.get_headers().Own, ts.server_response.header_table.Own[1])
    ts.server_response.set_status(200)
    ts.server_response.set_version("1.0")
    show(ts.server_response.get_version())
    ts.server_response.header.Own = nil
    ts.server_response.header["Cache-Control"] = "max-age=60"
  end)
end

function cases.client_response()
  at_the_end(function()
    show(ts.client_response.get_status(), ts.client_response.get_version())
    show(ts.client_response.header.Own, ts.client_response.get_headers().Own, ts.client_response.header_table.Own[1])
    ts.client_response.set_status(404)
    ts.client_response.header.Own = "changed"
  end)
end

function cases.own_reply() ts.http.set_resp(403, "not for you\n") end

function cases.own_reply_in_parts()
  ts.http.set_retstatus(410)
  ts.http.set_retbody("gone")
end

function cases.redirect()
  ts.http.set_resp(302)
  at_the_end(function() ts.client_response.header.Location = "http://elsewhere.test/" end)
end

function cases.refusal()
  ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, function() return -1 end)
  at_the_end(function() ts.client_response.set_error_resp(404, "bad luck") end)
end

function cases.connection()
  local ip, port, family = ts.client_request.client_addr.get_addr()
  show(ip, family == TS_LUA_AF_INET, ts.client_request.client_addr.get_ip(), select(2, ts.http.get_ssn_remote_addr()) == port)
  show(ts.client_request.client_addr.get_incoming_port(), ts.http.get_client_protocol_stack())
  show(ts.client_request.get_ssl_reused(), ts.client_request.get_ssl_protocol(), ts.client_request.get_ssl_cipher())
  show(ts.http.is_internal_request(), ts.http.get_plugin_tag(), ts.http.is_websocket(), ts.http.transaction_count())
end

function cases.server_address()
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function()
    show(ts.server_request.server_addr.get_ip() .. ":" .. ts.server_request.server_addr.get_port())
    show(select(2, ts.server_request.server_addr.get_addr()))
    show(select(2, ts.server_request.server_addr.get_nexthop_addr()))
    show(ts.server_request.server_addr.get_nexthop_name() .. ":" .. ts.server_request.server_addr.get_nexthop_port())
  end)
  at_the_end(function() show(ts.http.get_server_state() == TS_LUA_SRVSTATE_CONNECTION_ALIVE) end)
end

function cases.chosen_address()
  ts.server_request.server_addr.set_addr(ts.client_request.header.Origin, origin_port, TS_LUA_AF_INET)
end

function cases.parent()
  show(ts.http.get_parent_proxy())
  ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, function()
    ts.http.set_parent_proxy(ts.client_request.header.Origin, origin_port)
    ts.http.set_parent_selection_url("http://by.test/this")
    show(select(2, ts.http.get_parent_proxy()), ts.http.get_parent_selection_url())
  end)
end

function cases.digests()
  show(ts.md5("/foo"), ts.sha1("/foo"), ts.sha256("/foo"):sub(1, 16))
  show(ts.base64_encode(ts.md5_bin("a")), ts.base64_encode(ts.sha1_bin("a")), ts.base64_encode(ts.sha256_bin("a")):sub(1, 8))
  show(ts.hmac_md5("6b6579", "a"):sub(1, 8), ts.hmac_sha1("6b6579", "a"):sub(1, 8), ts.hmac_sha256("6b6579", "a"):sub(1, 8))
end

function cases.codings()
  show(ts.base64_decode("YWI"), ts.base64_decode("YWJj\nYWJj"), ts.base64_decode("-_-_") == ts.base64_decode("+/+/"))
  show(ts.escape_uri("/a b?c=~&d=%20[+]\n"), ts.escape_uri("\200") == "\200", ts.unescape_uri("a+b%2F%41"))
end

function cases.records()
  show(ts.http.config_int_get(TS_LUA_CONFIG_HTTP_CACHE_HTTP), ts.mgmt.get_int("proxy.config.http.cache.http"))
  ts.http.config_int_set(TS_LUA_CONFIG_HTTP_ANONYMIZE_REMOVE_COOKIE, 1)
  ts.http.config_float_set(TS_LUA_CONFIG_HTTP_CACHE_HEURISTIC_LM_FACTOR, 0.5)
  ts.http.config_string_set(TS_LUA_CONFIG_HTTP_GLOBAL_USER_AGENT_HEADER, "scripted")
  show(ts.http.config_int_get(TS_LUA_CONFIG_HTTP_ANONYMIZE_REMOVE_COOKIE))
  show(ts.http.config_float_get(TS_LUA_CONFIG_HTTP_CACHE_HEURISTIC_LM_FACTOR))
  show(ts.http.config_string_get(TS_LUA_CONFIG_HTTP_GLOBAL_USER_AGENT_HEADER))
  show(ts.mgmt.get_float("proxy.config.http.cache.heuristic_lm_factor"))
  show(ts.mgmt.get_string("proxy.config.http.response_server_str"), ts.mgmt.get_int("proxy.config.nothing") or nil)
end

function cases.stat()
  local made = ts.stat_create("scripted", TS_LUA_RECORDDATATYPE_INT, TS_LUA_STAT_NON_PERSISTENT, TS_LUA_STAT_SYNC_SUM)
  made:set_value(40)
  show(ts.stat_find("scripted"):get_value(), ts.stat_find("unmade"))
end

function cases.failure() error("on purpose") end
function cases.split() ts.client_request.header.Split = "a\r\nInjected: yes" end

function cases.global()
  show(LEFT_BEHIND)
  LEFT_BEHIND = "left"
end
