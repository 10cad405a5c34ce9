"""Frames: what is packed is read back, anything else is refused, and nothing exceeds the MTU."""

import contextlib
import random
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.protocol import limits
from batsnode.protocol.format import wire
from batsnode.protocol.format.holdings import pack_holdings, unpack_holdings
from batsnode.protocol.format.messages import Ask, Holdings, pack_message, unpack_message
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.medium.links import DUPLICATE, OVERTAKEN, Link
from batsnode.protocol.options import IP_UDP_BYTES, largest_packet
from tests.protocol.group import Group, is_data

seeded = settings(derandomize=True, deadline=None)
u8, u16, u32 = (st.integers(0, (1 << bits) - 1) for bits in (8, 16, 32))
place = {"sender": u32, "segment": u16, "batch": u32, "degree": u16, "body": st.binary()}
small = st.integers(0, 63)
packets = st.one_of(
    st.builds(
        wire.Data, st.just(wire.FRESH), st.booleans(), **place,
        index=small, worth=u8, left=u8, asked=u16, report_now=st.booleans(),
    ),
    st.builds(
        wire.Data, st.just(wire.RECODED), st.just(False), **place, rank=u8, worth=u8, need=small
    ),
    st.builds(
        wire.Data, st.just(wire.QUEUED), st.just(False), **place, asked=u16, need=st.integers(0, 1)
    ),
)  # fmt: skip


@seeded
@given(u32, u16, packets)
def test_data_is_read_back(transfer, sequence, data):
    assert wire.unpack_data(wire.pack_data(transfer, sequence, data)) == (transfer, sequence, data)


@seeded
@given(st.integers(0, limits.SEGMENT_PACKETS))
def test_a_need_is_rounded_up_by_at_most_a_few_percent(need):
    frame = wire.pack_data(0, 0, wire.Data(wire.RECODED, False, 1, 0, 0, 0, b"", need=need))
    assert need <= wire.unpack_data(frame)[2].need <= 1.04 * need


@seeded
@given(st.integers(0, 127), st.binary(max_size=80))
def test_any_body_gives_a_message_or_a_malformed_frame(kind, body):
    control = wire.unpack_control(wire.pack_control(wire.Control(kind, False, 1, 2, 3, body)))
    assert control.body == body
    with contextlib.suppress(wire.MalformedFrame):
        unpack_message(control)


def test_every_cut_and_flipped_bit_of_a_control_frame_is_refused():
    body = pack_message(Ask(0, 1, 2, "name", 3, 4))
    frame = wire.pack_control(wire.Control(wire.ASK, False, 1, 2, 3, body))
    damaged = [frame[:length] for length in range(len(frame))]
    number = int.from_bytes(frame)
    damaged += [(number ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))]
    for other in damaged:
        with pytest.raises(wire.MalformedFrame):
            wire.unpack_control(other)


@seeded
@given(
    st.dictionaries(st.integers(0, 900), st.tuples(st.integers(1, 32), u32)), st.integers(-50, 400)
)
def test_holdings_fit_their_frames_and_are_read_back(batches, room):
    first, *later = pack_holdings(3, batches, 32, room, 200)
    assert len(pack_message(first)) <= max(room, len(pack_message(Holdings(3, []))))
    assert all(len(pack_message(part)) <= 200 for part in later)
    read = [record for part in (first, *later) for record in unpack_holdings(part, 32)]
    assert {batch: (rank, bitmap) for batch, rank, bitmap in read if rank} == batches


@pytest.mark.parametrize(("sealed", "header"), [(False, 40), (True, 72)])
def test_headers_keep_their_budget_and_control_frames_the_least_mtu(sealed, header):
    group, frames, entropy = Group(packets=60), [], random.Random(0).randbytes
    sealer = (lambda: Sealer(bytes(32), entropy)) if sealed else None
    group.world.on_send = lambda host, frame: frames.append(frame)
    for n in range(30):
        group.add_peers(1, name=f"{n}" + "ü" * 60, sealer=sealer)
    group.add_source(file=b"n" * 255, scheduler="usefulness", peers=30, sealer=sealer)
    assert group.world.run() == "finished"
    assert group.source.result.status == "complete"
    if sealed:
        frames = [(Sealer(bytes(32), entropy).open(frame), frame) for frame in frames]
    else:
        frames = [(frame, frame) for frame in frames]
    assert max(len(sent) for plain, sent in frames if is_data(plain)) == 1000 + header
    assert max(len(sent) for _, sent in frames) + IP_UDP_BYTES <= limits.MIN_MTU
    assert largest_packet(1500, 16, sealed) == 1500 - IP_UDP_BYTES - header


def test_the_documented_examples_are_what_is_sent():
    text = (Path(__file__).parents[2] / "docs" / "wire-format.md").read_text()
    examples = [bytes.fromhex(found) for found in re.findall(r"^    (ba 01 .*)$", text, re.M)]
    fresh = wire.Data(wire.FRESH, True, 0x11223344, 0, 0x100000, 40, b"hi", 3, 255, 255)
    body = pack_message(Ask(0, 1, 1, "a", 7, 0, reads_features=True))
    assert examples == [
        wire.pack_data(0xAABBCCDD, 5, fresh),
        wire.pack_control(wire.Control(wire.ASK, False, 0, 0x11223344, 0, body)),
    ]


def test_a_link_counts_losses_duplicates_and_late_frames_across_the_wrap():
    link = Link(0xFFFE, is_source=False)
    outcomes = [link.note(sequence, True, 0.0) for sequence in (0xFFFE, 0xFFFF, 2, 2, 1, 1, 3)]
    assert outcomes == [0, 0, 2, DUPLICATE, OVERTAKEN, DUPLICATE, 0]
    assert (link.heard, link.sent) == (5, 6)
