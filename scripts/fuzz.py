#!/usr/bin/env python3
"""Fuzzing of batsnode's parsers, guided by coverage, and of whole nodes. Needs the extra [fuzz].

    scripts/fuzz.py                          every target, ten minutes each
    scripts/fuzz.py wire index --seconds 30
    scripts/fuzz.py wire --replay build/fuzz/wire/findings/NAME

A run goes on after a finding and keeps one input for each place that failed. It exits 1 if there
is any. Nothing touches the network: whole nodes run on the simulator's virtual clock.
"""

import argparse
import json
import posixpath
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
KEY = bytes(range(32))
HANG_SECONDS, MOST_MEGABYTES = 120, 1_500
EDGES = [0, 1, 2, 3, 15, 16, 17, 64, 255, 256, 10_000, 16_384, 2**16 - 1, 2**32 - 1, 2**59, -1]
ODDITIES = [None, True, 0.5, 1e-300, "", "\x1b[2J<b>$\\x$", [], {}]

Check = Callable[[bytes], None]
Target = tuple[list[bytes], Check]
"""Valid inputs to start from, and a check that raises on a fault."""


def wire_target(scratch: Path) -> Target:
    import fuzz_nodes

    from batsnode.protocol import probe
    from batsnode.protocol.format import holdings, messages, rows, wire

    def check_packed(shape: type, packed: bytes) -> None:
        message = messages.unpack(shape, packed)
        again = messages.pack_message(message)
        assert messages.pack_message(messages.unpack(shape, again)) == again
        assert messages.pack_message(messages.unpack(shape, messages.amend(shape, packed))) == again
        if isinstance(message, rows.Row):
            links = rows.unpack_links(message.links)
            assert rows.unpack_links(rows.pack_links(links.items())) == links
        elif isinstance(message, messages.Holdings):
            assert all(rank <= 8 for _, rank, _ in holdings.unpack_holdings(message, 8))

    def check_inside(owner: object) -> None:
        for item, shape in fuzz_nodes.PACKED.items():
            kind, name = item.split(".")
            value = getattr(owner, name) if type(owner).__name__.lower() == kind else []
            for packed in value if isinstance(value, list) else [value]:
                with suppress(wire.MalformedFrame):
                    check_packed(shape, bytes(packed))

    def check(frame: bytes) -> None:
        with suppress(wire.MalformedFrame):
            packed = wire.pack_data(*wire.unpack_data(frame))
            assert len(packed) == len(frame)
            assert wire.pack_data(*wire.unpack_data(packed)) == packed
        with suppress(wire.MalformedFrame):
            control = wire.unpack_control(with_checksum(frame))
            if question := probe.unpack(control.body):
                assert type(probe.unpack(probe.pack(question))) is type(question)
            if message := messages.unpack_message(control):
                check_packed(type(message), control.body)
                check_inside(message)
                check_inside(getattr(message, "gossip", None))

    frames: list[bytes] = []
    for mode in range(6):
        fuzz_nodes.Group.chosen_by(mode, 0).run(heard=frames)
    return [frame[:-4] if is_control(frame) else frame for frame in frames[::5]], check


def nodes_target(scratch: Path) -> Target:
    import fuzz_nodes

    def check(script: bytes) -> None:
        fuzz_nodes.assert_sound(*fuzz_nodes.read_input(script))

    return fuzz_nodes.seeds(), check


def sealing_target(scratch: Path) -> Target:
    from batsnode.protocol.format.sealing import Sealer, SealError

    sender = Sealer(KEY, random.Random(1).randbytes)
    sent = {sender.seal(frame): frame for frame in (b"\xba\x01" + bytes(n) for n in range(8))}

    def check(datagrams: bytes) -> None:
        receiver, unopened = Sealer(KEY, random.Random(2).randbytes), dict(sent)
        for datagram in datagrams.split(b"||"):
            with suppress(SealError):
                assert receiver.open(datagram) == unopened.pop(datagram)

    return [*sent, b"||".join(sent)], check


def journal_target(scratch: Path) -> Target:
    from batsnode.errors import StorageError
    from batsnode.storage.journal import decode_journal, encode_blocks, journal_header
    from batsnode.storage.ledger import Ledger

    header = journal_header(bytes(32), 0)

    def check(data: bytes) -> None:
        for journal in (data, header + data, header + with_checksum(data)):
            records, end = decode_journal(journal, header)
            if end:
                resumed = journal[:end] + encode_blocks([b"next"])
                assert decode_journal(resumed, header) == ([*records, b"next"], len(resumed))
        with suppress(StorageError):
            ledger = Ledger.decode(with_checksum(data))
            assert Ledger.decode(ledger.encode()) == ledger

    blocks = encode_blocks([b"one", b"", b"three"])
    return [header + blocks * 2, blocks[:-4], Ledger(5, {bytes(16): 7}).encode()[:-4]], check


