"""Datagrams that are handed in together have the effect that they have one by one."""

from random import Random

import pytest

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
