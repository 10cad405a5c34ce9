from itertools import pairwise, permutations

import pytest

from batsnode.errors import UsageError
from batsnode.experiment.simulator.field import draw_field
from batsnode.model import Channel, cut_set_bound, cuts, fewest_frames


@pytest.mark.parametrize("peers", [1, 3, 9, 30])
@pytest.mark.parametrize("losses", [(0, 0.5, 0.2), (0.05, 0.5, 0.2), (0.3, 0.1, 0.6)])
def test_the_papers_channel_gives_the_closed_form(peers, losses):
    p0, p1, p2 = losses
    table = {(a, b): p1 if 0 in (a, b) else p2 for a, b in permutations(range(peers + 1), 2)}
    bound = cut_set_bound({(str(a), str(b)): loss for (a, b), loss in table.items()}, "0", p0)
    assert bound.frames_per_packet == pytest.approx(fewest_frames(1, Channel(peers, *losses)))
    assert bound.exact == (peers < 20)


def test_on_a_line_each_node_but_the_last_covers_its_own_hop():
    bound = cut_set_bound(dict(zip(pairwise("sabc"), [0.5, 0, 0.75], strict=True)), "s")
    assert bound.sends == pytest.approx({"s": 2, "a": 1, "b": 4, "c": 0})
    assert bound.shares["b"] == pytest.approx(4 / 7)


def test_a_relay_need_not_repeat_what_a_faint_link_has_carried():
    bound = cut_set_bound({("s", "a"): 0, ("a", "b"): 0, ("s", "b"): 0.8}, "s")
    assert bound.sends == pytest.approx({"s": 1, "a": 0.8, "b": 0})


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_what_trying_every_cut_finds(seed, monkeypatch):
    losses = draw_field(seed, peers=12).table().losses
    exact = cut_set_bound(losses, "source")
    monkeypatch.setattr(cuts, "EXACT_NODES", 2)
    searched = cut_set_bound(losses, "source")
    assert (exact.exact, searched.exact) == (True, False)
    assert 0.99 < searched.frames_per_packet / exact.frames_per_packet < 1.00001


@pytest.mark.parametrize(
    ("losses", "options", "words"),
    [
        ({("s", "a"): 0.1, ("b", "a"): 0}, {}, "no path leads from 's' to 'b'"),
        ({("s", "a"): 0.1}, {"peers": ["c"]}, "no path leads from 's' to 'c'"),
        ({("s", "a"): float("nan")}, {}, "must be from 0 to 1"),
        ({("s", "a"): 0.1}, {"common_loss": 1}, "p0 must be"),
        ({}, {}, "at least one peer"),
    ],
)
def test_a_table_with_no_bound_is_refused(losses, options, words):
    with pytest.raises(UsageError, match=words):
        cut_set_bound(losses, "s", **options)
