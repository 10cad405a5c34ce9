from dataclasses import replace
from pathlib import Path

import pytest

from batsnode.experiment.report.logs import read_logs
from batsnode.experiment.report.network import Measure
from batsnode.experiment.report.transfer import Transfer
from batsnode.model import Channel, plan_transfer
from batsnode.protocol.events import Link, Planned
from tests.experiment.report.samples import ID, peer_events, write_log, write_transfer


def read(folder: Path) -> Transfer:
    [parts] = read_logs([folder]).transfers
    return Transfer(parts, "")


def test_the_figures_of_a_whole_transfer(tmp_path: Path) -> None:
    transfer = read(write_transfer(tmp_path))
    assert transfer.is_whole
    assert (transfer.delivered, transfer.source_frames, transfer.frames) == (2, 164, 230)
    assert (transfer.source_loss, transfer.peer_loss) == pytest.approx((0.5, 0.2))
    # A peer hears 1/2 of the source's frames but 2/5 of those of phase 2: relaying cannot pay.
    bound = 100 / 0.5
    assert (transfer.bound, transfer.against_bound) == pytest.approx((bound, 230 / bound))
    assert transfer.phase_boundaries == [160]
    assert transfer.peers[0].overhead == pytest.approx(0.01)


def test_a_curve_ends_where_the_peer_could_decode(tmp_path: Path) -> None:
    curve = read(write_transfer(tmp_path)).peers[0].curve
    assert curve == [(0, 0, 0), (160, 80, 0), (200, 95, 1), (215, 101, 3)]


def test_ranks_are_predicted_from_the_plan_or_else_from_the_measured_losses(tmp_path: Path) -> None:
    unplanned = read(write_transfer(tmp_path)).prediction
    modelled = plan_transfer(100, 4, Channel(2, 0, 0.5, 0.2), batches=40).rank_distribution
    assert unplanned
    assert unplanned.rank_distribution == pytest.approx(modelled)
    assert "measured losses" in unplanned.basis

    plan = Planned(
        time=0, transfer=ID, peers=2, common_loss=0, source_loss=0.4, peer_loss=0.1, batches=40,
        repair_frames=50, rank_distribution=[0, 0, 0.5, 0.5, 0],
    )  # fmt: skip
    write_log(tmp_path / "src.jsonl", "src", "source", [plan])
    planned = read(tmp_path).prediction
    assert planned
    assert planned.rank_distribution == plan.rank_distribution


def test_a_missing_log_is_named_and_no_ratio_is_claimed(tmp_path: Path) -> None:
    (write_transfer(tmp_path) / "two.jsonl").unlink()
    transfer = read(tmp_path)
    assert (transfer.unlogged_peers, transfer.delivered, transfer.group_size) == (["b"], 2, 2)
    assert transfer.frames == 220 + 4 + 3
    assert (transfer.bound, transfer.against_bound) == (None, None)


def test_a_restarted_peer_is_one_peer_and_has_no_bound(tmp_path: Path) -> None:
    started, *rest = peer_events("b")
    (write_transfer(tmp_path) / "one.jsonl").unlink()
    events = [started, rest[0], replace(started, resumed=80), *rest]
    write_log(tmp_path / "one.jsonl", "a", "peer", events)
    transfer = read(tmp_path)
    assert [peer.label for peer in transfer.peers] == ["a", "a (2)", "b"]
    assert [peer.status for peer in transfer.peers] == ["log ends early", "complete", "complete"]
    assert (transfer.delivered, transfer.group_size, transfer.bound) == (2, 2, None)


def with_links_at_b(folder: Path, *links: Link) -> Transfer:
    *before, end = peer_events("a")
    (write_transfer(folder) / "two.jsonl").unlink()
    write_log(folder / "two.jsonl", "b", "peer", [*before, replace(end, links=list(links))])
    return read(folder)


def test_the_bound_follows_the_measured_links(tmp_path: Path) -> None:
    transfer = with_links_at_b(tmp_path, Link("a", 0.2, 33, False))
    assert [link and link.state for link in transfer.network.rows[2]] == [
        "unheard",
        "measured",
        None,
    ]
    assert transfer.bound == pytest.approx(100 / 0.5 + 100 / 0.8)
    assert [share.at_bound for share in transfer.shares] == pytest.approx([8 / 13, 5 / 13, 0])
    assert [share.share for share in transfer.shares] == [164 / 230, 33 / 230, 33 / 230]


@pytest.mark.parametrize("frames", [0, 29])
def test_a_link_with_few_frames_counts_for_nothing(tmp_path: Path, frames: int) -> None:
    transfer = with_links_at_b(tmp_path, Link("a", 0.0, frames, False), Link("", 0.1, 50, False))
    assert transfer.network.rows[2][1] == Measure("unmeasured", None, frames)
    assert transfer.why_no_bound == "the measured links do not lead to every peer"
    assert transfer.network.unnamed_links == 1


def test_peers_of_one_name_have_no_bound(tmp_path: Path) -> None:
    transfer = read(write_transfer(tmp_path, "laptop", "laptop"))
    assert (transfer.group_size, transfer.bound) == (2, None)
