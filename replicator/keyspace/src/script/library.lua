-- Builds what a script sees, and runs it. Returns whether it succeeded, its result or error, and the line of the error.
--
-- The script gets a list of allowed names, not Lua's globals with some removed. A built-in function whose one call can
-- take long is charged for first, and one that could show an address is replaced.
local host, script, keys, args = ...

local error, getmetatable, rawget, select, type, unpack = error, getmetatable, rawget, select, type, unpack
local native_pcall, native_tostring, tonumber = pcall, tostring, tonumber
local string, table, math = string, table, math
local abs, floor, format, sub = math.abs, math.floor, string.format, string.sub
local concat, insert, maxn, remove, sort = table.concat, table.insert, table.maxn, table.remove, table.sort
local spend, search = host.spend, host.search

local function expect(value, wanted, name)
  if type(value) ~= wanted then
    error(format("bad argument #1 to '%s' (%s expected, got %s)", name, wanted, type(value)), 3)
  end
end

-- Errors

-- `caught` raises the error again if it was a limit.
local function settle(succeeded, ...)
  if succeeded then return true, ... end
  local problem = host.caught((...))
  if type(problem) == "table" and type(rawget(problem, "err")) == "string" then problem = problem.err end
  return false, problem
end

local function pcall(...) return settle(native_pcall(...)) end

-- The handler runs after the stack has unwound. Lua would run it with instruction counting switched off.
local function handle(handler, succeeded, ...)
  if succeeded then return true, ... end
  return false, (select(2, pcall(handler, (host.caught((...))))))
end

local function safe_xpcall(body, handler) return handle(handler, native_pcall(body)) end

-- Names and order

local names, named = {}, 0

local function tostring(value)
  local kind = type(value)
  if kind ~= "table" and kind ~= "function" then return native_tostring(value) end
  local meta = getmetatable(value)
  local custom = type(meta) == "table" and rawget(meta, "__tostring")
  if custom then return (custom(value)) end
  if not names[value] then
    named = named + 1
    names[value] = format("%s: 0x%08x", kind, named)
  end
  return names[value]
end

-- A walk is the keys that remain, and how many of them it has passed.
local function advance(walk, subject)
  for index = (walk.passed or 0) + 1, #walk do
    local value = rawget(subject, walk[index])
    if value ~= nil then
      walk.passed = index
      return walk[index], value
    end
  end
  return nil
end

local walks = {}

local function next(subject, key)
  expect(subject, "table", "next")
  local walk = walks[subject]
  if key == nil then
    if walk then walks[subject] = false end
    key = host.first_key(subject)
    if key == nil then return nil end
    return key, rawget(subject, key)
  end
  if not walk or walk[walk.passed] ~= key then
    walk = host.keys_after(subject, key)
    walks[subject] = walk
  end
  return advance(walk, subject)
end

local function pairs(subject)
  expect(subject, "table", "pairs")
  local walk = host.keys_after(subject)
  return function(_, key)
    if key == nil then walk.passed = nil end
    return advance(walk, subject)
  end, subject, nil
end

-- Strings

local function paid(text)
  if #text > 512 then spend(#text / 8) end
  return text
end

for _, name in ipairs { "format", "lower", "reverse", "sub", "upper" } do
  local native = string[name]
  string[name] = function(...) return paid((native(...))) end
end

local rep = string.rep

