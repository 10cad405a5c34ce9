from itertools import pairwise
from random import Random

import pytest

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import LinkTable, LossBySize
from batsnode.experiment.simulator.field import FULL_FRAME, Field, draw_field
from batsnode.experiment.simulator.world import Host

SOURCE, PEER = Host("source", is_source=True), Host("a", is_source=False)
LINK = "source", "a"


def arrivals(channel, octets):
    rng = Random(1)
    return [bool(channel.hearers_of(octets, SOURCE, [PEER], n / 1000, rng)) for n in range(20_000)]


def share(flags):
    return sum(flags) / len(flags)


def test_drawn_fields_are_connected_and_of_every_size():
    fields = [draw_field(seed) for seed in range(50)]
    assert {len(field.peers) for field in fields} == set(range(5, 13))
    assert {field.hops for field in fields} == {1, 2, 3, 4}
    assert draw_field(3) == fields[3] != fields[4]


def test_a_field_has_the_size_that_was_asked_for():
    field = draw_field(1, peers=3, hops=3)
    assert (len(field.peers), field.hops) == (3, 3)
    with pytest.raises(UsageError, match="1 to 3 hops wide, not 4"):
        draw_field(1, peers=3, hops=4)


@pytest.mark.parametrize("snr", [4, 11, 40])
@pytest.mark.parametrize("fade_seconds", [0, 0.002])
def test_the_table_says_what_full_frames_meet(snr, fade_seconds):
    field = Field({LINK: snr}, fade_seconds=fade_seconds)
    full = share(arrivals(field, FULL_FRAME))
    assert full == pytest.approx(1 - field.table().losses[LINK], abs=0.02)
    assert share(arrivals(field, 80)) > full + 0.02


def test_slow_fades_lose_frames_in_runs():
    def changes(fade_seconds):
        heard = arrivals(Field({LINK: 11}, fade_seconds=fade_seconds), FULL_FRAME)
        return sum(a != b for a, b in pairwise(heard))

    assert changes(0.05) < changes(0) / 3


def test_a_table_by_size_spares_short_frames():
    channel = LossBySize(LinkTable({LINK: 0.75}), 1000)
    assert share(arrivals(channel, 1000)) == pytest.approx(0.25, abs=0.01)
    assert share(arrivals(channel, 500)) == pytest.approx(0.5, abs=0.01)
    assert not any(arrivals(LossBySize(LinkTable({}), 1000), 50))
