"""The medium, with nodes that only send and count."""

from math import inf

import pytest

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.experiment.simulator.world import Host, World

FRAME = bytes(1000 - 28)


class Talker:
    """Sends its frames as fast as it is given room."""

    finished = False

    def __init__(self, frames):
        self.left, self.heard, self.rooms = frames, [], []

    def deadline(self):
        return 0.0 if self.left else inf

    def poll(self, now, room):
        self.rooms.append(room)
        count = min(room, self.left)
        self.left -= count
        return [FRAME] * count

    def receive(self, frame, now):
        self.heard.append(now)

    def take_events(self):
        return []

    take_jobs = take_events


def talkers(world, **frames):
    return [
        world.add(Host(name, is_source=False), lambda rng, now, n=count: Talker(n)).node
        for name, count in frames.items()
    ]


def test_the_shared_queue_drops_what_it_cannot_hold_and_counts_it_as_sent():
    world = World(PaperChannel(), capacity=1014 * 8 * 1000)
    world.latency = 0.05
    _, listener = talkers(world, a=1000, b=0)
    world.run()
    burst, queue = (16 << 10) // 1014, (256 << 10) // 1014
    assert len(listener.heard) == burst + queue == 1000 - world.frames_dropped
    assert world.frames_sent == 1000
    assert listener.heard[burst - 1] == 0.05
    assert listener.heard[-1] == pytest.approx(0.05 + queue / 1000, abs=0.001)


def test_back_pressure_loses_nothing_and_hosts_share_the_air():
    world = World(PaperChannel(), capacity=1e6, back_pressure=True)
    a, b, listener = talkers(world, a=500, b=500, c=0)
    world.run(until=4)
    assert (a.left, b.left) == pytest.approx((250, 250), abs=30)
    world.run()
    assert max(a.rooms) == 3
    assert len(listener.heard) == 1000
    assert listener.heard[-1] == pytest.approx(8, abs=0.01)


def test_a_node_with_no_room_still_gets_its_timers():
    world = World(PaperChannel(), capacity=8000, back_pressure=True)
    (node,) = talkers(world, a=10)
    world.run(until=0.99)
    assert node.rooms == [3] + [0] * 39


@pytest.mark.parametrize("back_pressure", [False, True])
def test_a_new_capacity_holds_for_frames_that_wait_already(back_pressure):
    world = World(PaperChannel(), capacity=8e5, back_pressure=back_pressure)
    _, listener = talkers(world, a=200, b=0)
    world.at(0.5, lambda: setattr(world, "capacity", 8e4))
    world.run()
    assert listener.heard[-1] - listener.heard[-2] == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("between_senders", "heard"), [(1, 0), (0.99, 200)])
def test_senders_that_cannot_sense_each_other_collide_where_both_are_heard(between_senders, heard):
    links = {("a", "both"): 0, ("b", "both"): 0, ("a", "near"): 0, ("a", "b"): between_senders}
    world = World(LinkTable(links), back_pressure=True, hidden_terminals=True)
    *_, both, near = talkers(world, a=100, b=100, both=0, near=0)
    world.run()
    assert (len(both.heard), len(near.heard)) == (heard, 100)
