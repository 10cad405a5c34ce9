"""The wire format can grow: a node passes over what it does not know, and passes it on."""

from dataclasses import replace

import pytest
from msgspec import msgpack

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    Announcement,
    Beacon,
    Entry,
    Gossip,
    Report,
    State,
    Want,
    pack_message,
)
from batsnode.protocol.format.rows import Row, Turn
from batsnode.protocol.options import SourceOptions
from batsnode.storage.memory import MemoryContent
from tests.protocol.forgery import Scene, control_frame, entry_of, with_body
from tests.protocol.group import CLEAN, PACKET, Group, is_data, line, message_in, statuses
from tests.support import release_1

NEW_ITEM = "from a later release"


def extended(message):
    return msgpack.encode([*msgpack.decode(pack_message(message)), NEW_ITEM])


def test_frames_of_an_unknown_kind_are_no_loss():
    scene = Scene()
    for sequence in range(0, 12, 2):
        report = scene.report(entry_of(7, State.RECEIVING, version=sequence))
        unknown = wire.Control(99, False, scene.transfer, 7, sequence, b"anything")
        scene.world.inject(scene.source, wire.pack_control(unknown))
        scene.world.inject(scene.source, control_frame(report, scene.transfer, 7, sequence + 1))
    status = scene.source.node.status(scene.world.now)
    assert status.dropped == {"unknown_kind": 6}
    assert [link.loss for link in status.transfers[0].links if link.name == "n7"] == [0]


def test_a_report_with_unknown_values_is_read_and_an_unknown_state_confirms_nothing():
    scene = Scene()
    report = scene.report(entry_of(7, 99), [entry_of(8, 42), entry_of(9, State.COMPLETE)])
    report.wants = [Want(0, 5, hunger=99)]
    scene.tell(scene.source, report, 7)
    assert scene.table(scene.source) == {"n7": "receiving", "n8": "receiving", "n9": "complete"}


def test_an_entry_that_cannot_be_read_does_not_spoil_the_next():
    scene = Scene()
    others = [msgpack.encode("no entry"), entry_of(9, State.COMPLETE)]
    scene.tell(scene.source, scene.report(entry_of(7, State.COMPLETE), others), 7)
    assert scene.table(scene.source) == {"n7": "complete", "n9": "complete"}


def test_a_group_works_when_every_message_has_grown():
    group = Group(line(2, 0.1), 50)
    group.world.on_send = lambda _, f: (
        None if is_data(f) else [with_body(f, extended(message_in(f)))]
    )
    group.send(2).assert_delivered()
    assert all(host.result.dropped == {} for host in group.world.hosts)


@pytest.mark.parametrize("relay", ["source", "peer"])
def test_unknown_items_of_entries_rows_and_turns_are_passed_on(relay):
    scene = Scene()
    host = getattr(scene, relay)
    row, turn = extended(Row(7, 1, 0, 0, 1, [], b"")), extended(Turn(50, 7, 1, 10**6))
    report = scene.report(extended(entry_of(7, State.COMPLETE)))
    report.gossip = Gossip([row], turn, 0, 0)
    scene.sent.clear()
    scene.tell(host, report, 7)
    scene.world.run(1.5)
    told = next(m for m in scene.messages(host) if isinstance(m, Report | Beacon))
    assert row in told.gossip.rows
    assert told.gossip.turn == turn
    entries = [msgpack.decode(e) for e in (told.entries if host.is_source else told.others)]
    (entry,) = [items for items in entries if items[0] == 7]
    assert entry[-1] == NEW_ITEM
    # The source has changed one item of it, and kept the rest.
    assert entry[Entry.__struct_fields__.index("acknowledged")] == host.is_source


def test_unknown_items_of_an_announcement_are_passed_on():
    group, relayed = Group(CLEAN, 5), []

    def extend_the_sources(host, frame):
        message = message_in(frame)
        if not isinstance(message, Announcement):
            return None
        if host.is_source:
            return [with_body(frame, extended(message))]
        relayed.append(msgpack.decode(wire.unpack_control(frame).body))
        return None

    group.world.on_send = extend_the_sources
    group.add_peers(1, once=False)
    group.add_source()
    (late,) = group.add_peers(1, at=10)
    group.world.run(20)
    assert group.has_file(late)
    assert {items[-1] for items in relayed} == {NEW_ITEM}


def offer_with(group, feature):
    content = MemoryContent(b"file", group.data, PACKET, 32)
    content.manifest = replace(content.manifest, features=(feature,))
    return group.world.add_source(content, SourceOptions(name="source", timeout=5))


def test_a_peer_refuses_a_feature_that_it_lacks_and_the_source_says_which():
    group = Group(CLEAN, 20)
    (peer,) = group.add_peers(1)
    source = offer_with(group, "teleport")
    assert group.world.run() == "finished"
    assert "too old for this transfer (teleport)" in source.result.reason
    assert peer.result.status == "failed"
    assert not peer.inbox.files


def test_a_peer_of_release_1_takes_nothing_that_names_a_feature_and_is_named_as_too_old():
    group = Group(CLEAN, 200)
    old = release_1.add_peer(group.world, "old")
    group.add_peers(1)
    source = offer_with(group, "preserve")
    group.world.run(20)
    assert statuses(source) == {"old": "failed", "p1": "complete"}
    assert "too old" in source.result.reason
    assert not old.inbox.files
