-- One of a rule's chain of scripts.
local name, code

function __init__(arguments) name, code = arguments[1], tonumber(arguments[2]) end

function do_remap()
  ts.client_request.header.Chain = (ts.client_request.header.Chain or "") .. name
  return code
end

function do_os_response()
  local state = ts.http.get_server_state()
  ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, function() ts.client_response.header.State = state end)
end