def index_target(scratch: Path) -> Target:
    """The input is a byte for the features, one for the number of entries, and the index."""
    from batsnode.errors import StorageError
    from batsnode.storage.index import decode_index, encode_index

    def check(data: bytes) -> None:
        mode, entries = data[:2].ljust(2, b"\0")
        features = ["bundle"] * (mode & 1) + ["preserve"] * (mode >> 1 & 1)
        try:
            tree = decode_index(data[2:], entries, features)
        except StorageError:
            return
        paths = [tree.path(entry) for entry in range(len(tree))]
        assert len(set(paths)) == len(paths)
        assert not any(b"\0" in p or {b"", b".", b".."} & {*p.split(b"/")} for p in paths)
        assert all(mode <= 0o777 for mode in tree.modes)
        for entry, target in tree.targets.items():
            link = paths[entry].partition(b"/")[2] if tree.is_bundle else paths[entry]
            reached = posixpath.normpath(posixpath.join(posixpath.dirname(link), target))
            assert link
            assert reached.split(b"/")[0] not in (b"", b"..")
        assert vars(decode_index(encode_index(tree), len(tree), features)) == vars(tree)

    plain = b"\x03\x01\x01\x2e\0\x01\0d\x16\x38\0\x06\0a1.txt\x99\x01\x01\x01\x042"
    preserved = b"\x02\x02\xed\x03\x02\x78\0\x01\0a\x80\x03\x33b\xff\x03a"
    return [b"\0" + plain, b"\1" + plain, b"\2" + preserved, b"\3" + preserved], check


def yaml_target(scratch: Path) -> Target:
    from batsnode.errors import UsageError
    from batsnode.experiment.simulator.link_file import read_links
    from batsnode.settings import PeerSettings, SourceSettings
    from batsnode.settings.layers import load
    from batsnode.settings.nodes import describe

    def check(text: bytes) -> None:
        path = scratch / "settings.yaml"
        path.write_bytes(text)
        with suppress(UsageError):
            load(PeerSettings, {}, {}, path).options()
        with suppress(UsageError):
            load(SourceSettings, {"file": "pic.jpg"}, {}, path)
        with suppress(UsageError):
            read_links(path)

    values = ["5 Mbit/s", "20%", "1e3", "[0.1, 0.2, '0.3']", "127.0.0.1:90", "~/a b", "2 min", "no"]
    names = describe(PeerSettings) | describe(SourceSettings)
    lines = [f"{name}: {value}\n".encode() for name in names for value in values]
    return [*lines, *(path.read_bytes() for path in ROOT.glob("configs/**/*.yaml"))], check


def logs_target(scratch: Path) -> Target:
    """The input is a log's text, or after a zero byte a list of changes to a real log's values."""
    import fuzz_nodes

    from batsnode.errors import UsageError
    from batsnode.experiment.report import make_report

    world = fuzz_nodes.Group(scheduler="usefulness").run()
    lines = [
        json.dumps(event.record() | {"node": host.name, "role": role, "log_version": 1})
        for host in world.hosts
        for role in ["source" if host.is_source else "peer"]
        for number, event in enumerate(host.events)
        if event.kind != "progress" or number % 16 == 0
    ]

    def changed(script: bytes) -> bytes:
        records = [json.loads(line) for line in lines]
        for line, place, value in zip(script[::3], script[1::3], script[2::3], strict=False):
            replace_leaf(records[line % len(records)], place, value, EDGES + ODDITIES)
        return "".join(json.dumps(record) + "\n" for record in records).encode()

    def check(data: bytes) -> None:
        (scratch / "log.jsonl").write_bytes(changed(data[1:]) if data[:1] == b"\0" else data)
        with suppress(UsageError):
            make_report([scratch / "log.jsonl"], scratch / "report", most_plotted=0)

    return [b"\0\1\2\3", *(line.encode() for line in lines)], check


TARGETS: dict[str, Callable[[Path], Target]] = {
    "wire": wire_target,
    "nodes": nodes_target,
    "sealing": sealing_target,
    "journal": journal_target,
    "index": index_target,
    "yaml": yaml_target,
    "logs": logs_target,
}


