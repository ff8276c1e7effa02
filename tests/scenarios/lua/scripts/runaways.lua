local cases, hoard = {}, {}

function do_remap()
  LEAKED = (LEAKED or 0) + 1
  ts.http.set_resp(200, cases[ts.client_request.get_uri():sub(2)]() .. " " .. LEAKED)
end

local function forever() while true do end end

function cases.well() return #hoard end
cases.loop = forever
function cases.caught() while true do pcall(forever) end end
function cases.handled() xpcall(forever, forever) end
function cases.nested() while true do coroutine.resume(coroutine.create(forever)) end end
function cases.tail() return cases.tail() end
function cases.compiled() jit.on() forever() end
function cases.after_a_wait() ts.sleep(0) forever() end
function cases.between_waits() while true do ts.sleep(0) end end
function cases.recursion() return 1 + cases.recursion() end
function cases.callbacks() return (("x"):gsub(".", cases.callbacks)) end
function cases.coroutines() return (coroutine.wrap(cases.coroutines)()) end
function cases.huge() return ("x"):rep(2 ^ 30) end
function cases.exit() os.exit(1) end
function cases.yield() coroutine.yield() end

function cases.hoard()
  while true do hoard[#hoard + 1] = ("x"):rep(100000) .. #hoard end
end
