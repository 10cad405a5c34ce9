"""tshark must read every field of every frame as batsnode's own parser does."""

import json
import random
import socket
import struct
import subprocess
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import msgspec
import pytest

from batsnode.protocol import probe
from batsnode.protocol.format import messages, rows, wire
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.node import Framer
from batsnode.settings.nodes import DEFAULT_PORT
from scripts.fuzz_nodes import PACKED
from tests.support.processes import wait_until

pytestmark = pytest.mark.system

DISSECTOR = Path(__file__).parents[2] / "wireshark/batsnode.lua"
CARRIED = {
    wire.FRESH: ("index", "report_now", "worth", "left", "asked"),
    wire.RECODED: ("rank", "worth", "need"),
    wire.QUEUED: ("need", "asked"),
}
SHAPES = list(messages._KINDS)


def dissect(capture, port=DEFAULT_PORT):
    """For each packet its datagram, and its batsnode fields as lists of text."""
    command = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", capture]
    command += ["-d", f"udp.port=={port},batsnode", "-T", "json", "--no-duplicate-keys"]
    result = subprocess.run(command, capture_output=True, check=True)
    assert b"Lua" not in result.stderr, result.stderr
    assert b"Lua Error" not in result.stdout
    for packet in json.loads(result.stdout):
        layers = packet["_source"]["layers"]
        found = defaultdict(list)
        collect("", layers.get("batsnode", {}), found)
        yield bytes.fromhex(layers["udp"].get("udp.payload", "").replace(":", "")), found


def collect(name, value, found):
    if isinstance(value, dict):
        for key, inner in value.items():
            collect(key, inner, found)
    elif isinstance(value, list):
        for inner in value:
            collect(name, inner, found)
    elif name.startswith("batsnode."):
        found[name.removeprefix("batsnode.")].append(value)


def expected_fields(frame):
    fields = defaultdict(list)
    if frame[2] & 0x7F in CARRIED:
        transfer, sequence, head = wire.unpack_data(frame)
        for name in ("segment", "batch", "degree", "body", *CARRIED[head.kind]):
            fields[name].append(getattr(head, name))
    else:
        head = wire.unpack_control(frame)
        transfer, sequence = head.transfer, head.sequence
        fields["checksum"].append(int.from_bytes(frame[-4:]))
        flatten("", messages.unpack(messages._SHAPES[head.kind], head.body), fields)
    header = {"version": 1, "sealed": False, "transfer": transfer, "sequence": sequence}
    header |= {name: getattr(head, name) for name in ("kind", "from_source", "sender")}
    return fields | {name: [value] for name, value in header.items()}


def flatten(name, value, fields):
    if isinstance(value, msgspec.Struct):
        for member, inner in msgspec.structs.asdict(value).items():
            flatten(f"{type(value).__name__.lower()}.{member}", inner, fields)
    elif name == "turn.absent":
        for node, version in value:
            fields["absentee.node"].append(node)
            fields["absentee.version"].append(version)
    elif isinstance(value, list | tuple):
        for inner in value:
            flatten(name, inner, fields)
    elif name in PACKED:
        flatten(name, messages.unpack(PACKED[name], value) if value else [], fields)
    elif name == "row.links":
        for sender, link in rows.unpack_links(value).items():
            shown = link._asdict() | {"sender": sender, "quality": round(255 * link.quality)}
            for member, inner in shown.items():
                fields[f"link.{member}"].append(inner)
    elif value is not None:
        fields[name].append(value.decode() if name == "announcement.name" else value)


def assert_read_alike(frame, found):
    expected = expected_fields(frame)
    assert found.keys() == expected.keys(), frame.hex()
    for name, values in expected.items():
        if isinstance(values[0], int):
            shown = [int({"True": "1", "False": "0"}.get(text, text), 0) for text in found[name]]
        elif isinstance(values[0], bytes):
            shown = [bytes.fromhex(text.replace(":", "")) for text in found[name]]
        else:
            shown = found[name]
        assert sorted(shown) == sorted(values), name


