import asyncio
import random
import re
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from batsnode import api
from batsnode.daemon.stream import BACKLOG, EventStream
from batsnode.storage.keys import write_key
from tests.support.processes import free_port

MANUAL = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture
def link(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    return {"interface": "lo", "port": free_port()}


@pytest.fixture
def source(tmp_path, link):
    file = tmp_path / "pic.jpg"
    file.write_bytes(random.Random(1).randbytes(200_000))
    return api.SourceSettings(file=file, rate=20e6, peers=1, **link)


@pytest.fixture
def peer(tmp_path, link):
    return api.PeerSettings(output_dir=tmp_path / "inbox", **link)


def of_kind(events, kind):
    return [event for event in events if isinstance(event, kind)]


def test_every_example_in_the_manual_shows_its_output():
    assert len(EXAMPLES) == MANUAL.count("```python") > 0


@pytest.mark.parametrize(("code", "output"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_manuals_examples_run(code, output, tmp_path, link):
    program = [sys.executable, "-X", "dev", "-c", code.replace("22871", str(link["port"]))]
    ran = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert (ran.returncode, ran.stdout) == (0, output), ran.stderr
    assert "Warning" not in ran.stderr


def test_a_transfer_leaves_no_task_thread_or_open_file(source, peer):
    async def transfer():
        results = await asyncio.gather(api.receive(peer), api.send(source))
        await asyncio.sleep(0)
        assert asyncio.all_tasks() == {asyncio.current_task()}
        return results

    files = psutil.Process().num_fds()
    received, sent = asyncio.run(transfer())
    assert Path(received.path).read_bytes() == source.file.read_bytes()
    assert (received.status, sent.status) == ("complete", "complete")
    assert psutil.Process().num_fds() <= files
    for thread in threading.enumerate():
        if thread.name.startswith("batsnode"):
            thread.join(30)
            assert not thread.is_alive()


@pytest.mark.parametrize("how", ["stop", "cancel", "raise"])
def test_every_way_to_end_a_peer_still_gives_its_last_event(how, source, peer):
    events, stop = [], asyncio.Event()

    async def interrupt():
        def on_event(event):
            events.append(event)
            if isinstance(event, api.Started):
                if how == "raise":
                    raise ZeroDivisionError
                stop.set() if how == "stop" else receiving.cancel()

        async with api.follow(replace(source, rate=100e3)):
            logged = replace(peer, log_file=peer.output_dir.with_name("log"))
            receiving = asyncio.create_task(api.receive(logged, on_event, stop=stop))
            await receiving

    errors = {"stop": api.TransferFailed, "cancel": asyncio.CancelledError}
    with pytest.raises(errors.get(how, ZeroDivisionError)):
        asyncio.run(interrupt())
    assert "stopped on request" in peer.output_dir.with_name("log").read_text()
    assert not (peer.output_dir / source.file.name).exists()
    if how != "raise":
        assert [event.status for event in of_kind(events, api.Finished)] == ["failed"]


def test_a_peer_that_is_stopped_while_idle_says_so(peer):
    stop = asyncio.Event()
    with pytest.raises(api.TransferFailed, match="stopped"):
        asyncio.run(api.receive(peer, lambda event: stop.set(), stop=stop))


def test_a_source_can_be_stopped_while_it_hashes(source):
    with source.file.open("wb") as file:
        file.truncate(50 * 10**9)
    stop = asyncio.Event()

    def on_event(event):
        if isinstance(event, api.Hashing):
            assert event.hashed < event.size == 50 * 10**9
            stop.set()

    with pytest.raises(api.Stopped):
        asyncio.run(api.send(source, on_event, stop=stop))


def test_follow_raises_before_its_block(peer):
    async def enter():
        async with api.follow(replace(peer, interface="nosuch0")):
            pytest.fail("entered")

    with pytest.raises(api.UsageError, match="nosuch0"):
        asyncio.run(enter())


def test_the_default_packet_is_the_largest_that_is_accepted(source):
    def packet_size(settings):
        events = []
        asyncio.run(api.send(replace(settings, no_uplink=True), events.append))
        return of_kind(events, api.Started)[0].packet_size

    source.file.write_bytes(b"x")
    largest = packet_size(source)
    assert 1400 < largest < 1472
    assert packet_size(replace(source, packet_size=largest)) == largest
    with pytest.raises(api.UsageError, match=f"--packet-size {largest} or less"):
        packet_size(replace(source, packet_size=largest + 1))


@pytest.mark.parametrize(("setting", "warnings"), [(None, 1), ("open_network", 0), ("key_file", 0)])
def test_an_open_network_is_named_once_unless_intended(setting, warnings, peer, source, tmp_path):
    write_key(tmp_path / "key")
    change = {"open_network": True, "key_file": tmp_path / "key"}
    change = {setting: change[setting]} if setting else {}
    events = []

    async def transfer():
        receiving = api.receive(replace(peer, **change), events.append)
        await asyncio.gather(receiving, api.send(replace(source, **change)))

    asyncio.run(transfer())
    assert [n.code for n in of_kind(events, api.Notice)].count("open_network") == warnings


def test_a_missing_field_kernel_is_a_notice(peer, tmp_path):
    code = f"""if True:
        import asyncio, sys
        sys.modules["batsnode.gf256._native"] = None
        from batsnode import api
        stop = asyncio.Event()
        settings = api.PeerSettings(interface="lo", port={peer.port}, open_network=True)
        on_event = lambda event: stop.set() or print(getattr(event, "code", event.kind))
        asyncio.run(api.serve(settings, on_event, stop=stop))"""
    env = {"XDG_RUNTIME_DIR": str(tmp_path)}
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True)
    assert (ran.stdout.split(), ran.stderr) == ([b"listening", b"slow_field"], b"")


def test_a_reader_that_falls_behind_misses_only_what_repeats():
    async def read_late():
        stream = EventStream()
        for _ in range(3 * BACKLOG):
            stream.put(api.Notice(time=0, code="c", message="m"))
        stream.put(api.PhaseChanged(time=0, transfer="t", segment=0, phase=2, transmissions=0))
        return [await anext(stream) for _ in range(BACKLOG + 1)]

    assert isinstance(asyncio.run(read_late())[-1], api.PhaseChanged)


def test_a_transfer_survives_jumps_of_the_wall_clock(source, peer, monkeypatch):
    offset, real = 0, time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: real() + offset * 10**9)
    monkeypatch.setattr(time, "time", lambda: real() / 1e9 + offset)

    def jump(_event):
        nonlocal offset
        offset = -offset or 86_400

    async def transfer():
        return await asyncio.gather(api.receive(peer, jump), api.send(source, jump))

    assert [result.status for result in asyncio.run(transfer())] == ["complete", "complete"]
