-- Makes a batch of decisions in one partition, in order and atomically. It follows `state.lua`.
--
-- ARGV[1] is the most records that one owner (a signing key) may hold. ARGV[2] is a JSON list of
-- jobs, which refer to Redis keys by their index in KEYS. ARGV[3] is 1 if the batch may have run
-- before. The reply has three integers for each job: a code, a value and a quota's count. Then come
-- the most records that an owner holds, what became of old deliveries, and what was learned of the
-- server. docs/replicas.md describes what is stored.

local YES, NO, LEASED, OTHER_BODY, LIMITED, FULL, OUT_OF_MEMORY, OVER_QUOTA = 1, 2, 3, 4, 5, 6, 7, 8
local MAY_BE_COPY, OTHER_VARIANT, UNKNOWN = 9, 10, 11
local UNCHARGED, NO_QUOTA = -1, -1
local ALL_KEPT, SOME_FORGOTTEN, FORBIDDEN = 0, 1, 2
local NEVER = 2 ^ 40
local NAME_LENGTH, CELL_LENGTH = 32, 4

local max_records, is_resent = tonumber(ARGV[1]), ARGV[3] == '1'
local most_held, old_deliveries = 0, ALL_KEPT

local function name_of(key) return string.sub(key, -NAME_LENGTH) end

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
  if share.held > most_held then most_held = share.held end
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
        call('PEXPIRE', key, int(max(share.last - second, 1) * 1000))
      end
    end
  end
end

-- Budgets, by the generic cell rate algorithm (GCRA). Each is stored as the time at which it will
-- be full again. A charge is {key, interval, burst, name, key of the overflow cells, its cell, the
-- most budgets that get an entry of their own, cost, quota}. The four from `name` on are false
-- unless it is anonymous, and the key is false if there is no budget. A quota is {key, limit, milliseconds to keep it}, or false.

local full_at, changed_budgets, counts, changed_counts = {}, {}, {}, {}
-- The count of the running job's quota, once that job has come to it.
local job_count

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

-- Works out a charge without making it. Returns the time to wait, the requests that would remain,
-- and the time at which the budget would be full again. A cost above the burst leaves a debt.
local function check_budget(charge)
  local interval, burst, cost = charge[2], charge[3], charge[8]
  local owed = max((full_at[charge[1]] or load_full_at(charge)) - now, 0)
  local debt = owed + interval * cost
  return owed - interval * max(burst - cost, 0), max(burst - ceil(debt / interval), 0), now + debt
end

local function load_count(quota)
  counts[quota[1]] = counts[quota[1]] or tonumber(call('GET', KEYS[quota[1]]) or 0)
  return counts[quota[1]]
end

-- Checks the quota and then the budget, and changes nothing. Returns the reply and the time to pass
-- to `spend`.
local function check_charge(charge)
  local quota = charge[9]
  if quota and load_count(quota) + charge[8] > quota[2] then
    job_count = load_count(quota)
    return OVER_QUOTA, 0
  end
  if not charge[1] then return YES, UNCHARGED end
  local wait, remaining, new_full_at = check_budget(charge)
  if wait > 0 then return LIMITED, wait end
  return YES, remaining, new_full_at
end

local function spend(charge, new_full_at)
  local name, quota = charge[4], charge[9]
  if quota then
    job_count = load_count(quota) + charge[8]
    counts[quota[1]], changed_counts[quota[1]] = job_count, quota[3]
  end
  if not charge[1] then return end
  if not name then
    full_at[charge[1]], changed_budgets[charge[1]] = new_full_at, true
    return
  end
  local key = KEYS[charge[1]]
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
  for index, keep in pairs(changed_counts) do
    call('SET', KEYS[index], int(counts[index]), 'PX', int(keep))
  end
end

-- Checks that `share` has room for a record and that `charge` fits its budget. Either may be
-- absent. It changes nothing, and returns the reply and the time to pass to `spend`.
local function admit(share, charge)
  if share and share.held >= max_records then return FULL, 0 end
  if not charge then return YES, UNCHARGED end
  return check_charge(charge)
end

-- Deliveries: "<state> <until> <body> <owner>/<variant>/<flags> <ends>", where the state is a token,
-- "free" or "done". One that is done and bound to no body is "1 <variant>". Variants and flags
-- that are zero are left out.

local HAS_OTHER_VARIANTS, MAY_BE_COPY_FLAG = 1, 2

