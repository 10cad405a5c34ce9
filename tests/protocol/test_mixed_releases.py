"""Groups that mix release 1 and this one stay within 1.5 times the bound, in both roles."""

from statistics import median

import pytest

from batsnode.experiment.simulator.channels import LinkTable
from batsnode.experiment.simulator.field import draw_field
from tests.protocol.group import SCHEDULERS, START, TESTBED, Group, line
from tests.support import release_1

NAMES = ["p1", "p2", "p3"]
TESTBED_TABLE = LinkTable({("source", name): 0.5 for name in NAMES}, 0.2, common_loss=0.05)
MOST = 1.5

roles = pytest.mark.parametrize("old_source", [True, False], ids=["old source", "new source"])


def cost(channel, table, names, old_source, seed=0, packets=500, **options):
    """All frames over the bound. Every other peer is of release 1."""
    group = Group(channel, packets, seed)
    for place, name in enumerate(names):
        if place % 2 == old_source:
            group.peers.append(release_1.add_peer(group.world, name, once=True))
        else:
            group.add_peers(1, name=name)
    options["peers"] = len(names)
    if old_source:
        group.source = release_1.add_source(group.world, group.data, at=START, **options)
    else:
        group.add_source(**options)
    assert group.world.run() == "finished"
    group.assert_delivered()
    return group.world.frames_sent / (packets * table.bound(names).frames_per_packet)


@roles
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_on_the_papers_channel(old_source, scheduler):
    assert cost(TESTBED, TESTBED_TABLE, NAMES, old_source, scheduler=scheduler) < MOST


@roles
def test_along_a_line(old_source):
    assert cost(line(3, 0.2), line(3, 0.2), NAMES, old_source) < MOST


@roles
def test_along_a_line_with_the_papers_scheduler(old_source):
    """It sends what it is told to, so it is told the truth. Its cost is a matter of luck: if the
    first peer is short after phase 1, all three send, whether that helps or not."""
    told = {"scheduler": "usefulness", "common_loss": 0, "source_loss": 0.2, "peer_loss": 0.2}
    table = line(3, 0.2)
    assert median(cost(table, table, NAMES, old_source, seed, **told) for seed in range(9)) < MOST


def test_a_peer_behind_release_1_confirms_until_it_is_heard():
    group, lost = Group(line(3, 0), 1000), []
    group.add_peers(1)
    group.peers.append(release_1.add_peer(group.world, "p2", once=True))
    (far,) = group.add_peers(1)
    group.source = release_1.add_source(group.world, group.data, at=START, peers=3)

    def is_an_early_confirmation(sender, _to, frame):
        if sender is far and group.has_file(far) and len(lost) < 5:
            lost.append(frame)
        return frame in lost

    group.lose(is_an_early_confirmation)
    assert group.world.run() == "finished"
    group.assert_delivered()


@roles
def test_on_drawn_fields(old_source):
    fields = {seed: draw_field(seed, peers=4, hops=2) for seed in range(1, 4)}
    costs = [cost(f, f.table(), f.peers, old_source, seed) for seed, f in fields.items()]
    assert median(costs) < MOST
