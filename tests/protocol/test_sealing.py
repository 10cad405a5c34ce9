import hmac
import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.errors import UsageError
from batsnode.protocol.format import sealing
from batsnode.protocol.format.sealing import REPLAY_WINDOW, Sealer, SealError
from batsnode.protocol.options import SEAL_BYTES

KEY = bytes(range(32))
FRAME = b"\xba\x01" + b"holiday.jpg"
seeded = settings(derandomize=True, deadline=None, database=None)


def node(seed: int, key: bytes = KEY) -> Sealer:
    return Sealer(key, random.Random(seed).randbytes)


def outcome(receiver: Sealer, datagram: bytes) -> bytes | str:
    try:
        return receiver.open(datagram)
    except SealError as error:
        return error.cause


@seeded
@given(st.binary(max_size=2300))
def test_a_frame_round_trips(body):
    sealed = node(1).seal(b"\xba\x01" + body)
    assert len(sealed) == 2 + len(body) + SEAL_BYTES
    assert node(2).open(sealed) == b"\xba\x01" + body


def test_the_format_is_the_documented_one():
    def hkdf(info):
        return hmac.digest(hmac.digest(bytes(32), KEY, "sha256"), info + b"\x01", "sha256")

    session = b"0123456789"
    sender = Sealer(KEY, lambda count: session)
    sender.seal(FRAME)
    header = b"\xba\x81" + hkdf(b"batsnode 1 key id")[:2] + session + b"\0\0\0\x01"
    cipher = ChaCha20Poly1305(hkdf(b"batsnode 1 session" + session))
    assert sender.seal(FRAME) == header + cipher.encrypt((1).to_bytes(12), FRAME[2:], header)


def test_no_flipped_bit_or_cut_passes_or_blocks_the_real_frame():
    sender, receiver = node(1), node(2)
    receiver.open(sender.seal(FRAME))
    sealed = sender.seal(FRAME)
    number = int.from_bytes(sealed)
    damaged = [(number ^ 1 << bit).to_bytes(len(sealed)) for bit in range(8 * len(sealed))]
    damaged += [sealed[:length] for length in range(len(sealed))] + [sealed + b"\0"]
    assert {outcome(receiver, datagram) for datagram in damaged} == {"forged"}
    assert receiver.open(sealed) == FRAME


def test_each_refusal_has_its_cause():
    sender, receiver = node(1), node(2)
    sealed = sender.seal(FRAME)
    assert outcome(node(3, bytes(32)), sealed) == "other_key"
    assert outcome(sender, sealed) == "own"
    assert [outcome(receiver, sealed), outcome(receiver, sealed)] == [FRAME, "replayed"]


@seeded
@given(st.lists(st.integers(0, 5) | st.integers(REPLAY_WINDOW - 2, REPLAY_WINDOW + 5)))
def test_a_frame_passes_once_in_any_order_within_the_window(counters):
    sender, receiver = node(1), node(2)
    frames = [sender.seal(FRAME) for _ in range(max(counters, default=0) + 1)]
    seen = set()
    for counter in counters:
        is_fresh = counter not in seen and max(seen, default=0) - counter < REPLAY_WINDOW
        assert outcome(receiver, frames[counter]) == (FRAME if is_fresh else "replayed")
        seen.add(counter)


def test_a_new_session_starts_before_the_counter_wraps(monkeypatch):
    monkeypatch.setattr(sealing, "_LAST_COUNTER", 2)
    sender, receiver = node(1), node(2)
    frames = [sender.seal(FRAME) for _ in range(5)]
    assert [frame[17] for frame in frames] == [0, 1, 2, 0, 1]
    assert frames[0][4:14] != frames[3][4:14]
    assert [outcome(receiver, frame) for frame in frames] == [FRAME] * 5
    assert [outcome(sender, frame) for frame in frames] == ["own"] * 5


def test_only_authentic_sessions_take_room_and_the_quietest_goes(monkeypatch):
    monkeypatch.setattr(sealing, "SESSIONS", 2)
    receiver, busy = node(0), node(1)
    first, quiet = busy.seal(FRAME), node(2).seal(FRAME)
    for frame in (first, quiet, busy.seal(FRAME)):
        receiver.open(frame)
    for seed in range(10, 20):
        assert outcome(receiver, node(seed).seal(FRAME)[:-1]) == "forged"
    assert outcome(receiver, quiet) == "replayed"
    receiver.open(node(3).seal(FRAME))
    assert [outcome(receiver, first), outcome(receiver, quiet)] == ["replayed", FRAME]


def test_a_short_key_is_refused():
    with pytest.raises(UsageError, match="keygen"):
        node(1, b"short")
