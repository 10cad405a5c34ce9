"""What a person sees of a node's events."""

import io
import json
import os
import re
import sys
import threading
from dataclasses import replace

import pytest

from batsnode.cli.console import escape, format_duration, format_rate
from batsnode.cli.narrator import Narrator
from batsnode.cli.progress import Forecast, Row
from batsnode.cli.screen import LiveArea, Screen
from batsnode.cli.tables import peers_table
from batsnode.protocol import events
from batsnode.protocol.events import PeerResult

ODD = "a\x1b]0;x\x07\n[red]b\u202e\udcff"
SPELT = r"a\x1b]0;x\x07\n[red]b\u202e\xff"


def transfer(name, seconds=10):
    about = {"transfer": "0" * 8, "file": name, "packets": 100}
    code = {"segments": 1, "packet_size": 10, "batch_size": 16, "scheduler": "informed"}
    yield events.Started(time=0, role="source", size=1000, rate=5e6, **about, **code)
    for step in range(1, 201):
        done, phase = step / 200, 1 + (step > 110)
        yield events.Progress(
            time=seconds * done,
            phase=phase,
            done=done,
            transmissions=step,
            rate=4.9e6,
            rate_limit="link",
            loss=0.5,
            **about,
        )
    peer = PeerResult(name, "failed", reason=name)
    yield events.PeerChanged(time=seconds, transfer="0" * 8, peer=peer)
    yield events.Notice(time=seconds, code="x", message=name)
    ending = {"status": "failed", "reason": name, "sent": events.Sent(), "peers": [peer]}
    yield events.Finished(time=seconds, role="source", size=1, seconds=seconds, **about, **ending)


def narrate(stream):
    with Screen() as screen:
        narrator = Narrator(screen, json=True)
        for event in stream:
            narrator.tell(event)


def test_a_pipe_gets_a_few_plain_lines_with_phase_rate_loss_and_time_left(capsys):
    narrate(transfer("pic.jpg"))
    out, err = capsys.readouterr()
    progress = [line for line in err.splitlines() if line.startswith("pic.jpg: ")]
    assert 5 <= len(progress) <= 12
    assert "pic.jpg: 55%, phase 2, 4.9 Mbit/s (link limit), loss 50%, 5 s left" in progress
    assert json.loads(out)["status"] == "failed"


def test_a_stream_shows_how_much_has_passed_and_no_share(capsys):
    started, *rest = transfer("stdin", seconds=100)
    grown = [replace(each, packets=1000 * each.transmissions, done=1.0) for each in rest[:200]]
    narrate([replace(started, size=0, packets=0), *grown])
    assert capsys.readouterr().err.splitlines()[:3] == [
        "sending stdin",
        "stdin: 60,000 packets so far, 4.9 Mbit/s (link limit), loss 50%",
        "stdin: about 1.2 MB so far, 4.9 Mbit/s (link limit), loss 50%",
    ]
    LiveArea().draw([Row("stdin", None, ("about 1.2 MB so far",))])
    assert "%" not in capsys.readouterr().err


def test_the_table_keeps_the_order_of_the_core_but_ends_with_those_that_lack_the_file():
    rows = [PeerResult("p1", "failed"), PeerResult("p2", "complete"), PeerResult("p10", "complete")]
    assert [line.split()[0] for line in peers_table(rows)[1:]] == ["p2", "p10", "p1"]


def test_text_from_the_network_stays_text(capsys):
    narrate(transfer(ODD))
    out, err = capsys.readouterr()
    assert all(line.isprintable() for line in err.split("\n"))
    assert f"failed to deliver {SPELT}: {SPELT}" in err
    assert out.isascii()
    assert json.loads(out)["file"] == ODD


def test_ordinary_names_are_left_alone():
    assert escape("Grüße 写真 (1).jpg") == "Grüße 写真 (1).jpg"


