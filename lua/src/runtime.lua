-- The Lua half of a VM: the `ts` table, the coroutines that scripts run on, and whose globals are in view.
--
-- `functions` are the ones written in Rust, by their dotted names. One that begins with `own.` is for this file.
-- A few have `shortcuts`, which are tried first.
local functions, shortcuts, entry_names, FAILED, WAITING, compiles = ...

local error, next, rawget, select, setmetatable, type, unpack = error, next, rawget, select, setmetatable, type, unpack
local create, resume, yield = coroutine.create, coroutine.resume, coroutine.yield
local loadstring, pcall, package, remove, clear = loadstring, pcall, package, table.remove, require("table.clear")

local MOST_IDLE_COROUTINES, LARGEST_REUSED_CONTEXT = 64, 64
local DONE, NIL = {}, {}

local scripts, frames = {}, {} -- both by slot
local script, frame -- those of the running code; there is no frame while a script is loaded or cleaned
local is_requiring = false

-- The `ts` table ------------------------------------------------------------------------------------------------------

local function settle(first, ...)
  if first == FAILED then error((...), 2) end
  if first == WAITING then return settle(yield(WAITING)) end
  return first, ...
end

local ts = {}
for name, raw in next, functions do
  local parent, last = ts, name:match("[^.]+$")
  for part in name:gmatch("([^.]+)%.") do
    if not rawget(parent, part) then parent[part] = {} end
    parent = parent[part]
  end
  if last == "__index" or last == "__newindex" then
    local meta, shortcut = getmetatable(parent) or {}, shortcuts[name] or function() end
    -- These never wait, and are the most used.
    meta[last] = function(_, key, value)
      local is_done, found = shortcut(key, value)
      if is_done then return found end
      local result, failure = raw(key, value)
      if result == FAILED then error(failure, 2) end
      return result
    end
    setmetatable(parent, meta)
  else
    parent[last] = function(...) return settle(raw(...)) end
  end
end
local own = ts.own
ts.own = nil

local function keep(job)
  local number = frame.jobs + 1
  frame.jobs, frame[number] = number, job
  return number
end

-- Gives the number by which Rust can have `job` called with these arguments.
local function keep_call(job, ...)
  if not frame or type(job) ~= "function" then return nil end
  local count = select("#", ...)
  if count == 0 then return keep(job) end
  local arguments = { ... }
  return keep(function() return job(unpack(arguments, 1, count)) end)
end

local hook, schedule, intercept, server_intercept = ts.hook, ts.schedule, ts.http.intercept, ts.http.server_intercept
function ts.hook(point, job)
  if frame then return hook(point, type(job) == "function" and keep(job) or nil) end
  local name = type(job) == "function" and own.entry_for(point)
  if name then script[name] = job end
end
function ts.schedule(_, seconds, ...) return schedule(seconds, keep_call(...)) end
function ts.http.intercept(...) return intercept(keep_call(...)) end
function ts.http.server_intercept(...) return server_intercept(keep_call(...)) end

local function current_frame() return frame or error("ts.ctx: there is no transaction here", 3) end
ts.ctx = setmetatable({}, {
  __index = function(_, key)
    local context = current_frame().context
    local value = context and context[key]
    if value == nil then return own.context_of_others(key) end
    return value
  end,
  __newindex = function(_, key, value)
    local context = current_frame().context or {}
    context[key] = value
    frame.context, frame.writes = context, frame.writes + 1
  end,
})

local stat = {}
stat.__index = stat
for _, method in ipairs({ "increment", "decrement", "get_value", "set_value" }) do
  local raw = own[method]
  stat[method] = function(self, amount) return raw(self.name, amount) end
end
for _, name in ipairs({ "stat_create", "stat_find" }) do
  local raw = ts[name]
  ts[name] = function(metric) return raw(metric) and setmetatable({ name = metric }, stat) or nil end
end

local function add_templates(field, templates)
  for template in templates:gmatch("[^;]+") do
    if not (";" .. package[field] .. ";"):find(";" .. template .. ";", 1, true) then
      package[field] = package[field] .. ";" .. template
    end
  end
end
function ts.add_package_path(templates) add_templates("path", templates) end
function ts.add_package_cpath(templates) add_templates("cpath", templates) end

-- The standard library ------------------------------------------------------------------------------------------------

-- Where distributions put modules for Lua 5.1.
add_templates("path", "/usr/share/lua/5.1/?.lua;/usr/share/lua/5.1/?/init.lua")
add_templates("cpath", "/usr/lib/" .. own.architecture() .. "-linux-gnu/lua/5.1/?.so;/usr/lib64/lua/5.1/?.so")
package.loaded.ts = ts

-- Cores get the text of a module that was checked, whatever is on disk by now.
table.insert(package.loaders, 2, function(name)
  local file, text = own.checked_module(name)
  if not file then file, text = own.read_module(name, (package.searchpath(name, package.path))) end
  if not file then return nil end
  local chunk, failure = loadstring(text, "@" .. file)
  return chunk or error(failure, 0)
end)

local plain_require = require
function require(name)
  local was_requiring = is_requiring
  is_requiring = true
  local is_loaded, result = pcall(plain_require, name)
  is_requiring = was_requiring
  if not is_loaded then error(result, type(result) == "string" and result:find("^module '") and 2 or 0) end
  return result
end

for library, names in next, { [io] = { "open", "lines" }, [_G] = { "dofile", "loadfile" } } do
  for _, name in ipairs(names) do
    local plain = library[name]
    library[name] = function(...)
      local path, mode = ...
      if not frame and type(path) == "string" and not (name == "open" and mode and mode:find("[wa+]")) then
        own.note_file(path)
      end
      return plain(...)
    end
  end
