-- Notes each hook in a field of the request, which every hook of both servers can reach.
local function note(word)
  ts.client_request.header.Order = (ts.client_request.header.Order or "order:") .. " " .. word
end

function do_global_pre_remap() note("pre_remap") end
function do_global_post_remap() note("post_remap") end
function do_global_read_cache() note("read_cache") end
function do_global_cache_lookup_complete() note("lookup") end
function do_global_os_dns() note("dns") end
function do_global_send_request() note("send_request") end
function do_global_read_response() note("read_response") end

function do_global_read_request()
  note(ts.client_request.get_url())
  ts.ctx.early = "kept"
  local case = ts.client_request.header.Case
  if case == "refusal" then
    ts.http.set_resp(401, "who?")
    return 1
  elseif case == "host" then
    ts.client_request.header.Host = "site.test"
  elseif case == "skip" then
    ts.http.skip_remapping_set(1)
  elseif case == "intercept" then
    ts.http.intercept(function() ts.say("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nearly") end)
  end
  return 0
end

ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, function()
  ts.client_response.header.Order = ts.client_request.header.Order
  ts.client_response.header.Early = ts.ctx.early
end)
