-- Sends each delivery of a file once. A line holds a body's id, a tab and its signature's header.

---@type string[]
local requests = {}
---@type integer
local sent = 0

---@param args string[] the file, and what stands before and after the id in every body
function init(args)
  for line in io.lines(args[1]) do
    requests[#requests + 1] = line
  end
  before, after = args[2], args[3]
end

---@return string
function request()
  sent = sent + 1
  local line = assert(requests[sent], "the file has too few deliveries")
  local tab = line:find("\t", 1, true)
  return "POST /hook HTTP/1.1\r\nHost: shop.example\r\nContent-Type: application/json\r\n"
    .. "Content-Length: 1024\r\n" .. line:sub(tab + 1) .. "\r\n\r\n"
    .. before .. line:sub(1, tab - 1) .. after
end
