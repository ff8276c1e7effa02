-- What the other scripts share. A request names its case in the field `Case`, and what the case shows comes back in
-- the field `Shown`.
local kit = {}

function kit.text(...)
  local words = {}
  for position = 1, select("#", ...) do words[position] = tostring((select(position, ...))) end
  return table.concat(words, " ")
end

function kit.show(...)
  ts.ctx.shown = (ts.ctx.shown and ts.ctx.shown .. "; " or "") .. kit.text(...)
end

-- Has `last` called just before the reply is sent. Traffic Server keeps one function for each hook.
function kit.at_the_end(last) ts.ctx.last = last end

local function report()
  local code = ts.ctx.last and ts.ctx.last()
  ts.client_response.header.Shown = ts.ctx.shown
  return code or 0
end

function kit.run(cases)
  local case = cases[ts.client_request.header.Case or ""]
  if not case then return 0 end
  ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, report)
  return case() or 0
end

function kit.response(fields, body)
  return "HTTP/1.1 200 OK\r\n" .. fields .. "Content-Length: " .. #body .. "\r\n\r\n" .. body
end

return kit
