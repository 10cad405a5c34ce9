-- A Wireshark dissector for batsnode, protocol version 1. docs/wire-format.md is the reference.
--
--     tshark -X lua_script:wireshark/batsnode.lua -r capture.pcapng -Y batsnode

local batsnode = Proto("batsnode", "batsnode file broadcast")

local PORT, MAGIC, VERSION = 22870, 0xBA, 1
local HEADER_BYTES, CHECKSUM_BYTES, SEAL_HEADER_BYTES, TAG_BYTES = 13, 4, 18, 16
local LINK_BYTES, SAMPLES_A_STEP = 8, 4
local FRESH, RECODED, QUEUED, PROBE = 1, 2, 3, 7
local KINDS = {
    "Fresh", "Recoded", "Queued", "Announcement", "Report", "Beacon", "Probe", "Ask", "Holdings",
}
local PROBE_TYPES = { "Query", "Report", "Burst", "Beacon", "Call", "Echo" }
local NAMED_VALUES = {
    state = { [0] = "asking", "receiving", "complete", "failed" },
    hunger = { [0] = "fed", "hungry", "stalled", "polluted" },
}

-- The bodies of control frames are MessagePack arrays of these fields, in this order.
-- "[x]" is a list of x, and "*x" is an x packed into a string of bytes.
-- Each field can be filtered on as batsnode.MESSAGE.FIELD.
local MESSAGES = {
    announcement = [[name:text size:uint root:bytes packet_size:uint batch_size:uint
        is_directory:bool entries:uint index_size:uint executable:bool modified_ns:int
        terms:terms whole:bool closed:bool roll_call:uint page:uint hashes:bytes features:[text] ]],
    terms = [[run:uint issued_ms:uint rate:uint informed:bool spare_source:bool uplink:bool
        source_loss:share peer_loss:share source_name:text ceiling:uint]],
    ask = [[page:uint attempt:uint version:uint name:text place:node feeder:node hops:uint
        reads_features:bool]],
    report = [[runs:[uint] closed:bool own:entry wants:[want] links:[heard] all_links:bool
        survey:survey holdings:holdings others:[entry] gossip:gossip]],
    entry = [[node:node version:uint state:state segment:uint held:share loss:share name:text
        place:node acknowledged:bool feeder:node need:uint reason:text busy:bool succeeds:[node]
        declined:bool]],
    want = "segment:uint need:uint hunger:hunger plain:share",
    heard = "node:node is_source:bool heard:uint sent:uint sequence:uint just_now:bool",
    survey = "segment:uint peers:uint rank:uint coverage:share",
    holdings = "segment:uint runs:[batchrun]",
    batchrun = "first:uint records:bytes",
    beacon = [[run:uint closed:bool acknowledged:[node] missing:[node] reason:text entries:[entry]
        gossip:gossip]],
    gossip = [[rows:[*row] turn:*turn quiet_ms:uint micros:uint errands:[errand]
        announcement:*announcement abort:text pieces:[piece] ]],
    row = [[node:node version:uint flags:uint sequence:uint lowest:uint parts:[part] links:links
        bursts:[burst] echo:echo page:uint carried:uint]],
    part = [[segment:uint need:uint fresh:uint pool:uint plain:uint useful:uint need_then:uint
        fresh_only:bool yields:[yield] ]],
    yield = "recoder:node new:uint need_then:uint",
    burst = "segment:uint last:uint frames:uint is_fresh:bool",
    echo = "sender:node sequence:uint micros:uint quickest:uint gap:gap",
    gap = "before:uint after:uint micros:uint",
    turn = [[number:uint holder:node beat:uint rate:uint absent:[absentee] recodings:uint
        passes:uint decoded:uint is_first_search:bool]],
    absentee = "node:node version:uint",
    errand = "origin:node number:uint to:node via:node wants_answer:bool",
    piece = "segment:uint offset:uint length:uint digest:bytes",
}