@pytest.mark.parametrize("width", [20, 40, 80, 200])
def test_live_rows_fit_the_terminal_and_are_wiped(width, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    details = ("phase 2", "4.98 Mbit/s", "loss 52%", "3 s left")
    area = LiveArea()
    area.draw([Row(ODD, 0.5, details), Row("long " * 50, 0.999, details)])
    lines = re.sub(r"\r|\x1b\[[0-9;]*[mKJA]", "", capsys.readouterr().err).splitlines()
    assert len(lines) == 2
    assert all(len(line) < width and line.isprintable() for line in lines)
    if width >= 80:
        assert lines[1].split()[-10:] == ["99%", *" ".join(details).split()]
    area.draw([])
    assert capsys.readouterr().err == "\r\x1b[J"


@pytest.mark.parametrize("in_front", [True, False])
def test_a_terminal_gets_live_rows_only_from_the_job_in_front(in_front, monkeypatch):
    reader, writer = os.openpty()
    with os.fdopen(reader, "rb", 0) as terminal, os.fdopen(writer, "w") as stderr:
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", "80")
        monkeypatch.setattr(sys, "stderr", stderr)
        monkeypatch.setattr(os, "tcgetpgrp", lambda _: os.getpgrp() if in_front else -1)
        shown = b""
        with Screen() as screen:
            screen.show([Row("pic.jpg", 0.5, ("phase 2",))])
            screen.say("hello")
            while (b"phase 2" if in_front else b"hello") not in shown:
                shown += terminal.read(4096)
            assert screen.is_live == in_front
        assert (b"pic.jpg" in shown) == in_front


def test_a_blocked_stderr_does_not_hold_up_the_caller(monkeypatch):
    released = threading.Event()

    class Blocked(io.StringIO):
        def write(self, text):
            assert released.wait(60)
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Blocked())
    with Screen() as screen:
        screen.say("one", "two")
        assert sys.stderr.getvalue() == ""
        released.set()
    assert sys.stderr.getvalue() == "one\ntwo\n"


def test_the_time_left_ignores_the_wait_before_the_start_and_vanishes_in_a_stall():
    forecast = Forecast()
    assert {forecast.left(second, 0.0) for second in range(30)} == {""}
    assert [forecast.left(30 + second, second / 200) for second in range(21)][-1] == (
        "3 min 00 s left"
    )
    assert [forecast.left(51 + second, 0.1) for second in range(70)][-1] == ""


def test_the_table_of_peers():
    peers = [
        PeerResult("attic", "failed", loss=0.9, done=0.629, reason="the disk is full"),
        PeerResult("写真", "complete", seconds=7.04, loss=0.52, done=1),
        PeerResult("gone", "receiving"),
    ]
    assert peers_table(peers) == [
        "peer   status             time  loss",
        "写真   complete          7.0 s   52%",
        "attic  incomplete (62%)      -   90%  the disk is full",
        "gone   incomplete (0%)       -     -",
    ]


def test_figures_round_into_the_next_unit():
    assert [format_rate(each) for each in (0, 999_700, 4.98e6)] == [
        "0 bit/s",
        "1 Mbit/s",
        "4.98 Mbit/s",
    ]
    assert [format_duration(each) for each in (59.97, 3599.9)] == ["1 min 00 s", "1 h 00 min"]


def test_a_changed_name_and_a_hopeless_plan_are_pointed_out(capsys):
    about = {"time": 0, "transfer": "0" * 8}
    delivery = {"file": "a.jpg", "size": 1, "already_present": False, **about}
    plan = {"peers": 3, "common_loss": 0, "source_loss": 0.5, "peer_loss": 0, **about}
    narrate(
        [
            events.Delivered(path="/in/a.jpg", **delivery),
            events.Delivered(path="/in/a.1.jpg", **delivery),
            events.Planned(batches=9, repair_frames=0.0, rank_distribution=[], **plan),
            events.Planned(batches=1, repair_frames=None, rank_distribution=[], **plan),
        ]
    )
    assert capsys.readouterr().err.splitlines() == [
        "received and verified /in/a.jpg",
        "received and verified a.jpg, under another name: /in/a.1.jpg",
        "plan: 9 batches for 3 peers with p0 0, p1 0.5, p2 0",
        "plan: 1 batch for 3 peers with p0 0, p1 0.5, p2 0",
        "warning: by the plan, that may be too few to decode; raise --batches",
    ]
