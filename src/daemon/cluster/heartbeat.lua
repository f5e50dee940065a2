-- Keeps a node's entry alive, and the leases that it holds or may take.
-- KEYS: the node, the secret, then one lease for each trunk.
-- ARGV: the entry, its life in ms, a fresh secret, the node, 'take', 'keep' or 'release', a lease's life in ms.
local was_there = redis.call('EXISTS', KEYS[1])
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
redis.call('SET', KEYS[2], ARGV[3], 'NX')
redis.call('EXPIRE', KEYS[2], 3600)
local held = {}
for index = 3, #KEYS do
  local holder = redis.call('GET', KEYS[index])
  if holder == ARGV[4] and ARGV[5] == 'release' then
    redis.call('DEL', KEYS[index])
  elseif holder == ARGV[4] or (not holder and ARGV[5] == 'take') then
    redis.call('SET', KEYS[index], ARGV[4], 'PX', ARGV[6])
    held[#held + 1] = KEYS[index]
  end
end
return { was_there, redis.call('GET', KEYS[2]), held }
