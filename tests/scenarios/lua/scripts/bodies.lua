ts.add_package_path(ts.get_config_dir() .. "/?.lua")
local kit = require("kit")
local show, at_the_end, cases = kit.show, kit.at_the_end, {}

function do_remap() return kit.run(cases) end

local function at_lookup(job) ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, job) end

function cases.lookup()
  ts.hook(TS_LUA_HOOK_READ_CACHE_HDR, function() show("read") end)
  at_lookup(function()
    show(ts.http.get_cache_lookup_status(), ts.http.get_cache_lookup_url())
    if ts.http.get_cache_lookup_status() == TS_LUA_CACHE_LOOKUP_HIT_FRESH then
      show(ts.cached_response.get_status(), ts.cached_response.get_version(), ts.cached_response.header.ETag)
      show(ts.cached_response.get_headers().Etag, ts.cached_response.header_table.ETag[1])
    end
  end)
end

function cases.stale() at_lookup(function() ts.http.set_cache_lookup_status(TS_LUA_CACHE_LOOKUP_HIT_STALE) end) end
function cases.miss() at_lookup(function() ts.http.set_cache_lookup_status(TS_LUA_CACHE_LOOKUP_MISS) end) end
function cases.key() ts.http.set_cache_url("http://one.test/key") end

function cases.second_key()
  at_lookup(function()
    if not ts.ctx.again then ts.http.redo_cache_lookup(ts.client_request.header.To) end
    ts.ctx.again = true
  end)
end

function cases.lookup_url() ts.http.set_cache_lookup_url("http://one.test/key") end
function cases.no_cache() ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_HTTP, 0) end
function cases.no_store() ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function() ts.http.set_server_resp_no_store(1) end) end

local function mark(data, eos) return data .. (eos == 1 and "+" or ""), eos end

function cases.transform() ts.hook(TS_LUA_RESPONSE_TRANSFORM, mark) end

function cases.transform_each()
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, mark)
  ts.http.resp_cache_transformed(0)
  ts.http.resp_cache_untransformed(1)
end

function cases.transform_unstored()
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, mark)
  ts.http.resp_cache_transformed(0)
end

function cases.transform_lengths()
  ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos)
    ts.ctx.len = ts.ctx.len or ts.http.resp_transform.get_upstream_bytes()
    if eos == 1 then return (ts.ctx.len == TS_LUA_INT64_MAX and "unknown" or ts.ctx.len) .. " bytes", 1 end
    return "", 0
  end)
end

function cases.request_transform()
  ts.hook(TS_LUA_REQUEST_TRANSFORM, function(data, eos)
    ts.http.req_transform.set_upstream_bytes(ts.http.req_transform.get_downstream_bytes())
    return data:upper(), eos
  end)
end

local function answer(first, second)
  local response = kit.response("Cache-Control: max-age=60\r\n", first .. second)
  ts.say(response:sub(1, 20))
  ts.flush()
  ts.sleep(0)
  ts.say(response:sub(21))
end

function cases.intercept() ts.http.intercept(answer, "from ", "script") end
function cases.server_intercept() ts.http.server_intercept(answer, "as ", "origin") end

function cases.fetch()
  ts.hook(TS_LUA_HOOK_POST_REMAP, function()
    local options = { method = "POST", body = "posted", header = { Case = "inner" }, cliaddr = "127.0.0.9:1234" }
    local got = ts.fetch("http://site.test/inner", options)
    show(got.status, got.body, got.header.Own, got.truncated, got.header.Shown)
    ts.http.intercept(function() ts.say(kit.response("", "done")) end)
  end)
end

function cases.inner()
  show(ts.http.is_internal_request(), ts.http.get_plugin_tag(), ts.client_request.client_addr.get_addr())
end

function cases.combine()
  ts.http.server_intercept(function()
    local all = ts.fetch_multi({ { "http://site.test/part" } })
    ts.say(kit.response("", kit.text(#all, all[1].status, all[1].body)))
  end)
end

function cases.follow() ts.http.enable_redirect(1) end

function cases.elsewhere()
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function()
    if not ts.ctx.is_sent then ts.http.redirect_url_set(ts.client_request.header.To) end
    ts.ctx.is_sent = true
  end)
end

local is_scheduled_done = false

function cases.schedule()
  at_the_end(function()
    ts.schedule(TS_LUA_THREAD_POOL_NET, 0, function(word) is_scheduled_done = word end, "ran")
    while not is_scheduled_done do ts.sleep(0) end
    show(is_scheduled_done)
  end)
end
