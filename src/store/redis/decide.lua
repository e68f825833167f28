-- Makes a batch of decisions in one partition, in order and atomically.
--
-- ARGV[1] is the most records that one owner (a signing key) may hold. ARGV[2] is a JSON list of
-- jobs, which refer to Redis keys by their index in KEYS. The reply has two integers for each job,
-- a code and a value. docs/replicas.md describes what is stored.
--
-- Shares and budgets are saved last. Redis checks `maxmemory` only at a script's first write, so a
-- bookkeeping write at the start would let the whole batch past that limit.

local YES, NO, LEASED, OTHER_BODY, LIMITED, FULL = 1, 2, 3, 4, 5, 6
local UNCHARGED = -1
local NEVER = 2 ^ 40

local call, max, min, ceil, floor = redis.call, math.max, math.min, math.ceil, math.floor
local time = call('TIME')
local second = tonumber(time[1])
local now = second * 1e6 + time[2] -- microseconds, which a double holds exactly
local now_ms = floor(now / 1e3)
local max_records = tonumber(ARGV[1])

local format = string.format
local function int(number) return format('%d', number) end

-- Shares. A share counts one owner's live records, grouped by the second in which they expire.

local shares = {}

local function load_share(index)
  local share = shares[index]
  if share then return share end
  local found = call('HMGET', KEYS[index], 'held', 'first', 'last')
  share = { held = tonumber(found[1]) or 0, first = tonumber(found[2]) or NEVER,
            last = tonumber(found[3]) or 0, added = {}, expired = {} }
  if share.first <= second then
    share.first = NEVER
    local fields = call('HGETALL', KEYS[index])
    for i = 1, #fields, 2 do
      local ends = tonumber(fields[i])
      if ends and ends <= second then
        share.held = share.held - fields[i + 1]
        share.expired[#share.expired + 1] = fields[i]
      elseif ends then
        share.first = min(share.first, ends)
      end
    end
  end
  shares[index] = share
  return share
end

local function count(share, ends, change)
  share.held = share.held + change
  share.added[ends] = (share.added[ends] or 0) + change
end

-- Returns the Unix second in which a record with this lifetime stops counting. It is rounded up to
-- a multiple of a power of two, at most a 32nd of the lifetime, so that a share has few fields.
local function rounded_expiry(life_ms)
  local step = 1
  while step * 64000 < life_ms do step = step * 2 end
  return ceil((now_ms + life_ms) / 1000 / step) * step
end

local function save_shares()
  for index, share in pairs(shares) do
    if next(share.added) then
      local key, first, last = KEYS[index], share.first, share.last
      for _, field in ipairs(share.expired) do call('HDEL', key, field) end
      for ends, change in pairs(share.added) do
        call('HINCRBY', key, int(ends), int(change))
        share.first, share.last = min(share.first, ends), max(share.last, ends)
      end
      if share.first == first and share.last == last and #share.expired == 0 then
        call('HSET', key, 'held', int(share.held))
      else
        local till = int(share.last)
        call('HSET', key, 'held', int(share.held), 'first', int(share.first), 'last', till)
        call('EXPIREAT', key, till)
      end
    end
  end
end

-- Budgets, by the generic cell rate algorithm (GCRA). Each is stored as the time at which it will
-- be full again. A charge is {key, interval, burst}. An anonymous charge continues with {name, key
-- of the overflow cells, its cell, the most budgets that get an entry of their own}.

local full_at, changed_budgets = {}, {}

local function load_full_at(charge)
  local index = charge[1]
  if charge[4] then
    -- A budget with no entry of its own may have been charged in its overflow cell.
    return tonumber(call('ZSCORE', KEYS[index], charge[4])
      or call('HGET', KEYS[charge[5]], charge[6]) or 0)
  end
  full_at[index] = tonumber(call('GET', KEYS[index]) or 0)
  return full_at[index]
end

-- Works out a charge without making it. Returns the time left in the budget afterwards, which is
-- negative if the charge does not fit, and the time at which the budget would be full again.
local function check_budget(charge)
  local time_full, interval = full_at[charge[1]] or load_full_at(charge), charge[2]
  local debt = (time_full > now and time_full - now or 0) + interval
  return interval * charge[3] - debt, now + debt
end

local function spend(charge, new_full_at)
  local key, name = KEYS[charge[1]], charge[4]
  if not name then
    full_at[charge[1]], changed_budgets[charge[1]] = new_full_at, true
    return
  end
  local has_entry = call('ZSCORE', key, name)
  if not has_entry then call('ZREMRANGEBYSCORE', key, '-inf', int(now)) end
  if has_entry or call('ZCARD', key) < charge[7] then
    call('ZADD', key, int(new_full_at), name)
  else
    key = KEYS[charge[5]]
    call('HSET', key, charge[6], int(max(new_full_at, tonumber(call('HGET', key, charge[6]) or 0))))
  end
  local life = ceil((new_full_at - now) / 1e3)
  if call('PTTL', key) < life then call('PEXPIRE', key, int(life)) end
end

local function save_budgets()
  for index in pairs(changed_budgets) do
    call('SET', KEYS[index], int(full_at[index]), 'PX', int(ceil((full_at[index] - now) / 1e3)))
  end
end

-- Checks that `share` has room for a record and that `charge` fits its budget. Either may be
-- absent. It changes nothing, and returns the reply and the time to pass to `spend`.
local function admit(share, charge)
  if share and share.held >= max_records then return FULL, 0 end
  if not charge then return YES, UNCHARGED end
  local spare, new_full_at = check_budget(charge)
  if spare < 0 then return LIMITED, -spare end
  return YES, floor(spare / charge[2]), new_full_at
end

-- Deliveries: "<state> <until> <body> <owner> <ends>". The state is a token, "free" or "done".

local function read_delivery(key)
  local value = call('GET', key)
  if not value then return nil end
  local state, till, body, owner, ends = string.match(value, '^(%S+) (%d+) (%S+) (%S+) (%d+)$')
  if not state then return { state = 'done', body = '-' } end
  return { state = state, till = tonumber(till), body = body, owner = owner, ends = tonumber(ends) }
end

-- Stores the delivery for at least `life_ms`, and counts it in the share under its new expiry.
-- `counted` says that the share already counts it under the old one.
local function write_delivery(key, delivery, share, counted, life_ms)
  local ends = max(delivery.ends, rounded_expiry(life_ms))
  local value = '1'
  if delivery.state ~= 'done' or delivery.body ~= '-' then
    value = table.concat(
      { delivery.state, int(delivery.till), delivery.body, delivery.owner, int(ends) }, ' ')
  end
  call('SET', key, value, 'PX', int(max(ends * 1000 - now_ms, 1)))
  if counted and delivery.ends > second then count(share, delivery.ends, -1) end
  if ends > second then count(share, ends, 1) end
end

local jobs = {}

function jobs.charge(job)
  local spare, remaining, new_times = math.huge, math.huge, {}
  for i = 2, #job do
    local own
    own, new_times[i] = check_budget(job[i])
    spare, remaining = min(spare, own), min(remaining, floor(own / job[i][2]))
  end
  if spare < 0 then return LIMITED, -spare end
  for i = 2, #job do spend(job[i], new_times[i]) end
  return YES, remaining
end

-- The remaining jobs all start with {name, record key, share key, charge or false}.

local expiry_by_keep = {}

function jobs.once(job)
  local key, share, charge, keep = KEYS[job[2]], shares[job[3]] or load_share(job[3]), job[4], job[5]
  local answer, value, new_full_at = admit(share, charge)
  if answer ~= YES then
    if call('EXISTS', key) == 1 then return NO, 0 end
    return answer, value
  end
  if not call('SET', key, '1', 'NX', 'EX', keep) then return NO, 0 end
  expiry_by_keep[keep] = expiry_by_keep[keep] or rounded_expiry(keep * 1000)
  count(share, expiry_by_keep[keep], 1)
  if charge then spend(charge, new_full_at) end
  return YES, value
end

-- Numbers are twenty digits, compared as text because a double cannot hold them.
function jobs.increasing(job)
  local key, charge, number = KEYS[job[2]], job[4], job[5]
  local last = call('GET', key)
  if last and number <= last then return NO, 0 end
  local share = not last and load_share(job[3])
  local answer, value, new_full_at = admit(share, charge)
  if answer ~= YES then return answer, value end
  call('SET', key, number)
  if share then count(share, NEVER, 1) end
  if charge then spend(charge, new_full_at) end
  return YES, value
end

function jobs.lease(job)
  local key, share, charge = KEYS[job[2]], load_share(job[3]), job[4]
  local token, term, keep, body, owner = unpack(job, 5)
  local found = read_delivery(key) or { state = 'free', till = 0, body = '-', ends = 0 }
  if found.body ~= '-' and body ~= '-' and found.body ~= body then return OTHER_BODY, 0 end
  if found.state == 'done' then return NO, 0 end
  if found.till > now then return LEASED, found.till - now end
  local counted = found.owner == owner
  local answer, value, new_full_at = admit(not counted and share, charge)
  if answer ~= YES then return answer, value end
  found.state, found.till, found.owner = token, now + term * 1e3, owner
  if body ~= '-' then found.body = body end
  write_delivery(key, found, share, counted, max(keep, term))
  if charge then spend(charge, new_full_at) end
  return YES, value
end

function jobs.settle(job)
  local key, token, settlement, life = KEYS[job[2]], unpack(job, 5)
  local found = read_delivery(key)
  if not found or found.state ~= token then return NO, 0 end
  local share = load_share(job[3])
  if settlement == 'renew' then
    found.till = now + life * 1e3
  elseif settlement == 'commit' then
    found.state, found.till = 'done', 0
  elseif found.body ~= '-' then
    found.state, found.till = 'free', 0
  else
    call('DEL', key)
    if found.ends > second then count(share, found.ends, -1) end
    return YES, 0
  end
  write_delivery(key, found, share, true, life)
  return YES, 0
end

local batch, reply = cjson.decode(ARGV[2]), {}
for i = 1, #batch do
  local job = batch[i]
  reply[2 * i - 1], reply[2 * i] = jobs[job[1]](job)
end
save_budgets()
save_shares()
return reply
