-- For wrk. With the argument "bearers", it gets the URL with each line of that file as credentials.
-- With a number, it posts the lines of the file "bodies", each time with a new id where %s stands.

local requests, sent, turn = {}, 0, 0

function init(arguments)
  if arguments[1] == "bearers" then
    for bearer in io.lines("bearers") do
      requests[#requests + 1] = wrk.format("GET", nil, { Authorization = bearer })
    end
    return
  end
  turn = tonumber(arguments[1])
  -- Every id has one length, so the headers can be made ahead.
  local blank = ("#"):rep(12)
  for body in io.lines("bodies") do
    local whole = wrk.format("POST", nil, { ["Content-Type"] = "application/json" }, body:format(blank))
    requests[#requests + 1] = whole:gsub(blank, "%%02d-%%09d")
  end
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]:format(turn, sent)
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  local per_second = summary.requests / summary.duration * 1e6
  print(('{"per_second": %f, "p99_ms": %f, "failed": %d}'):format(per_second, latency:percentile(99) / 1e3, failed))
end