end

-- A script's own coroutines pass a wait on to the one that it runs on.
local function relay(thread, is_alive, ...)
  if ... == WAITING then return relay(thread, resume(thread, yield(WAITING))) end
  return is_alive, ...
end
local function unwrap(is_alive, ...)
  if not is_alive then error((...), 0) end
  return ...
end
function coroutine.resume(thread, ...) return relay(thread, resume(thread, ...)) end
function coroutine.wrap(body)
  local thread = create(body)
  return function(...) return unwrap(relay(thread, resume(thread, ...))) end
end

-- The watchdog cannot see into a handler that its own error has called.
local plain_xpcall = xpcall
function xpcall(body, handler, ...)
  return plain_xpcall(body, function(failure)
    if own.has_watchdog_struck() then return failure end
    return handler(failure)
  end, ...)
end

local print_as_it_is, tostring = print, tostring
function print(...)
  local count, texts = select("#", ...), { ... }
  for position = 1, count do texts[position] = own.printable(tostring(texts[position])) end
  print_as_it_is(unpack(texts, 1, count))
end

function os.exit() error("os.exit: a script cannot end the proxy", 2) end
function debug.sethook() error("debug.sethook: the hook belongs to the watchdog", 2) end
if not compiles then
  jit.off()
  jit.on = function() end
end

-- Globals -------------------------------------------------------------------------------------------------------------
--
-- `_G` stays empty, and shows the running script's table, behind which are the libraries. A transaction writes into that
-- table too. Its frame has the values that it displaced, and the two sets change places whenever it starts or stops.

local base, globals = { ts = ts }, _G
for name, value in next, globals do base[name] = value end
clear(globals)
local view, behind = { __metatable = false }, { __index = base }
setmetatable(globals, view)

local function boxed(value)
  if value == nil then return NIL end
  return value
end

function view.__newindex(_, name, value)
  if is_requiring and rawget(script, name) == nil then
    -- A module is loaded only once, for every script and transaction.
    base[name] = value
    return
  elseif frame and not is_requiring then
    local displaced = frame.displaced or {}
    frame.displaced = displaced
    if displaced[name] == nil then displaced[name] = boxed(rawget(script, name)) end
  end
  script[name] = value
end

local function exchange(displaced)
  for name, other in next, displaced do
    displaced[name] = boxed(rawget(script, name))
    if other == NIL then script[name] = nil else script[name] = other end
  end
end

-- The way in ----------------------------------------------------------------------------------------------------------

local runtime, NO_FRAME = { base = base }, {}
local idle, spare = {}, nil -- coroutines; the spare is the one that was used last

local function trimmed(first, second)
  if second ~= nil then return first, second end
  if first ~= nil then return first end
end

local function serve(job, ...) return serve(yield(DONE, job(...))) end

local function release(slot)
  local released = frames[slot]
  scripts[slot] = nil
  if not released then return end
  if released.writes == 0 and released.jobs <= 1 and not released.displaced then
    released.jobs, released[1] = 0, nil
    return
  end
  local context = released.writes <= LARGEST_REUSED_CONTEXT and released.context or nil
  if context then clear(context) end
  clear(released)
  released.jobs, released.writes, released.context, released.displaced = 0, 0, context, false
end
runtime.release = release

-- Gives true and two results, or false and an error, or the number of the job that goes on after a wait.
-- Every hook of every request comes through here, and each step is paid for.
function runtime.enter(ended_slot, script_slot, frame_slot, number, first, second)
  if ended_slot then release(ended_slot) end
  local own_script, own_frame = scripts[script_slot], frames[frame_slot]
  if not own_frame then
    own_frame = frame_slot and { jobs = 0, writes = 0, displaced = false } or NO_FRAME
    if frame_slot then frames[frame_slot] = own_frame end
  end
  script = own_script
  frame = frame_slot and own_frame
  is_requiring = false
  view.__index = own_script
  local job
  if number < 0 then job = own_script[entry_names[-number]] else job = own_frame[number] end
  local kind = type(job)
  if kind ~= "function" and kind ~= "thread" then return true end
  if own_frame.displaced then exchange(own_frame.displaced) end
  local thread, is_alive, signal = job
  if kind == "thread" then
    own_frame[number] = nil
    is_alive, signal, first, second = resume(thread, trimmed(first, second))
  else
    thread = spare or remove(idle) or create(serve)
    spare = nil
    if first == nil and second == nil then
      is_alive, signal, first, second = resume(thread, job)
    else
      is_alive, signal, first, second = resume(thread, job, trimmed(first, second))
    end
  end
  if own_frame.displaced then exchange(own_frame.displaced) end
  if signal == DONE then
    if spare and #idle < MOST_IDLE_COROUTINES then idle[#idle + 1] = spare end
    spare = thread
    return true, first, second
  elseif signal == WAITING and frame_slot then
    return keep(thread)
  end
  return false, is_alive and "coroutine.yield was called outside any coroutine of the script's own" or signal
end

function runtime.forget(slot, number) frames[slot][number] = nil end

function runtime.context(slot, key)
  local context = frames[slot] and frames[slot].context
  if context then return context[key] end
end

function runtime.compile(slot, text, file)
  local chunk, failure = loadstring(text, "@" .. file)
  scripts[slot] = setmetatable({ [entry_names[1]] = chunk }, behind)
  return failure
end

function runtime.globals(slot) return scripts[slot] end

function runtime.entries(slot)
  local defined = {}
  for number = 1, #entry_names do
    if type(scripts[slot][entry_names[number]]) == "function" then defined[#defined + 1] = number end
  end
  return defined
end

return runtime
