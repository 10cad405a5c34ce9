from dataclasses import dataclass
from itertools import groupby
from random import Random
from statistics import fmean

import pytest

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import GilbertElliott, LinkTable, PaperChannel
from batsnode.experiment.simulator.link_file import read_links


@dataclass(frozen=True)
class Station:
    name: str
    is_source: bool = False


SOURCE, A, B = EVERYONE = Station("source", True), Station("a"), Station("b")


def history(channel, sender, frames=30_000, seconds_apart=1.0):
    rng = Random(1)
    return [channel.hearers(sender, EVERYONE, i * seconds_apart, rng) for i in range(frames)]


def lost(heard, *stations):
    return fmean(not any(station in hearers for station in stations) for hearers in heard)


def mean_burst(heard, station):
    runs = groupby(station in hearers for hearers in heard)
    return fmean(len(list(run)) for arrived, run in runs if not arrived)


@pytest.mark.parametrize(
    "channel", [PaperChannel(0.2, 0.5, 0.1), GilbertElliott(0.2, 0.5, 0.1, 4, frame_seconds=1)]
)
def test_the_three_losses_fall_where_the_paper_puts_them(channel):
    from_source, from_peer = history(channel, SOURCE), history(channel, A)
    assert lost(from_source, A) == pytest.approx(1 - 0.8 * 0.5, abs=0.02)
    assert lost(from_source, A, B) == pytest.approx(0.2 + 0.8 * 0.25, abs=0.02)
    assert lost(from_peer, B) == pytest.approx(0.1, abs=0.02)
    assert lost(from_peer, SOURCE) == pytest.approx(0.5, abs=0.02)
    assert lost(from_peer, A) == 1


def test_bursts_have_the_length_asked_for_and_pass_during_silence():
    def channel():
        return GilbertElliott(0, 0.5, 0, burst=12, frame_seconds=1)

    assert mean_burst(history(channel(), SOURCE), A) == pytest.approx(12, rel=0.08)
    assert mean_burst(history(channel(), SOURCE, seconds_apart=99), A) == pytest.approx(2, rel=0.05)


def test_a_link_may_work_one_way():
    table = LinkTable.symmetric({("source", "a"): 0.3, ("a", "b"): 0, ("b", "a"): 1})
    assert lost(history(table, A), SOURCE) == pytest.approx(0.3, abs=0.02)
    assert lost(history(table, A, 50), B) == 0
    assert lost(history(table, B, 50), A, SOURCE) == 1


def test_a_file_of_links(tmp_path):
    path = tmp_path / "links.yaml"
    path.write_text(
        "p0: 5%\ndefault: 0.1\nlinks:\n"
        "  - {between: [Source, a], loss: 0.5}\n  - {from: b, to: a, loss: 100%}\n"
    )
    links = read_links(path)
    assert links.peers == ("a", "b")
    assert links.table == LinkTable(
        {("source", "a"): 0.5, ("a", "source"): 0.5, ("b", "a"): 1}, default=0.1, common_loss=0.05
    )


@pytest.mark.parametrize("line", ["", "default:", "default:   # none", "default: ~"])
def test_with_an_empty_default_a_link_that_is_not_listed_does_not_exist(tmp_path, line):
    path = tmp_path / "links.yaml"
    path.write_text(f"{line}\nlinks:\n  - {{from: source, to: a, loss: 0.5}}\n")
    assert read_links(path).table.loss("a", "source") == 1


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("p0: 0.1", "links is missing"),
        ("links:\n- {between: [source, a], loss: 1.5}", ":2: loss"),
        ("links:\n- {between: [source, a]}", "loss is missing"),
        ("links:\n- {between: [source], loss: 0}", "two different hosts"),
        ("links:\n- {from: source, loss: 0}", "needs either"),
        ("links:\n- {between: [source, ../a], loss: 0}", "cannot name a host"),
        ("links:\n- {between: [a, b], loss: 0}", "no peer hears the source"),
        ("peers: [a]\nlinks:\n- {between: [source, b], loss: 0}", "b is not under peers"),
        (
            "links:\n- {between: [source, a], loss: 0}\n- {from: a, to: source, loss: 1}",
            ":3: links: a to source has a loss already",
        ),
    ],
)
def test_a_wrong_file_of_links_is_explained(tmp_path, text, complaint):
    path = tmp_path / "links.yaml"
    path.write_text(text)
    with pytest.raises(UsageError, match=complaint):
        read_links(path)
