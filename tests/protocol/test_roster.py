"""Whatever order the news comes in, a restarted peer is one peer and clones are two."""

from itertools import permutations

import pytest

from batsnode.protocol.format.messages import Entry, State, pack_message
from batsnode.protocol.format.rows import Row
from batsnode.protocol.group.members import Members
from batsnode.protocol.group.roster import Roster
from batsnode.protocol.limits import KNOWN_PEERS

PLACE = 77
ENDINGS = list(permutations([State.RECEIVING, State.COMPLETE, State.FAILED], 2))


def life(node, state, succeeds=(), place=PLACE):
    return Entry(node, 1, state, 0, 0, None, "pi", place, succeeds=succeeds)


def hear(roster, entries, is_first_hand=False):
    for entry in entries:
        roster.merge(entry, pack_message(entry), is_first_hand, 0.0)
    return {record.entry.node for record in roster.peers()}


@pytest.mark.parametrize("is_first_hand", [True, False])
@pytest.mark.parametrize("states", ENDINGS)
def test_the_life_that_names_the_other_stands(states, is_first_hand):
    for entries in permutations([life(2, states[0]), life(3, states[1], succeeds=(2,))]):
        assert hear(Roster(1, None), entries, is_first_hand) == {3}


def test_two_that_name_each_other_are_clones_and_both_are_awaited():
    roster = Roster(1, None)
    assert hear(roster, [life(2, State.RECEIVING, (3,)), life(3, State.RECEIVING, (2,))]) == {2, 3}
    assert set(roster.unfinished) == {2, 3}


def test_hearsay_of_a_confirmation_does_not_replace_a_known_life():
    assert hear(Roster(1, None), [life(2, State.FAILED), life(3, State.COMPLETE)]) == {2}


def test_a_peer_names_its_earlier_life_and_does_not_wait_for_it():
    roster = Roster(1, PLACE)
    hear(roster, [life(2, State.RECEIVING), life(3, State.RECEIVING, place=5)])
    assert roster.own_earlier_lives == (2,)
    assert set(roster.unfinished) == {3}


def test_the_roster_and_the_map_stop_growing_at_the_limit():
    roster, members, nodes = Roster(1, None), Members(1), range(2, KNOWN_PEERS + 50)
    assert (
        len(hear(roster, (life(node, State.RECEIVING, place=node) for node in nodes)))
        == KNOWN_PEERS
    )
    for node in nodes:
        members.merge(pack_message(Row(node, 1, 0, 0, 0, [], b"")), 0.0)
    assert KNOWN_PEERS <= len(members.all) <= KNOWN_PEERS + 1