-- Fields ------------------------------------------------------------------------------------------

local fields = {}

local function define(name, constructor, label, ...)
    fields[name] = constructor("batsnode." .. name, label, ...)
end

define("version", ProtoField.uint8, "Version", base.DEC, nil, 0x7F)
define("sealed", ProtoField.bool, "Sealed", 8, nil, 0x80)
define("key_id", ProtoField.uint16, "Key id", base.HEX)
define("session", ProtoField.bytes, "Session")
define("counter", ProtoField.uint32, "Counter")
define("ciphertext", ProtoField.bytes, "Ciphertext")
define("tag", ProtoField.bytes, "Authentication tag")
define("kind", ProtoField.uint8, "Kind", base.DEC, KINDS, 0x7F)
define("from_source", ProtoField.bool, "From the source", 8, nil, 0x80)
define("transfer", ProtoField.uint32, "Transfer", base.HEX)
define("sender", ProtoField.uint32, "Sender", base.HEX)
define("sequence", ProtoField.uint16, "Sequence number")
define("checksum", ProtoField.uint32, "CRC-32", base.HEX)
define("segment", ProtoField.uint16, "Segment")
define("batch", ProtoField.uint32, "Batch", base.HEX)
define("degree", ProtoField.uint16, "Degree")
define("index", ProtoField.uint8, "Place in the batch", base.DEC, nil, 0x7F)
define("report_now", ProtoField.bool, "Report now", 8, nil, 0x80)
define("worth", ProtoField.uint8, "Worth")
define("left", ProtoField.uint8, "Frames left in phase 1")
define("asked", ProtoField.uint16, "Tag of the peer asked", base.HEX)
define("rank", ProtoField.uint8, "Sender's rank in the batch")
define("need", ProtoField.uint16, "Sender's need")
define("body", ProtoField.bytes, "Coefficients (unless fresh) and payload")
define("link.sender", ProtoField.uint32, "sender", base.HEX)
define("link.quality", ProtoField.uint8, "quality")
define("link.samples", ProtoField.uint16, "samples")
define("link.sequence", ProtoField.uint16, "sequence")
define("probe.type", ProtoField.uint8, "Probe message", base.DEC, PROBE_TYPES)
define("probe.id", ProtoField.uint32, "Probe id", base.HEX)
define("probe.body", ProtoField.bytes, "Probe fields")

local function define_scalar(name, label, type_name)
    if NAMED_VALUES[type_name] then
        define(name, ProtoField.uint32, label, base.DEC, NAMED_VALUES[type_name])
    elseif type_name == "node" then
        define(name, ProtoField.uint32, label, base.HEX)
    else
        local constructors = {
            uint = ProtoField.uint64, int = ProtoField.int64, share = ProtoField.uint16,
            bool = ProtoField.bool, text = ProtoField.string, bytes = ProtoField.bytes,
        }
        define(name, constructors[type_name], label)
    end
end

local layouts = {}
for message, description in pairs(MESSAGES) do
    layouts[message] = {}
    for name, list, packed, type_name in description:gmatch("([%w_]+):(%[?)(%*?)(%w+)") do
        local member = {
            label = (name:gsub("_", " ")), type = type_name, list = list ~= "", packed = packed ~= "",
        }
        if not MESSAGES[type_name] and type_name ~= "links" then
            define_scalar(message .. "." .. name, member.label, type_name)
            member.field = fields[message .. "." .. name]
        end
        table.insert(layouts[message], member)
    end
end

local registered = {}
for _, field in pairs(fields) do
    table.insert(registered, field)
end
batsnode.fields = registered

local malformed = ProtoExpert.new(
    "batsnode.malformed", "Malformed frame", expert.group.MALFORMED, expert.severity.ERROR)
local bad_checksum = ProtoExpert.new(
    "batsnode.bad_checksum", "Wrong CRC-32", expert.group.CHECKSUM, expert.severity.ERROR)