def write_capture(path, datagrams, port=DEFAULT_PORT):
    raw_ipv4 = 228
    with path.open("wb") as file:
        file.write(struct.pack("!IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, raw_ipv4))
        for datagram in datagrams:
            size = 28 + len(datagram)
            file.write(struct.pack("!4I", 0, 0, size, size))
            file.write(struct.pack("!BBHIBBH2I", 0x45, 0, size, 0, 64, 17, 0, *[0x7F000001] * 2))
            file.write(struct.pack("!4H", port, port, size - 20, 0) + datagram)
    return path


@contextmanager
def capturing(path, port):
    """Captures the port on loopback. A marker at each end shows that nothing is missed."""

    def is_recorded(marker):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.sendto(marker, ("127.0.0.1", port))
        return marker in path.read_bytes()

    command = [
        "dumpcap",
        "-q",
        "-i",
        "lo",
        "-f",
        f"udp port {port}",
        "-a",
        "duration:200",
        "-w",
        "-",
    ]
    with path.open("wb") as file, subprocess.Popen(command, stdout=file) as dumpcap:
        try:
            wait_until(lambda: is_recorded(b"start of the capture"))
            yield
            wait_until(lambda: is_recorded(b"end of the capture"))
        finally:
            dumpcap.terminate()


@pytest.mark.parametrize(
    ("scheduler", "repair"), [("informed", wire.RECODED), ("usefulness", wire.QUEUED)]
)
def test_a_real_transfer_is_read_field_for_field(nodes, tmp_path, scheduler, repair):
    file, capture = tmp_path / "pic.jpg", tmp_path / "transfer.pcapng"
    file.write_bytes(random.Random(1).randbytes(600_000))
    with capturing(capture, nodes.port):
        peers = nodes.peers(3, "--once", "--emulate-loss", "0.05,0.5,0.2")
        # For the least total, the source may as well serve so small a file alone.
        source = nodes.source(file, "--peers", 3, "--scheduler", scheduler, "--objective", "source")
        assert [node.wait() for node in (source, *peers)] == [0] * 4
    frames = [(frame, found) for frame, found in dissect(capture, nodes.port) if frame[0] == 0xBA]
    for frame, found in frames:
        assert_read_alike(frame, found)
    kinds = {int(found["kind"][0]) for _, found in frames}
    assert kinds >= {wire.FRESH, repair, wire.ANNOUNCEMENT, wire.REPORT}
    assert len(frames) >= sum(source.summary["sent"].values())


def invent(kind, rng, name=""):
    """A random value of a msgspec type, with every optional part present."""
    match kind:
        case msgspec.inspect.StructType():
            owner = kind.cls.__name__.lower()
            return kind.cls(*(invent(f.type, rng, f"{owner}.{f.name}") for f in kind.fields))
        case msgspec.inspect.ListType() | msgspec.inspect.VarTupleType():
            return [invent(kind.item_type, rng, name) for _ in range(2)]
        case msgspec.inspect.TupleType():
            return [invent(inner, rng) for inner in kind.item_types]
        case _ if name in PACKED:
            packed = messages.pack_message(invent(msgspec.inspect.type_info(PACKED[name]), rng))
            return packed if isinstance(kind, msgspec.inspect.BytesType) else msgspec.Raw(packed)
        case _ if name == "report.survey":
            return None
        case msgspec.inspect.UnionType():
            return invent(kind.types[0], rng)
        case msgspec.inspect.IntType(ge=None):
            return rng.randrange(6)  # A state, or one of a later release.
        case msgspec.inspect.IntType():
            highest = kind.lt - 1 if kind.le is None else kind.le
            return max(kind.ge or 0, rng.randint(kind.ge, highest) >> rng.choice((0, 8, 20, 58)))
        case msgspec.inspect.BytesType():
            return rng.randbytes(16).hex().encode()
        case msgspec.inspect.StrType():
            return rng.choice(["", "büro", "x" * 40])
    return rng.random() < 0.5


def invented_frames(rng):
    for shape in SHAPES * 20:
        message = invent(msgspec.inspect.type_info(shape), rng)
        body = messages.pack_message(message)
        yield wire.pack_control(wire.Control(messages.kind_of(message), False, 1, 2, 3, body))
    for code in range(256):
        for kind in CARRIED:
            frame = bytearray(wire.PREAMBLE + bytes([kind]) + rng.randbytes(60))
            frame[21:24] = [code] * 3
            yield bytes(frame)


def test_every_field_of_every_kind_of_frame_is_known(tmp_path):
    frames = list(invented_frames(random.Random(2)))
    dissected = list(dissect(write_capture(tmp_path / "all.pcap", frames)))
    assert [frame for frame, _ in dissected] == frames
    for frame, found in dissected:
        assert_read_alike(frame, found)


def test_what_a_later_release_adds_is_passed_over(tmp_path):
    ask = [0, 1, 2, "a", 3, 4, 0, True]
    extensions = [msgspec.msgpack.Ext(1, bytes(length)) for length in (1, 2, 3, 4, 8, 16, 300)]
    more = [0.5, {"a": [1, {}]}, dict.fromkeys(range(20)), *extensions]
    known, longer, other = (
        wire.pack_control(wire.Control(kind, False, 1, 2, 3, msgspec.msgpack.encode(items)))
        for kind, items in ((wire.ASK, ask), (wire.ASK, ask + more), (99, ask))
    )
    capture = write_capture(tmp_path / "later.pcap", [known, longer, other])
    known, longer, other = (fields for _, fields in dissect(capture))
    assert longer | {"checksum": None} == known | {"checksum": None}
    assert "unknown_kind" in other
    assert "malformed" not in other


def test_sealed_frames_and_probes_are_named_on_any_port(tmp_path):
    body = probe.pack(probe.Beacon(0xABC, 5))
    sealer = Sealer(bytes(32), random.Random(3).randbytes)
    frames = [Framer(7, None).pack_probe(body), Framer(7, sealer).pack_probe(body)]
    (_, plain), (frame, sealed) = dissect(write_capture(tmp_path / "c.pcap", frames, port=23999))
    assert (plain["probe.type"], plain["probe.id"]) == (["4"], ["0x00000abc"])
    assert sealed["session"] == [frame[4:14].hex(":")]
    assert sealed["tag"] == [frame[-16:].hex(":")]
    assert "kind" not in sealed


def test_damaged_frames_are_marked_and_raise_no_lua_error(tmp_path):
    rng = random.Random(4)
    whole = next(invented_frames(rng))
    control = wire.unpack_control(whole)
    cut = [
        wire.pack_control(msgspec.structs.replace(control, body=control.body[:length]))
        for length in range(len(control.body))
    ]
    noise = [wire.PREAMBLE + rng.randbytes(rng.randrange(40)) for _ in range(200)]
    frames = [whole[:-1] + bytes([whole[-1] ^ 1]), b"\xba\x02" + whole[2:], *cut, *noise]
    found = [fields for _, fields in dissect(write_capture(tmp_path / "bad.pcap", frames))]
    assert "bad_checksum" in found[0]
    assert "other_version" in found[1]
    assert all("malformed" in fields for fields in found[2 : 2 + len(cut)])
