"""Frames that are packed or taken in together come to the same as one by one."""

from random import Random

import pytest

from batsnode.protocol.format import _loops, wire
from tests.protocol.group import CLEAN, Group


def recording(batches):
    group = Group(CLEAN, 200)
    sent = group.record()
    group.send(0, uplink=False, batches=batches)
    return group.data, [frame for *_, frame in sent]


def meddle(frames, rng):
    """Some are lost, doubled, cut or overtaken."""
    heard = []
    for frame in frames:
        cut = frame[: rng.choice([0, 13, 21, 26, len(frame) - 1])]
        heard += rng.choice([[], [frame, frame], [cut], [cut, cut], *[[frame]] * 20])
        if rng.random() < 0.04:
            heard[-2:] = heard[-2:][::-1]
    return heard


def play(frames, at_once):
    group = Group(CLEAN, seed=1)  # Another seed, or it would draw the id of the source.
    (peer,) = group.add_peers(1, once=False)
    group.world.inject(peer, frames[0])
    group.world.run(0.1)
    heard = meddle(frames[1:], Random(1))
    if at_once:
        peer.node.receive_all(heard, 0.1)
    else:
        for frame in heard:
            peer.node.receive(frame, 0.1)
    group.world.run(1)
    return peer.inbox.files, peer.node.status(1)


def test_the_same_packets_are_kept_and_the_same_frames_dropped():
    _, frames = recording(batches=5)
    (_, singly), (_, together) = play(frames, False), play(frames, True)
    assert together.dropped == singly.dropped
    assert set(singly.dropped) >= {"duplicate", "malformed"}
    (one,), (other,) = singly.transfers, together.transfers
    assert 0.5 < one.progress.done == other.progress.done
    assert one.progress.phase1 == other.progress.phase1
    assert one.progress.loss == pytest.approx(other.progress.loss, abs=0.02)


def test_a_file_arrives_through_runs():
    data, frames = recording(batches=10)
    assert play(frames, at_once=True)[0] == {b"file": data}


@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_twin_finds_the_same_runs(seed):
    rng, (_, frames) = Random(seed), recording(batches=2)
    heard = meddle(frames, rng)
    for n in rng.sample(range(len(heard)), 12):
        at = rng.randrange(wire.FRESH_HEADER.size)
        flipped = bytes(octet ^ 1 << rng.randrange(8) for octet in heard[n][at : at + 1])
        heard[n] = heard[n][:at] + flipped + heard[n][at + 1 :]
    runs = wire.runs_in.__wrapped__(heard)
    assert _loops.runs_in(heard) == runs
    assert [frame for run in runs for frame in run] == heard
    assert max(map(len, runs)) > 2


@pytest.mark.parametrize("frames_like", [_loops.frames_like, wire.frames_like.__wrapped__])
@pytest.mark.parametrize("left", [0, 3, 257, 70_000])
@pytest.mark.parametrize("report_now", [False, True])
def test_frames_that_are_packed_together_are_those_packed_singly(frames_like, left, report_now):
    def packed(n, body):
        data = wire.Data(wire.FRESH, True, 7, 8, 9, 40, body, 27 + n, 250, max(left - n, 0), 5)
        data.report_now = report_now
        return wire.pack_data(6, 0xFFFE + n & 0xFFFF, data)

    payloads = Random(0).randbytes(5 * 16)
    frames = frames_like(packed(0, b""), memoryview(payloads), 16, left)
    assert frames == [packed(n, payloads[16 * n : 16 * n + 16]) for n in range(5)]


@pytest.mark.parametrize(("header", "size"), [(bytes(25), 16), (bytes(26), 0)])
def test_the_compiled_twin_refuses_what_would_take_it_out_of_bounds(header, size):
    with pytest.raises(ValueError, match="not a fresh header"):
        _loops.frames_like(header, memoryview(bytes(32)), size, 0)


@pytest.mark.parametrize("wrong", [None, [b"", "text"], [bytearray(40)]])
def test_the_compiled_twin_takes_only_bytes(wrong):
    with pytest.raises(TypeError):
        _loops.runs_in(wrong)
