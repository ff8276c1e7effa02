-- Cases for what Traffic Server does otherwise, or what only a test beside the script can see.
ts.add_package_path(ts.get_config_dir() .. "/?.lua")
local kit, ffi = require("kit"), require("ffi")
local show, at_the_end, cases = kit.show, kit.at_the_end, {}
local header = ts.client_request.header

ffi.cdef("int getsockopt(int, int, int, int *, unsigned *);")
local MARK, TOS = { 1, 36 }, { 0, 1 }

local function option(descriptor, name)
  local value = ffi.new("int[1]")
  assert(ffi.C.getsockopt(descriptor, name[1], name[2], value, ffi.new("unsigned[1]", 4)) == 0)
  return value[0]
end

local function failure(...) return select(2, pcall(...)) end

function do_remap() return kit.run(cases) end

function cases.folders()
  show(ts.get_config_dir(), ts.get_runtime_dir(), ts.get_plugin_dir() == ts.get_install_dir() .. "/modules")
  show(ts.get_traffic_server_version())
end

function cases.identity()
  show(ts.process.uuid(), ts.http.ssn_id(), ts.http.id(), ts.http.transaction_count(), ts.now())
  show(ts.client_request.client_addr.get_port())
end

function cases.tls()
  show(ts.client_request.get_ssl_reused(), ts.client_request.get_ssl_protocol(), ts.client_request.get_ssl_cipher())
  show(ts.client_request.get_ssl_curve(), ts.http.get_client_protocol_stack())
end

function cases.certificate()
  local it = ts.client_request
  local function list(names) return names and table.concat(names, ",") end
  header.Subject, header.Issuer = it.client_cert_get_subject(), it.client_cert_get_issuer()
  header.Serial, header.Pem = it.client_cert_get_serial(), it.client_cert_get_pem()
  header.Start, header.End = it.client_cert_get_not_before(), it.client_cert_get_not_after()
  header.Signature = it.client_cert_get_signature()
  show(it.client_cert_get_version(), list(it.client_cert_get_san_dns()), list(it.client_cert_get_san_ip()))
  show(list(it.client_cert_get_san_email()), list(it.client_cert_get_san_uri()), it.server_cert_get_subject())
end

function cases.proxied()
  local function text(key) return ts.client_request.get_pp_info(key) end
  local function number(key) return ts.client_request.get_pp_info_int(key) end
  show(text(TS_LUA_PP_INFO_SRC_ADDR), number(TS_LUA_PP_INFO_SRC_PORT), text(TS_LUA_PP_INFO_DST_ADDR))
  show(number(TS_LUA_PP_INFO_DST_PORT), number(TS_LUA_PP_INFO_VERSION), number(TS_LUA_PP_INFO_PROTOCOL))
  show(number(TS_LUA_PP_INFO_SOCK_TYPE), text(0xEA), text(0x02))
end

function cases.verified()
  show(ts.client_request.client_addr.get_verified_addr())
  ts.client_request.client_addr.set_verified_addr("2001:db8::1", TS_LUA_AF_INET6)
  local began = ts.now()
  ts.sleep_ms(20)
  show(ts.client_request.client_addr.get_verified_addr())
  show(ts.now() - began > 0.015)
end

function cases.strategy()
  show(ts.http.get_next_hop_strategy())
  ts.http.set_next_hop_strategy(header.Strategy)
  show(ts.http.get_next_hop_strategy())
end

function cases.websocket() show(ts.http.is_websocket()) end

function cases.milestones()
  ts.sleep(0.02)
  at_the_end(function()
    local at = ts.http.milestone_get
    show(at(TS_LUA_MILESTONE_SM_START), at(TS_LUA_MILESTONE_SERVER_READ_HEADER_DONE) >= 0.02)
    show(ts.http.milestone_get(TS_LUA_MILESTONE_SM_FINISH))
  end)
end

function cases.service()
  ts.http.client_packet_tos_set(0x20)
  ts.http.server_packet_tos_set(0x28)
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function()
    show(option(ts.http.get_client_fd(), TOS), option(ts.http.get_server_fd(), TOS))
  end)
end

function cases.service_class()
  ts.http.client_packet_dscp_set(10)
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function() ts.http.server_packet_dscp_set(12) end)
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function()
    show(option(ts.http.get_client_fd(), TOS), option(ts.http.get_server_fd(), TOS))
  end)
end

function cases.marks()
  ts.http.client_packet_mark_set(7)
  if option(ts.http.get_client_fd(), MARK) ~= 7 then return show("not permitted") end
  ts.http.server_packet_mark_set(9)
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function() show(option(ts.http.get_server_fd(), MARK)) end)
end

function cases.outgoing()
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function()
    ts.server_request.server_addr.set_outgoing_addr("127.0.0.77", 0, TS_LUA_AF_INET)
  end)
  at_the_end(function() show(ts.server_request.server_addr.get_outgoing_port()) end)
end

function cases.old_reply() at_the_end(function() ts.client_response.set_version("1.0") end) end

function cases.impatient()
  ts.http.timeout_set(TS_LUA_TIMEOUT_NO_ACTIVITY, 30)
  ts.http.config_int_set("proxy.config.http.connect_attempts_max_retries", 0)
  at_the_end(function() show(ts.http.get_server_state() == TS_LUA_SRVSTATE_INACTIVE_TIMEOUT) end)
end

function cases.lookup() show(ts.host_lookup("known.test"), ts.host_lookup("unknown.test")) end

