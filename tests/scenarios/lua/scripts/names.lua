-- Answers with the name of every function of `ts`, and of the constants: those that can be listed, or are asked for.
local function walk(table_, prefix, names)
  if getmetatable(table_) then names[#names + 1] = prefix end
  for name, value in pairs(table_) do
    if type(value) == "table" then walk(value, prefix .. "." .. name, names) else names[#names + 1] = prefix .. "." .. name end
  end
  return names
end

function do_remap()
  local names, libraries = walk(ts, "ts", {}), getmetatable(getfenv(1))
  for name in pairs(libraries and libraries.__index or {}) do
    if name:find("^TS_LUA_") then names[#names + 1] = name end
  end
  for name in (ts.client_request.header.Wanted or ""):gmatch("%S+") do
    if _G[name] then names[#names + 1] = name end
  end
  local body = table.concat(names, " ")
  ts.http.intercept(function() ts.say("HTTP/1.1 200 OK\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body) end)
end