local function read_delivery(key)
  local value = call('GET', key)
  -- An earlier release wrote this under a delivery's former name, for replicas older still.
  if not value or value == 'renamed' then return nil end
  local state, till, body, owner, variant, flags, ends =
    match(value, '^(%S+) (%d+) (%S+) (%x+)/?(%d*)/?(%d*) (%d+)$')
  if not state then
    return { state = 'done', till = 0, body = '-', variant = tonumber(match(value, '^1 (%d+)$')) or 0 }
  end
  return { state = state, till = tonumber(till), body = body, owner = owner, ends = tonumber(ends),
           variant = tonumber(variant) or 0, flags = tonumber(flags) or 0 }
end

local function spell_delivery(delivery, ends)
  if delivery.state == 'done' and delivery.body == '-' then
    return delivery.variant == 0 and '1' or '1 ' .. int(delivery.variant)
  end
  local owner = delivery.owner
  if delivery.variant + delivery.flags > 0 then
    owner = format('%s/%d/%d', owner, delivery.variant, delivery.flags)
  end
  return table.concat({ delivery.state, int(delivery.till), delivery.body, owner, int(ends) }, ' ')
end

-- Stores the delivery for at least `life_ms`, and counts it in the share under its new expiry.
-- `counted` says that the share already counts it under the old one. A delivery that is in an
-- index has no share.
local function write_delivery(key, delivery, share, counted, life_ms)
  local ends = max(delivery.ends, rounded_expiry(life_ms))
  call('SET', key, spell_delivery(delivery, ends), 'PX', int(max(ends * 1000 - now_ms, 1)))
  if not share then return end
  if counted and delivery.ends > second then count(share, delivery.ends, -1) end
  if ends > second then count(share, ends, 1) end
end

-- Indexes. An index lists one owner's deliveries that a full store may forget. A member is the
-- record's name, and its score is the Unix millisecond until which the record stops a replay.

local indexes = {}

local function load_index(key_index)
  local key = KEYS[key_index]
  indexes[key] = indexes[key] or { key = key, held = call('ZCARD', key) }
  return indexes[key]
end

local function needed_until(index, key)
  return tonumber(call('ZSCORE', index.key, name_of(key)))
end

local function set_needed_until(index, key, till)
  index.held = index.held + call('ZADD', index.key, int(till), name_of(key))
  if index.held > most_held then most_held = index.held end
end

-- ZREM would be plainer, but a Redis user who has only the rights for budgets may not call it.
local function remove_from(set, key)
  call('ZADD', set, 'XX', -1, name_of(key))
  return call('ZREMRANGEBYSCORE', set, -1, -1)
end

local function unlist(index, key) index.held = index.held - remove_from(index.key, key) end

-- A cell stands for all forgotten deliveries whose names end alike, until they would have expired.
local function cell_of(key) return string.sub(key, -CELL_LENGTH) end

local function forgotten_until(key) return tonumber(call('HGET', FORGOTTEN, cell_of(key))) or 0 end

local function forget_early(key)
  local life = call('PTTL', key)
  if life < 0 then return end
  call('DEL', key)
  call('HSET', FORGOTTEN, cell_of(key), int(max(forgotten_until(key), ceil((now_ms + life) / 1e3))))
  if call('PTTL', FORGOTTEN) < life then call('PEXPIRE', FORGOTTEN, int(life + 1)) end
  old_deliveries = SOME_FORGOTTEN
end

-- Forgets up to `most` of the oldest deliveries, and says whether it forgot any. `key` is any
-- record's key in this partition.
local function forget_oldest(index, key, most)
  local names = redis.pcall('ZRANGEBYSCORE', index.key, 0, int(now_ms), 'LIMIT', 0, most + 16)
  if names.err then
    old_deliveries = FORBIDDEN
    return false
  end
  local forgotten = 0
  for _, name in ipairs(names) do
    local old_key = string.sub(key, 1, -NAME_LENGTH - 1) .. name
    local old = read_delivery(old_key)
    if old and old.till > now then
      set_needed_until(index, old_key, ceil(old.till / 1e3))
    else
      forget_early(old_key)
      unlist(index, old_key)
      forgotten = forgotten + 1
      if forgotten == most then break end
    end
  end
  return forgotten > 0
end

local function make_room(index, key)
  -- Removing more than is added brings the owner back under a limit that it has passed.
  if is_out_of_memory or index.held > max_records then return forget_oldest(index, key, 8) end
  return index.held < max_records or forget_oldest(index, key, 1)
end

-- Unlists the records that have expired, and makes each index outlive those that it lists.
local function save_indexes()
  for key, index in pairs(indexes) do
    if index.life then
      call('ZREMRANGEBYSCORE', key, 0, int(now_ms - index.life))
      if call('PTTL', key) < index.life then call('PEXPIRE', key, int(index.life)) end
    end
  end