function cases.unlogged()
  show(ts.http.cntl_get(TS_LUA_HTTP_CNTL_GET_LOGGING_MODE))
  ts.http.cntl_set(TS_LUA_HTTP_CNTL_SET_LOGGING_MODE, 0)
  show(ts.http.cntl_get(TS_LUA_HTTP_CNTL_LOGGING_MODE))
end

function cases.messages()
  ts.debug("unwanted", "a hidden message")
  ts.debug("a usual message")
  ts.debug("mine", "a tagged message")
  show(ts.is_debug_tag_set("mine"), ts.is_debug_tag_set("unwanted"))
  ts.status("a status")
  ts.note("a note")
  ts.warning("a warning")
  ts.http.set_debug(1)
  ts.client_response.header.Early = "too early"
  ts.http.config_int_set(TS_LUA_CONFIG_HTTP_DEFAULT_BUFFER_SIZE, 4)
  at_the_end(function() ts.error("an error\nof two lines") end)
end

function cases.grave() show(failure(ts.alert, "a"), failure(ts.fatal, "b"), failure(ts.emergency, "c")) end

function cases.count()
  local stat = ts.stat_create("lua.counted", TS_LUA_RECORDDATATYPE_INT, TS_LUA_STAT_PERSISTENT, TS_LUA_STAT_SYNC_COUNT)
  stat:increment(5)
  stat:decrement(2)
  show(stat:get_value(), ts.mgmt.get_int("lua.counted"), ts.mgmt.get_counter("proxy.process.http.incoming_requests") > 0)
end

function cases.mistakes()
  show(failure(function() header["a b"] = 1 end))
  show(failure(function() header.Name = {} end))
  show(failure(function() ts.client_request.set_url_port(70000) end))
  show(failure(function() ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_HTTP, 7) end))
  show(failure(function() ts.say("text") end))
end

function cases.absent() show(failure(assert(loadstring("return " .. header.Name))(), "")) end

function cases.hostile()
  local text = "x\r\nInjected: yes\r\n\r\n"
  ts.client_request.set_uri("/" .. text)
  ts.client_request.set_uri_args(text)
  show(pcall(ts.client_request.set_method, text), pcall(ts.client_request.set_url_host, text) or nil)
  ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, function() ts.server_request.header.Sent = text end)
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function() ts.server_response.header.Read = text end)
  at_the_end(function() ts.client_response.header.Last = text end)
end

SETTING, DOOMED = "as loaded", "alive"

function cases.globals()
  show(SETTING, DOOMED, MINE)
  SETTING, DOOMED, MINE = header.Value, nil, header.Value
  ts.ctx.value = header.Value
  ts.fetch(ts.client_request.get_pristine_url())
  at_the_end(function() show(SETTING, DOOMED, _G.MINE, ts.ctx.value) end)
end

function cases.own_coroutine()
  local next_status = coroutine.wrap(function()
    while true do coroutine.yield(ts.fetch("/inner", { header = { Host = "site.test" } }).status) end
  end)
  show(next_status(), select(2, pcall(next_status)))
end

function cases.together()
  local all = ts.fetch_multi({ { "http://site.test/a" }, { "http://site.test/b", { method = "PUT" } }, { "http://site.test/c" } })
  ts.http.set_resp(200, kit.text(all[1].body, all[2].body, all[3].body))
end

function cases.twice()
  ts.hook(TS_LUA_HOOK_POST_REMAP, function() show("first") end)
  ts.hook(TS_LUA_HOOK_POST_REMAP, function() show("second") end)
end

function cases.later()
  ts.ctx.word = "kept"
  ts.schedule(TS_LUA_THREAD_POOL_TASK, 0.01, function(path) ts.fetch("http://site.test" .. path .. ts.ctx.word) end, "/later/")
end

function cases.closing()
  local name = ts.client_request.get_uri()
  ts.hook(TS_LUA_HOOK_TXN_CLOSE, function() ts.note(name .. " aborted: " .. ts.http.is_aborted()) end)
end

function cases.append()
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos)
    ts.http.resp_transform.set_downstream_bytes(ts.http.resp_transform.get_upstream_bytes() + 4)
    ts.sleep(0)
    return eos == 1 and data .. "TAIL" or data, eos
  end)
end

function cases.pieces()
  local largest = 0
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos)
    ts.http.resp_transform.set_upstream_watermark_bytes(300000)
    largest = math.max(largest, #data)
    if largest <= 65536 then ts.sleep(0.02) end
    return eos == 1 and kit.text(ts.http.resp_transform.get_upstream_watermark_bytes(), largest > 65536) or "", eos
  end)
end

function cases.upload()
  ts.hook(TS_LUA_REQUEST_TRANSFORM, function(data, eos)
    ts.http.req_transform.set_downstream_watermark_bytes(100000)
    return data .. (eos == 1 and ts.http.req_transform.get_downstream_watermark_bytes() or ""), eos
  end)
end

function cases.early_end() ts.hook(TS_LUA_RESPONSE_TRANSFORM, function() return "enough", 1 end) end

function cases.broken_transform()
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos) return eos == 1 and error("at the end") or data, eos end)
end

function cases.endless()
  ts.http.intercept(function()
    local block = ("x"):rep(65536)
    ts.say("HTTP/1.0 200 OK\r\n\r\n")
    while true do ts.say(block) end
  end)
end

function cases.fetch_endless()
  local got = ts.fetch("http://site.test/", { header = { Case = "endless" } })
  show(got.status, #got.body, got.truncated)
end

function cases.native()
  ts.add_package_cpath(ts.get_config_dir() .. "/?.so")
  show(require("native"))
end