local other_version = ProtoExpert.new(
    "batsnode.other_version", "Another version", expert.group.UNDECODED, expert.severity.NOTE)
local unknown_kind = ProtoExpert.new(
    "batsnode.unknown_kind", "A later release's kind", expert.group.UNDECODED, expert.severity.NOTE)
batsnode.experts = { malformed, bad_checksum, other_version, unknown_kind }

-- Reading -----------------------------------------------------------------------------------------

local function reader_of(buffer, start, stop)
    local reader = { at = start }
    function reader.take(length)
        assert(reader.at + length <= stop, "cut short")
        reader.at = reader.at + length
        -- Wireshark has no empty range at the very end of a buffer.
        return buffer(length == 0 and 0 or reader.at - length, length)
    end
    function reader.rest() return reader.take(stop - reader.at) end
    function reader.since(offset) return buffer(offset, reader.at - offset) end
    function reader.done() return reader.at == stop end
    function reader.inside_last(length) return reader_of(buffer, reader.at - length, reader.at) end
    return reader
end

local function add(reader, tree, name, length)
    local range = reader.take(length)
    tree:add(fields[name], range)
    return range
end

local SIZED = {
    [0xC4] = { "bytes", 1 }, [0xC5] = { "bytes", 2 }, [0xC6] = { "bytes", 4 },
    [0xD9] = { "bytes", 1 }, [0xDA] = { "bytes", 2 }, [0xDB] = { "bytes", 4 },
    [0xDC] = { "array", 2 }, [0xDD] = { "array", 4 },
    [0xDE] = { "map", 2 }, [0xDF] = { "map", 4 },
    [0xC7] = { "extension", 1 }, [0xC8] = { "extension", 2 }, [0xC9] = { "extension", 4 },
}
-- Floats and short extensions. No message has any, but one of a later release may.
local OTHER_BYTES = { [0xCA] = 4, [0xCB] = 8, [0xD4] = 2, [0xD5] = 3, [0xD6] = 5, [0xD7] = 9, [0xD8] = 17 }
local INTEGER_BYTES = { [0] = 1, 2, 4, 8 }

-- The next MessagePack item's family, and its value: for an array, the items inside it.
local function read_item(reader)
    local head = reader.take(1)
    local code = head:uint()
    if code < 0x80 then return "uint", head end
    if code >= 0xE0 then return "int", head end
    if code < 0x90 then return "map", 2 * (code - 0x80) end
    if code < 0xA0 then return "array", code - 0x90 end
    if code < 0xC0 then return "bytes", reader.take(code - 0xA0) end
    if code == 0xC0 then return "nil" end
    if code == 0xC2 or code == 0xC3 then return "bool", code == 0xC3 end
    if code >= 0xCC and code <= 0xD3 then
        return code < 0xD0 and "uint" or "int", reader.take(INTEGER_BYTES[code % 4])
    end
    if OTHER_BYTES[code] then return "other", reader.take(OTHER_BYTES[code]) end
    local sized = assert(SIZED[code], "unexpected MessagePack type")
    local length = reader.take(sized[2]):uint()
    if sized[1] == "array" then return "array", length end
    if sized[1] == "map" then return "map", 2 * length end
    return sized[1], reader.take(sized[1] == "extension" and length + 1 or length)
end

local function skip_items(reader, count)
    while count > 0 do
        local family, length = read_item(reader)
        count = count - 1 + ((family == "array" or family == "map") and length or 0)
    end
end

local function scalar_value(type_name, family, item)
    if type_name == "bool" and family == "bool" then return item end
    if type_name == "text" and family == "bytes" then return item:string(ENC_UTF_8) end
    if type_name == "bytes" and family == "bytes" then return item end
    if type_name == "int" and family == "int" then return item:int64() end
    assert(family == "uint" and type_name ~= "bool" and type_name ~= "text"
        and type_name ~= "bytes", "wrong type")
    if type_name == "int" then return Int64.new(item:uint64()) end
    return type_name == "uint" and item:uint64() or item:uint()