function string.rep(text, count)
  -- C takes the count modulo 2^32, so a negative one can be large.
  count = tonumber(count)
  if count and not (count >= 1) then return "" end
  spend((count or 0) * (0.5 + #rep(text, 1) / 8))
  return rep(text, count)
end

function string.find(text, pattern, start, plain) return search(text, pattern, start, plain and "plain" or "find") end

-- A match's captures, or else the whole match.
local function captures(text, first, last, ...)
  if not first then return nil end
  if ... then return ... end
  return paid(sub(text, first, last))
end

function string.match(text, pattern, start) return captures(text, search(text, pattern, start)) end

function string.gmatch(text, pattern)
  text = sub(text, 1)
  local start = 1
  local function found(first, last, ...)
    if not first then return end
    start = last < first and first + 1 or last + 1
    return captures(text, first, last, ...)
  end
  return function()
    if start <= #text + 1 then return found(search(text, pattern, start, "gmatch")) end
  end
end

local function expand(template, text, first, last, ...)
  local pieces, start = {}, 1
  while true do
    local at = search(template, "%", start, "plain")
    if not at then break end
    local piece = sub(template, at + 1, at + 1)
    local index = tonumber(piece)
    if index == 0 then
      piece = sub(text, first, last)
    elseif index then
      piece = ({ captures(text, first, last, ...) })[index] or error("invalid capture index", 4)
    end
    pieces[#pieces + 1] = paid(sub(template, start, at - 1) .. piece)
    start = at + 2
  end
  if start == 1 then return template end
  return paid(concat(pieces) .. sub(template, start))
end

function string.gsub(text, pattern, replacement, limit)
  text = paid(sub(text, 1))
  local kind, anchored = type(replacement), sub(pattern, 1, 1) == "^"
  if kind == "number" then kind, replacement = "string", native_tostring(replacement) end
  if kind ~= "string" and kind ~= "table" and kind ~= "function" then
    error("bad argument #3 to 'gsub' (string/function/table expected)", 2)
  end
  local pieces, count, copied, start = {}, 0, 0, 1
  local function replace(first, last, ...)
    if not first then return false end
    local new
    if kind == "string" then
      new = expand(replacement, text, first, last, ...)
    elseif kind == "table" then
      new = replacement[captures(text, first, last, ...)]
    else
      new = replacement(captures(text, first, last, ...))
    end
    if new then
      if type(new) ~= "string" and type(new) ~= "number" then
        error(format("invalid replacement value (a %s)", type(new)), 3)
      end
      pieces[#pieces + 1], copied = paid(sub(text, copied + 1, first - 1) .. new), last
    end
    count, start = count + 1, last < first and first + 1 or last + 1
    return not anchored and start <= #text + 1
  end
  limit = tonumber(limit) or #text + 1
  while count + 1 <= limit and replace(search(text, pattern, start)) do end
  return paid(concat(pieces) .. sub(text, copied + 1)), count
end

string.dump, string.gfind = nil, nil

-- Tables. The length of one with holes can be far more than it holds, so moves are charged for by the distance.

local function pay_for_move(list, position)
  local distance = abs(#list - (tonumber(position) or 0))
  if not (distance < 32) then spend(distance == distance and distance or 1 / 0) end
end

function table.insert(list, ...)
  if select("#", ...) > 1 then pay_for_move(list, ...) end
  insert(list, ...)
end

function table.remove(list, position)
  if position then pay_for_move(list, position) end
  return remove(list, position)
end

function table.concat(list, ...)
  expect(list, "table", "concat")
  spend(30 * #list)
  return paid(concat(list, ...))
end

function table.maxn(list)
  host.first_key(list)
  return maxn(list)
end

-- With a comparison in Lua, its instructions are counted.
local function less(left, right) return left < right end

function table.sort(list, before)
  sort(list, before and function(left, right) return before(left, right) end or less)
end

table.foreach, table.foreachi, table.setn = nil, nil, nil

local function paid_unpack(list, first, last)
  expect(list, "table", "unpack")
  first, last = tonumber(first) or 1, tonumber(last) or #list
  if last < first then return end
  -- Lua's own check overflows on indexes near the ends of an int.
  if not (last - first < 8000 and abs(first) < 2 ^ 30) then error("too many results to unpack", 2) end
  if last - first > 32 then spend(last - first) end
  return unpack(list, first, last)
end

-- Randomness starts from the time that both sites agreed on.

function math.random(low, high)
  local fraction = host.random()
  if not low then return fraction end
  if not high then low, high = 1, low end
  low, high = floor(low), floor(high)
  if low > high then error("bad argument to 'random' (interval is empty)", 2) end
  return low + floor(fraction * (high - low + 1))
end

function math.randomseed(seed) host.random(seed) end

-- Redis

local function nothing() end

local function call(...)
  local reply, failed = host.call({ ... }, select("#", ...))
  if failed then error(reply) end
  return reply
end

local WRONG_ARGUMENTS = "ERR wrong number or type of arguments"

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  log = nothing, set_repl = nothing, sha1hex = host.sha1hex,
  replicate_commands = function() return true end,
  pcall = function(...) return (host.call({ ... }, select("#", ...))) end,
  setresp = function(version)
    if not host.setresp(version) then error { err = "ERR RESP version must be 2 or 3." } end
  end,
  status_reply = function(text) return type(text) == "string" and { ok = text } or { err = WRONG_ARGUMENTS } end,
  error_reply = function(text)
    if type(text) ~= "string" then return { err = WRONG_ARGUMENTS } end
    if sub(text, 1, 1) == "-" then text = sub(text, 2) end
    return { err = search(text, " ", 1, "plain") and text or "ERR " .. text }
  end,
}

-- `return redis.call(...)` leaves no frame for an error to name, so the line is noted when the name is looked up.
local line = 1
setmetatable(redis, { __index = function(_, name)
  if name ~= "call" then return nil end
  line = host.line() or line
  return call
end })

local function bit_library()
  local bits, bit = host.bits, {}
  for operation, name in ipairs { "band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror" } do
    bit[name] = function(result, ...)
      local operands = { ... }
      for index = 1, #operands do result = bits(operation, result, operands[index]) end
      return bits(2, result, 0)
    end
  end
  bit.tobit = bit.bor
  function bit.bnot(value) return bits(3, value, -1) end
  function bit.bswap(value) return bits(9, value, 0) end
  function bit.tohex(value, digits)
    digits = digits or 8
    return sub(format(digits < 0 and "%08X" or "%08x", bits(2, value, 0) % 2 ^ 32), math.max(1, 9 - abs(digits)))
  end
  return bit
end

-- Globals

local globals = {
  KEYS = keys, ARGV = args, _VERSION = _VERSION,
  assert = assert, error = error, getmetatable = getmetatable, ipairs = ipairs, next = next, pairs = pairs,
  pcall = pcall, rawequal = rawequal, rawget = rawget, rawset = rawset, select = select, setmetatable = setmetatable,
  tonumber = tonumber, tostring = tostring, type = type, unpack = paid_unpack, xpcall = safe_xpcall,
  math = math, redis = redis, string = string, table = table,
  cjson = { encode = host.encode, decode = host.decode, null = host.null },
}

setmetatable(globals, { __index = function(_, name)
  if name ~= "bit" then error(format("Script attempted to access nonexistent global variable '%s'", name), 2) end
  globals.bit = bit_library()
  return globals.bit
end })

globals._G = setmetatable({}, {
  __index = globals,
  __newindex = function() error("Attempt to modify a readonly table", 2) end,
  __metatable = false,
})

local succeeded, result = xpcall(setfenv(script, globals._G), function(problem)
  line = host.line() or line
  return problem
end)
if not succeeded then result = host.caught(result) end
return succeeded, result, line