end

-- Notes that a record in the index lives for `keep` from now. `rounded_expiry` adds to that.
local function outlive(index, keep)
  index.life = max(index.life or 0, keep + keep / 32 + 2000)
end

local jobs = {}

function jobs.charge(job)
  if is_out_of_memory then return OUT_OF_MEMORY, 0 end
  local wait, remaining, new_times = 0, math.huge, {}
  for i = 2, #job do
    local answer, value
    answer, value, new_times[i] = check_charge(job[i])
    if answer == OVER_QUOTA then return answer, value end
    if answer == YES then remaining = min(remaining, value) else wait = max(wait, value) end
  end
  if wait > 0 then return LIMITED, wait end
  for i = 2, #job do spend(job[i], new_times[i]) end
  return YES, remaining
end

function jobs.used(job)
  local quota = job[2][9]
  return YES, quota and load_count(quota) or 0
end

-- The labels that were found end the reply, each as four numbers. A job's value is its label's place.
local labels = {}

function jobs.label(job)
  local key, first = KEYS[job[2]], job[3]
  if first then call('SET', key, first, 'NX') end
  local value = call('GET', key)
  if not value then return NO, 0 end
  for at = 1, NAME_LENGTH, 8 do labels[#labels + 1] = tonumber(string.sub(value, at, at + 7), 16) end
  return YES, #labels / 4 - 1
end

function jobs.since() return YES, since end

-- The remaining jobs all start with {name, record key, key of the share or index}. A claim goes on
-- with {charge, time by which it was signed}, each of which may be false.

local expiry_by_keep = {}

function jobs.once(job)
  local key, share, charge, signed_by, keep = KEYS[job[2]], load_share(job[3]), unpack(job, 4)
  local answer, value, new_full_at = UNKNOWN, 0
  if not may_be_lost(signed_by) then answer, value, new_full_at = admit(share, charge) end
  if answer == YES and is_out_of_memory then answer = OUT_OF_MEMORY end
  if answer ~= YES then
    if call('EXISTS', key) == 1 or call('ZSCORE', LIST, name_of(key)) then return NO, 0 end
    return answer, value
  end
  if not call('SET', key, '1', 'NX', 'EX', keep) or not add_to_list(name_of(key), keep * 1000) then
    return NO, 0
  end
  expiry_by_keep[keep] = expiry_by_keep[keep] or rounded_expiry(keep * 1000)
  count(share, expiry_by_keep[keep], 1)
  if charge then spend(charge, new_full_at) end
  newest = max(newest, signed_by or 0)
  return YES, value
end

-- Numbers are twenty digits, compared as text because a double cannot hold them.
function jobs.increasing(job)
  local key, charge, signed_by, number = KEYS[job[2]], unpack(job, 4)
  local last = call('GET', key)
  if last and number <= last then return NO, 0 end
  if may_be_lost(signed_by) then return UNKNOWN, 0 end
  if is_out_of_memory then return OUT_OF_MEMORY, 0 end
  local share = not last and load_share(job[3])
  local answer, value, new_full_at = admit(share, charge)
  if answer ~= YES then return answer, value end
  call('SET', key, number)
  if share then count(share, NEVER, 1) end
  if charge then spend(charge, new_full_at) end
  return YES, value
end

-- The answer for a copy of this delivery, unless the copy may take the lease.
local function refuse_copy(found)
  if found.state == 'done' then return NO, 0 end
  if found.till > now then return LEASED, found.till - now end
end

-- Whether the delivery may have been handled, though a copy may take its lease.
local function is_in_doubt(found) return found.state ~= 'free' or found.flags >= MAY_BE_COPY_FLAG end

local function granted(delivery) return delivery.flags >= MAY_BE_COPY_FLAG and MAY_BE_COPY or YES end

-- `needed` is false for a record that counts in a share. Otherwise the record is in an index, and
-- stops a replay for that many milliseconds. `former` lists the keys of its former names.
function jobs.lease(job)
  local key, charge, signed_by = KEYS[job[2]], job[4], job[5]
  local token, term, keep, body, owner, variant, is_strict, needed, former = unpack(job, 6)
  local share, index = not needed and load_share(job[3]), needed and load_index(job[3])
  local found = read_delivery(key)
  if is_resent and found and found.state == token then return granted(found), UNCHARGED end
  local listed = index and needed_until(index, key)
  local may_be_copy = may_be_lost(signed_by)

  local answer, value = nil, 0
  if not found then
    may_be_copy = may_be_copy or listed or index and forgotten_until(key) > second
      or share and call('ZSCORE', LIST, name_of(key))
  elseif found.body ~= '-' and body ~= '-' and found.body ~= body then
    answer = OTHER_BODY
  elseif variant > 0 and found.variant ~= variant and (found.variant > 0 or is_strict) then
    answer = OTHER_VARIANT
    local life = max(call('PTTL', key), keep)
    if found.flags then found.flags = bit.bor(found.flags, HAS_OTHER_VARIANTS) end
    call('SET', key, spell_delivery(found, found.ends), 'PX', int(life))
    if listed then outlive(index, keep) end
  else
    answer, value = refuse_copy(found)
    may_be_copy = may_be_copy or not answer and is_in_doubt(found)
  end
  -- A retry has a new timestamp, so it could be replayed for longer than the first attempt.
  if answer and listed and listed < now_ms + needed then
    set_needed_until(index, key, now_ms + needed)
    if call('PTTL', key) < needed then call('PEXPIRE', key, int(needed)) end
    outlive(index, keep)
  end
  for _, name in ipairs(former) do
    local old = not answer and read_delivery(KEYS[name])
    if old then
      answer, value = refuse_copy(old)
      may_be_copy = may_be_copy or not answer and is_in_doubt(old)
    end
  end
  newest = max(newest, signed_by or 0)
  if answer then return answer, value end

  local counted, new_full_at = listed or share and found and found.owner == owner
  answer, value, new_full_at = admit(not counted and share, charge)
  if answer ~= YES then return answer, value end
  if not counted and (index and not make_room(index, key) or share and is_out_of_memory) then
    return is_out_of_memory and OUT_OF_MEMORY or FULL, 0
  end

  found = found or { body = '-', ends = 0, flags = 0 }
  found.state, found.till, found.owner, found.variant = token, now + term * 1e3, owner, variant
  if body ~= '-' then found.body = body end
  if may_be_copy then found.flags = bit.bor(found.flags, MAY_BE_COPY_FLAG) end
  write_delivery(key, found, share, counted, max(keep, term))
  if index then
    set_needed_until(index, key, max(listed or 0, now_ms + needed))
    outlive(index, max(keep, term))
  else
    add_to_list(name_of(key), max(keep, term))
  end
  if charge then spend(charge, new_full_at) end
  return granted(found), value
end

-- Settling adds no record, so it goes ahead when Redis is out of memory.
function jobs.settle(job)
  local key, token, settlement, life, is_indexed = KEYS[job[2]], unpack(job, 4)
  local found = read_delivery(key)
  if not found or found.state ~= token then return NO, 0 end
  local share, index = not is_indexed and load_share(job[3]), is_indexed and load_index(job[3])
  if settlement == 'renew' then
    found.till = now + life * 1e3
  elseif settlement == 'commit' then
    found.state, found.till = 'done', 0
  elseif found.body ~= '-' or found.flags > 0 then
    found.state, found.till = 'free', 0
  else
    call('DEL', key)
    if index then unlist(index, key) else remove_from(LIST, key) end
    if share and found.ends > second then count(share, found.ends, -1) end
    return YES, 0
  end
  write_delivery(key, found, share, true, life)
  return YES, 0
end

-- A share goes on counting the record until it would have expired.
function jobs.forget(job)
  local key, index = KEYS[job[2]], load_index(job[3])
  unlist(index, key)
  remove_from(LIST, key)
  local deleted = call('DEL', key)
  for _, name in ipairs(job[4]) do deleted = deleted + call('DEL', KEYS[name]) end
  return deleted > 0 and YES or NO, 0
end

-- Frees memory for a delivery in another partition. The record key only shows how keys are spelled.
function jobs.free(job)
  local index = load_index(job[3])
  local has_freed = forget_oldest(index, KEYS[job[2]], 64)
  most_held = index.held
  return has_freed and YES or NO, 0
end

local batch, reply, has_records = cjson.decode(ARGV[2]), {}, false
for i = 1, #batch do
  local name = batch[i][1]
  has_records = has_records or name ~= 'charge' and name ~= 'used' and name ~= 'label'
end
if has_records then
  look_for_losses()
  trim_list()
end
for i = 1, #batch do
  local job = batch[i]
  job_count = NO_QUOTA
  reply[3 * i - 2], reply[3 * i - 1] = jobs[job[1]](job)
  reply[3 * i] = job_count
end
save_budgets()
save_shares()
save_indexes()
save_state(has_records)
for _, numbers in ipairs({ { most_held, old_deliveries, server, flushes, empty_since }, labels }) do
  for _, number in ipairs(numbers) do reply[#reply + 1] = number end
end
return reply