end

local function add_links(reader, tree, count)
    for _ = 1, count do
        local link = reader.take(LINK_BYTES)
        local percent = link(4, 1):uint() / 2.55
        local subtree = tree:add(link, ("hears %08x: %.0f %%"):format(link(0, 4):uint(), percent))
        subtree:add(fields["link.sender"], link(0, 4))
        subtree:add(fields["link.quality"], link(4, 1))
        subtree:add(fields["link.samples"], link(5, 1), link(5, 1):uint() * SAMPLES_A_STEP)
        subtree:add(fields["link.sequence"], link(6, 2))
    end
end

-- Adds one value to the tree and returns it; a message as a table by label.
local function add_value(reader, tree, member)
    local start = reader.at
    local family, item = read_item(reader)
    if family == "nil" then return nil end
    if member.field then
        local value = scalar_value(member.type, family, item)
        if member.type == "bytes" then return tree:add(member.field, value) end
        local added = tree:add(member.field, reader.since(start), value)
        if member.type == "share" then added:append_text((" (%.2f %%)"):format(value / 100)) end
        return value
    end
    if member.packed or member.type == "links" then
        assert(family == "bytes", "wrong type")
        local length = item:len()
        if length == 0 then return nil end
        local inside = reader.inside_last(length)
        if not member.packed then return add_links(inside, tree, math.floor(length / LINK_BYTES)) end
        return add_value(inside, tree, { label = member.label, type = member.type })
    end
    assert(family == "array", "wrong type")
    local subtree, values = tree:add(reader.since(start), member.label), {}
    local layout = layouts[member.type]
    for place = 1, math.min(item, #layout) do
        local inner = layout[place]
        if inner.list then
            local list_family, length = read_item(reader)
            assert(list_family == "array", "wrong type")
            for _ = 1, length do add_value(reader, subtree, inner) end
        else
            values[inner.label] = add_value(reader, subtree, inner)
        end
    end
    skip_items(reader, item - #layout)
    subtree:set_len(reader.at - start)
    return values
end

local CRC_TABLE = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), bit.band(crc, 1) == 1 and 0xEDB88320 or 0)
    end
    CRC_TABLE[byte] = crc
end

local function crc32(text)
    local crc = bit.bnot(0)
    for place = 1, #text do
        local low = bit.band(bit.bxor(crc, text:byte(place)), 0xFF)
        crc = bit.bxor(bit.rshift(crc, 8), CRC_TABLE[low])
    end
    return bit.bnot(crc) % 0x100000000
end

-- Frames: each function returns its part of the Info column ---------------------------------------

local function dissect_sealed(reader, tree, length)
    add(reader, tree, "key_id", 2)
    local session = add(reader, tree, "session", 10)
    local counter = add(reader, tree, "counter", 4):uint()
    assert(length > SEAL_HEADER_BYTES + TAG_BYTES, "cut short")
    add(reader, tree, "ciphertext", length - SEAL_HEADER_BYTES - TAG_BYTES)
    add(reader, tree, "tag", TAG_BYTES)
    return ("Sealed session=%s counter=%d"):format(session:bytes():tohex(true), counter)
end

local function need_of(code)
    return code < 64 and code or math.floor(64 * 1.03 ^ (code - 64) + 0.5)
end

local function dissect_data(reader, tree, kind)
    local segment = add(reader, tree, "segment", 2):uint()
    local batch = add(reader, tree, "batch", 4):uint()
    local degree = add(reader, tree, "degree", 2):uint()
    if kind == FRESH then
        tree:add(fields.report_now, add(reader, tree, "index", 1))
        add(reader, tree, "worth", 1)
        add(reader, tree, "left", 1)
        add(reader, tree, "asked", 2)
    elseif kind == RECODED then
        add(reader, tree, "rank", 1)
        add(reader, tree, "worth", 1)
        local need = reader.take(1)
        tree:add(fields.need, need, need_of(need:uint()))
    else
        add(reader, tree, "need", 1)
        add(reader, tree, "asked", 2)
    end
    tree:add(fields.body, reader.rest())
    return ("segment=%d batch=%08x degree=%d"):format(segment, batch, degree)
