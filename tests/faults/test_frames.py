"""Damaged, foreign and replayed frames, with a key and without."""

import random
import signal
import time
from collections import Counter
from pathlib import Path

import pytest

from batsnode.storage.keys import read_key, write_key
from tests.faults.outcomes import PACKETS, SHORT_TIMEOUT, has, visible
from tests.faults.relay import is_data
from tests.support.processes import wait_until


def flipped(frame: bytes, place: int) -> bytes:
    damaged = bytearray(frame)
    damaged[place] ^= 0x10
    return bytes(damaged)


def notices(node) -> Counter[str]:
    return Counter(event["code"] for event in node.events("notice"))


@pytest.mark.parametrize("sealed", [False, True], ids=["open", "sealed"])
def test_duplicated_reordered_truncated_and_random_frames_are_dropped(
    nodes, relay, picture, key, sealed
):
    rng, late = random.Random(4), []

    def spoil(frame):
        yield frame[: rng.randrange(len(frame))]
        yield rng.randbytes(rng.randrange(1400))
        if sealed:
            yield flipped(frame, rng.randrange(len(frame)))
        if is_data(frame) and not late:
            late.append(frame)
        else:
            yield from (frame, frame, *late)
            late.clear()

    relay.spoil = spoil
    options = ("--key-file", key) if sealed else ()
    peer = nodes.peer("laptop", "--once", *options)
    source = relay.source(picture, "--rate", "2M", *options)

    assert (source.wait(), peer.wait()) == (0, 0)
    assert has(peer, picture)
    dropped = peer.summary["dropped"]
    expected = ("foreign", "forged", "replayed") if sealed else ("foreign", "duplicate")
    assert all(dropped.get(cause, 0) > PACKETS / 4 for cause in expected), dropped
    assert sum(notices(peer).values()) < 10
    assert len(peer.stderr.splitlines()) < 40


def test_a_corrupt_payload_with_no_key_is_collected_again(nodes, relay, picture):
    relay.spoil = lambda frame: [
        flipped(frame, -1) if is_data(frame) and 20 <= relay.passed < 30 else frame
    ]
    peers = nodes.peers(2, "--once", "--emulate-loss", "0,0.3,0.1", "--seed", 1)
    source = relay.source(picture, "--peers", 2)

    assert [node.wait() for node in (source, *peers)] == [0, 0, 0]
    assert all(has(peer, picture) for peer in peers)
    assert any("hash" in peer.stderr for peer in peers)


def test_a_key_hides_names_and_contents_and_stays_out_of_the_logs(nodes, relay, picture, key):
    peer = nodes.peer("secret-laptop", "--once", "--key-file", key)
    source = relay.source(picture, "--key-file", key)
    assert (source.wait(), peer.wait()) == (0, 0)

    recording = b"".join(relay.from_source + relay.from_peers)
    assert len(recording) > picture.stat().st_size
    for secret in (b"pic.jpg", b"secret-laptop", picture.read_bytes()[:16], read_key(key)):
        assert secret not in recording
    for node in (source, peer):
        assert read_key(key).hex() not in node.stdout + node.stderr + node.log_file.read_text()
        assert "open_network" not in notices(node)


def test_nodes_under_different_keys_say_so_and_exchange_nothing(nodes, tmp_path, picture, key):
    write_key(tmp_path / "other.key")
    stranger = nodes.peer("stranger", "--key-file", tmp_path / "other.key")
    keyless = nodes.peer("keyless")
    source = nodes.source(picture, "--key-file", key, "--timeout", SHORT_TIMEOUT)

    assert source.wait() == 1
    stranger.wait_for("notice", lambda event: "another key" in event["message"])
    keyless.wait_for("notice", lambda event: "this node has none" in event["message"])
    assert notices(keyless)["open_network"] == 1
    assert visible(stranger) == visible(keyless) == []


def test_a_peer_that_hears_only_another_version_says_so(nodes, relay):
    peer = nodes.peer("laptop")
    for _ in range(50):
        relay.tell_peers(b"\xba\x02" + bytes(100))
    peer.wait_for("notice", lambda event: "another protocol version" in event["message"])
    assert peer.signal(signal.SIGTERM) == 0
    assert notices(peer)["other_version"] == 1


def test_a_recording_cannot_put_an_old_file_over_a_newer_one(nodes, relay, picture, key):
    options = ("--key-file", key, "--replace")
    peer = nodes.peer("laptop", *options)
    assert relay.source(picture, "--key-file", key).wait() == 0
    recording = list(relay.from_source)
    picture.write_bytes(picture.read_bytes()[::-1])
    assert relay.source(picture, "--key-file", key).wait() == 0
    peer.signal(signal.SIGKILL)

    peer = nodes.peer("laptop", *options)  # It remembers no frame of the recording.
    for frame in recording:
        relay.tell_peers(frame)
        time.sleep(0.001)
    older = Path(peer.wait_for("delivered")["path"])
    assert has(peer, picture)
    assert older.read_bytes() == picture.read_bytes()[::-1]
    assert sorted(visible(peer)) == sorted([picture.name, older.name])


def test_a_recording_cannot_confirm_a_delivery(nodes, relay, picture, key):
    peer = nodes.peer("laptop", "--once", "--key-file", key)
    assert (relay.source(picture, "--key-file", key).wait(), peer.wait()) == (0, 0)
    recording, heard = list(relay.from_peers), len(relay.from_source)

    source = relay.source(picture, "--key-file", key, "--timeout", SHORT_TIMEOUT)
    wait_until(lambda: len(relay.from_source) > heard)
    for frame in recording:
        relay.tell_source(frame)
    assert source.wait() == 1
    assert not [row for row in source.summary["peers"] if row["status"] == "complete"]