def is_control(frame: bytes) -> bool:
    from batsnode.protocol.format import wire

    return frame[2] & ~wire.FROM_SOURCE > wire.QUEUED


def with_checksum(data: bytes) -> bytes:
    """A fuzzer cannot guess a checksum, and what lies behind it needs the testing."""
    return data + zlib.crc32(data).to_bytes(4)


def replace_leaf(tree: object, place: int, choice: int, values: list[object]) -> None:
    def slots(node) -> Iterator[tuple]:
        if isinstance(node, dict | list):
            for key in node if isinstance(node, dict) else range(len(node)):
                yield node, key
                yield from slots(node[key])

    if found := list(slots(tree)):
        node, key = found[place % len(found)]
        value = values[choice % len(values)]
        node[key] = value.copy() if isinstance(value, dict | list) else value


def keeping_findings(check: Check, folder: Path) -> Check:
    def keep_going(data: bytes) -> None:
        try:
            check(data)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = next((f for f in frames[::-1] if "/batsnode/" in f.filename), frames[-1])
            place = f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            finding = folder / "findings" / place
            if not finding.exists():
                traceback.print_exc()
            if not finding.exists() or len(data) < finding.stat().st_size:
                finding.write_bytes(data)

    return keep_going


def fuzz(name: str, folder: Path, seconds: int) -> None:
    """Never returns: libFuzzer ends the process."""
    import atheris

    with atheris.instrument_imports(include=["batsnode", "yaml"]):
        seeds, check = TARGETS[name](folder)
        with suppress(Exception):
            check(seeds[0])  # What is imported on first use must be instrumented too.
    for seed in seeds:
        (folder / "corpus" / f"seed-{zlib.crc32(seed):08x}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-max_len=2400"]
    limits += [f"-timeout={HANG_SECONDS}", f"-rss_limit_mb={MOST_MEGABYTES}"]
    limits.append(f"-report_slow_units={HANG_SECONDS}")  # Slowness under load is no finding.
    output = [f"-artifact_prefix={folder}/findings/", "-print_final_stats=1"]
    arguments = [sys.argv[0], *limits, *output, str(folder / "corpus")]
    atheris.Setup(arguments, keeping_findings(check, folder))
    atheris.Fuzz()


def draw(name: str, folder: Path, seconds: int) -> None:
    """Random inputs, for a target in which every input is valid and coverage costs too much."""

    def hangs(*_: object) -> None:
        raise TimeoutError

    seeds, check = TARGETS[name](folder)
    check = keeping_findings(check, folder)
    signal.signal(signal.SIGALRM, hangs)
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEGABYTES << 20,) * 2)
    end, inputs = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        signal.alarm(HANG_SECONDS)
        check(random.randbytes(len(random.choice(seeds))))
        inputs += 1
    print(f"executed_units: {inputs}")


def supervise(name: str, folder: Path, seconds: int) -> bool:
    """Fuzz in a process of its own and print a line. True if nothing was found."""
    shutil.rmtree(folder / "findings", ignore_errors=True)
    for part in ("corpus", "findings"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    command = [sys.executable, __file__, name, "--here", f"--seconds={seconds}"]
    with (folder / "log").open("w") as log:
        code = subprocess.call([*command, f"--output={folder.parent}"], stdout=log, stderr=log)
    runs = re.findall(r"executed_units: (\d+)", (folder / "log").read_text(errors="replace"))
    findings = sorted((folder / "findings").iterdir())
    ending = f"; ended with code {code}, see {folder / 'log'}" if code else ""
    print(f"{name}: {int(runs[-1]) if runs else 0:,} inputs, {len(findings)} findings{ending}")
    for finding in findings:
        print(f"  {finding}")
    return not code and not findings


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "fuzz")
    parser.add_argument("--replay", type=Path, metavar="INPUT", help="run one input, unguarded")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not set(args.targets) <= set(TARGETS) or (args.replay and len(args.targets) != 1):
        parser.error(f"the targets are {', '.join(TARGETS)}; --replay takes one")
    is_clean = True
    for name in args.targets or TARGETS:
        folder = args.output / name
        folder.mkdir(parents=True, exist_ok=True)
        if args.replay:
            _, check = TARGETS[name](folder)
            check(args.replay.read_bytes())
        elif args.here:
            (draw if name == "nodes" else fuzz)(name, folder, args.seconds)
        else:
            is_clean &= supervise(name, folder, args.seconds)
    return int(not is_clean)


if __name__ == "__main__":
    sys.exit(main())