end

local function dissect_probe(reader, tree)
    local probe_type = add(reader, tree, "probe.type", 1):uint()
    add(reader, tree, "probe.id", 4)
    tree:add(fields["probe.body"], reader.rest())
    return assert(PROBE_TYPES[probe_type], "unknown probe message")
end

local function dissect_message(reader, tree, kind)
    local message = { label = KINDS[kind], type = KINDS[kind]:lower() }
    local values = assert(add_value(reader, tree, message), "wrong type")
    assert(reader.done(), "bytes after the message")
    local own = values.own
    if own then
        local state = NAMED_VALUES.state[own.state] or "under way"
        return ("%s %s, holds %.0f %%"):format(own.name, state, own.held / 100)
    end
    return (values.name or "") .. (values.closed and " (closed)" or "")
end

local function dissect_frame(buffer, tree)
    local length = buffer:len()
    local reader = reader_of(buffer, 1, length)
    local flags = add(reader, tree, "version", 1)
    tree:add(fields.sealed, flags)
    if flags:uint() % 0x80 ~= VERSION then
        tree:add_proto_expert_info(other_version)
        return "Another version"
    end
    if flags:uint() >= 0x80 then return dissect_sealed(reader, tree, length) end

    local kind_range = add(reader, tree, "kind", 1)
    tree:add(fields.from_source, kind_range)
    add(reader, tree, "transfer", 4)
    local sender = add(reader, tree, "sender", 4):uint()
    add(reader, tree, "sequence", 2)
    local kind = kind_range:uint() % 0x80
    local role = kind_range:uint() >= 0x80 and "source" or "peer"
    local head = ("%s from %s %08x "):format(KINDS[kind] or "Kind " .. kind, role, sender)
    if kind >= FRESH and kind <= QUEUED then return head .. dissect_data(reader, tree, kind) end

    assert(length >= HEADER_BYTES + CHECKSUM_BYTES, "cut short")
    local stop = length - CHECKSUM_BYTES
    local checksum = tree:add(fields.checksum, buffer(stop))
    if buffer(stop):uint() ~= crc32(buffer(0, stop):raw()) then
        checksum:add_proto_expert_info(bad_checksum)
        return head .. "[wrong CRC-32]"
    end
    if not KINDS[kind] then
        tree:add_proto_expert_info(unknown_kind)
        return head
    end
    local body = reader_of(buffer, HEADER_BYTES, stop)
    return head .. (kind == PROBE and dissect_probe or dissect_message)(body, tree, kind)
end

function batsnode.dissector(buffer, packet, root)
    if buffer:len() < 2 or buffer(0, 1):uint() ~= MAGIC then return 0 end
    packet.cols.protocol = "batsnode"
    local tree = root:add(batsnode, buffer())
    local whole, info = pcall(dissect_frame, buffer, tree)
    if not whole then
        info = "Malformed: " .. tostring(info):gsub("^.*:%d+: ", "")
        tree:add_proto_expert_info(malformed, info)
    end
    packet.cols.info = info:gsub("%c", "?")
    return buffer:len()
end

DissectorTable.get("udp.port"):add(PORT, batsnode)

-- On any other port, the preamble gives a frame away.
batsnode:register_heuristic("udp", function(buffer, packet, root)
    if buffer:len() < HEADER_BYTES or buffer(1, 1):uint() % 0x80 ~= VERSION then return false end
    return batsnode.dissector(buffer, packet, root) > 0
end)
