-- Where a user is. What dead nodes and expired phones left behind is removed on the way.
-- KEYS: the user. ARGV: the prefix of every key, a digest or '', its life in seconds, the Unix time.
local is_replay = ARGV[2] ~= '' and not redis.call('SET', ARGV[1] .. 'digest:' .. ARGV[2], 1, 'NX', 'EX', ARGV[3])
local nodes, phones = {}, {}
local fields = redis.call('HGETALL', KEYS[1])
for index = 1, #fields, 2 do
  local field, value = fields[index], fields[index + 1]
  local is_phone = field:sub(1, 6) == 'phone:'
  local entry = not is_phone and redis.call('GET', ARGV[1] .. field)
  if entry then
    nodes[#nodes + 1] = entry .. ' ' .. value
  elseif is_phone and cjson.decode(value).expires > tonumber(ARGV[4]) then
    phones[#phones + 1] = value
  else
    redis.call('HDEL', KEYS[1], field)
  end
end
return { is_replay and 1 or 0, nodes, phones }
