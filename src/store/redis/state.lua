-- The start of the script. It reads the partition's state, and finds out whether records were lost.
--
-- KEYS begins with the partition's state, its list of records, its own index of deliveries, and its
-- cells of forgotten deliveries. ARGV[4] is what the calling process knows, as a JSON list.
--
-- Redis drops keys one by one, when it evicts them or when its clock jumps. So each record's name is
-- in a list or an index too, which Redis drops whole or not at all. The state has no time to live,
-- and says how many of those two there should be.

local call, max, min, ceil, floor = redis.call, math.max, math.min, math.ceil, math.floor
local format, match = string.format, string.match
local function int(number) return format('%d', number) end

local STATE, LIST, OWN_INDEX, FORGOTTEN = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
-- The clocks of replicas differ by less than this, in milliseconds.
local SKEW = 5000
-- A request takes less than this from its client to here.
local IN_FLIGHT = 500

-- These times are Unix milliseconds on the caller's clock, by which timestamps are checked. They
-- are: now, the same without jumps, when its store was made, the time before which it had no
-- answer from any server, and when it last used this partition. The last two may be false.
local wall, steady, made_at, unanswered_at, used_at, servers = unpack(cjson.decode(ARGV[4]))

local saved = call('HMGET', STATE, 'last', 'offset', 'server', 'since', 'newest', 'lists', 'trimmed', 'wall')
local time = call('TIME')
local calendar = time[1] * 1e6 + time[2] -- microseconds, which a double holds exactly

-- The partition's clock never goes back, so no budget or lease is left in the future.
local offset = max(tonumber(saved[2]) or 0, (tonumber(saved[1]) or 0) - calendar)
local now = calendar + offset
local now_ms, second = floor(now / 1e3), floor(now / 1e6)

-- Redis refuses a script's first write while it is over `maxmemory`. This finds that out with a
-- write that changes nothing, and then lifts the refusal with a deletion that changes nothing.
-- From there on it is up to the script to add no more than it removes.
local probe = redis.pcall('SET', STATE .. ':absent', '', 'XX')
local is_out_of_memory = type(probe) == 'table' and string.find(probe.err or '', 'OOM') ~= nil
if is_out_of_memory then call('DEL', STATE .. ':absent') end

-- Records are complete since `since`. `newest` is the latest time of signing that was recorded.
local since, newest, trimmed = tonumber(saved[4]) or 0, tonumber(saved[5]) or 0, tonumber(saved[7]) or 0
-- A number for this run of the server, how often it was flushed, and since when a partition with
-- no state is known to have had no records. The last two are -1 unless they were looked up.
local server, flushes, empty_since = 0, -1, -1

local function info(section)
  local report = redis.pcall('INFO', section)
  return type(report) == 'string' and report or ''
end

local function count_in(report, pattern) return tonumber(match(report, pattern)) or 0 end

-- The time by which this server had started or was last flushed.
local function emptied_at(about_server, known)
  local commands = info('commandstats')
  flushes = count_in(commands, 'cmdstat_flushall:calls=(%d+)')
    + count_in(commands, 'cmdstat_flushdb:calls=(%d+)') + count_in(commands, 'cmdstat_swapdb:calls=(%d+)')
  if known then return known[3] == flushes and known[4] or wall end
  -- The uptime is a difference of whole seconds.
  local uptime = count_in(about_server, 'uptime_in_seconds:(%d+)') * 1000
  local started = min(wall - uptime + 1000, wall)
  if unanswered_at and wall - uptime - 1000 <= unanswered_at then started = min(started, unanswered_at) end
  return flushes == 0 and started or max(started, made_at)
end

local function may_have_evicted_state()
  return count_in(info('stats'), 'evicted_keys:(%d+)') > 0
    and string.find(info('memory'), 'maxmemory_policy:allkeys', 1, true)
end

local function was_replica()
  return not string.find(info('replication'), 'master_replid2:0+%s')
end

local function look_for_losses()
  local about_server = info('server')
  server = tonumber(string.sub(match(about_server, 'run_id:(%x+)') or '0', 1, 12), 16)
  -- Each of `servers` is {server, when the caller first met it, flushes, empty_since}.
  local known
  for _, other in ipairs(servers) do
    if other[1] == server then known = other end
  end
  if not (known and saved[3]) then empty_since = emptied_at(about_server, known) end
  if not saved[3] then
    local is_unexplained = server == 0 or used_at and used_at > empty_since
    since = (is_unexplained or may_have_evicted_state()) and wall or empty_since
  elseif tonumber(saved[3]) ~= server then
    -- Another server wrote the state, so this one may lack what came after it.
    local written_at = tonumber(saved[8])
    since = known and known[2] >= written_at and known[2] or wall
    -- One that loaded the state from a disk has all that came after its own start, unless the other
    -- went on serving, as in a move. So this only lets in the requests that are on their way now.
    local started = known and known[4] or empty_since
    if started > max(written_at, used_at or 0) and not was_replica() then
      since = min(since, max(started, wall - IN_FLIGHT))
    end
  elseif call('EXISTS', LIST, OWN_INDEX) < tonumber(saved[6]) or trimmed > calendar / 1e3 + SKEW then
    since, trimmed = max(since, min(newest, wall)), 0
  end
  -- A moment that was noted while a clock was ahead must not keep fresh requests out. It is moved
  -- only if every clock says so, since one that is behind would take it from all replicas.
  if since > max(wall, steady, floor(calendar / 1e3)) + SKEW then since = wall end
end

-- While the caller's clock has jumped back, its clients' may have too. Their requests then pass,
-- but not those that were signed by the clock as it was.
local function may_be_lost(signed_by)
  if not signed_by or signed_by > since then return false end
  local has_jumped_back = since > wall + SKEW and steady > wall + SKEW
  return not has_jumped_back or signed_by > wall + SKEW or signed_by <= since - (steady - wall)
end

-- A name is listed until its record has expired by both the server's clock and the caller's.
local earlier_ms, later_ms = min(floor(calendar / 1e3), steady), max(floor(calendar / 1e3), steady)
local list_life

local function add_to_list(name, life_ms)
  list_life = max(list_life or 0, life_ms)
  return call('ZADD', LIST, 'NX', int(later_ms + life_ms), name) == 1
end

-- It takes a thousand names at most, because Redis serves nobody else meanwhile.
local function trim_list()
  local far = redis.pcall('ZRANGEBYSCORE', LIST, 0, int(earlier_ms), 'WITHSCORES', 'LIMIT', 1000, 1)
  if call('ZREMRANGEBYSCORE', LIST, 0, far[2] or int(earlier_ms)) > 0 then trimmed = earlier_ms end
end

local function save_state(has_records)
  if not has_records then return call('HSET', STATE, 'last', int(now), 'offset', int(offset)) end
  if list_life and call('PTTL', LIST) < list_life then call('PEXPIRE', LIST, int(list_life)) end
  call('HSET', STATE, 'last', int(now), 'offset', int(offset), 'server', int(server), 'since', int(since),
    'newest', int(newest), 'lists', call('EXISTS', LIST, OWN_INDEX), 'trimmed', int(trimmed), 'wall', int(wall))
end
