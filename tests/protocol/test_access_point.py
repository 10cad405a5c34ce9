"""Access points: far peers that hear badly and answer slowly, and broadcasts that are held."""

import math
import random
import statistics
from collections import Counter, defaultdict, deque
from functools import partial

import pytest

from batsnode.experiment.simulator import world
from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.experiment.simulator.media import SharedQueue
from tests.protocol.group import Group, is_data

BROADCAST_RATE = 1e6
HEARD = 0.36
TRIES = 7
LIFETIME = 1.0


class Downlink:
    def hearers(self, sender, listeners, now, rng):
        others = (host for host in listeners if host is not sender)
        return [host for host in others if host.is_source or rng.random() < HEARD]


class AccessPoint:
    """A medium. Frames go up with retries, and are repeated. The figures follow traces of ns-3."""

    def __init__(self, clock, schedule, carried):
        self.clock, self.schedule, self.carried = clock, schedule, carried
        self.queues, self.tries, self.is_busy = defaultdict(deque), Counter(), False
        self.rng = random.Random(0)

    def room(self, sender):
        return 64

    def offer(self, sender, frame):
        self.queues[sender].append((sender, frame, self.clock.now))
        self.contend()
        return True

    def contend(self):
        for queue in self.queues.values():
            while queue and queue[0][2] < self.clock.now - LIFETIME:
                queue.popleft()
        waiting = [radio for radio, queue in self.queues.items() if queue]
        if self.is_busy or not waiting:
            return
        radio, self.is_busy = self.rng.choice(waiting), True
        sender, frame, _ = self.queues[radio][0]
        rate, chance = (4e6, 0.3) if is_data(frame) else (2e6, 0.12)
        if radio is self or radio.is_source:
            rate, chance = BROADCAST_RATE if radio is self else 54e6, 1
        arrives = self.rng.random() < chance
        self.tries[radio] += 1
        if arrives or self.tries[radio] == TRIES:
            self.queues[radio].popleft()
            self.tries[radio] = 0
        ends = self.clock.now + 8 * (len(frame) + 64) / rate + 0.0005
        self.schedule(ends, partial(self.end, radio, sender, frame, arrives))

    def end(self, radio, sender, frame, arrives):
        self.is_busy = False
        if radio is self:
            self.carried(sender, frame, ())
        elif arrives:
            self.queues[self].append((sender, frame, self.clock.now))
        self.contend()


def test_little_time_goes_on_trying_peers_that_are_no_better_than_the_source(monkeypatch):
    monkeypatch.setattr(world, "SharedQueue", AccessPoint)
    packets = 130

    def transfer(seed):
        group = Group(Downlink(), packets, seed)
        group.add_peers(3)
        group.add_source(rate=math.inf, peers=3)
        group.run_until(lambda: all(map(group.has_file, group.peers)))
        return group.seconds, any(peer.data_frames_sent for peer in group.peers)

    # If trying a peer were thought free, it would be 1.9 times as long and 3 runs in 10.
    seconds, has_tried = zip(*map(transfer, range(120)), strict=True)
    data_alone = packets / HEARD * 8 * 1100 / BROADCAST_RATE
    assert statistics.mean(seconds) < 1.8 * data_alone
    assert statistics.mean(has_tried) < 1 / 4


class Beacons(SharedQueue):
    """While a client dozes, broadcasts wait for the next beacon. Linux has room for 128."""

    def __init__(self, period, clock, schedule, carried):
        super().__init__(clock, schedule, carried)
        self.period, self.clock, self.schedule, self.held = period, clock, schedule, Counter()

    def offer(self, sender, frame):
        beacon = int(self.clock.now / self.period) + 1
        self.held[beacon] += 1
        if has_room := self.held[beacon] <= 128:
            self.schedule(beacon * self.period, partial(super().offer, sender, frame))
        return has_room


def held_for_beacons(monkeypatch, dtim, capacity, packets, seed):
    monkeypatch.setattr(world, "SharedQueue", partial(Beacons, dtim * 0.1024))
    group = Group(PaperChannel(0, 0.2, 0), packets, seed)
    group.world.capacity = capacity
    group.send(1, rate=math.inf).assert_delivered()
    return group


@pytest.mark.parametrize(("dtim", "capacity"), [(1, 6e6), (2, 4e6), (3, 2e6)])
def test_frames_that_are_held_for_a_beacon_do_not_pass_for_a_queue(monkeypatch, dtim, capacity):
    packets = 10 * capacity * 0.8 / 8800  # Ten seconds of the air.
    runs = [held_for_beacons(monkeypatch, dtim, capacity, packets, seed) for seed in range(3)]
    assert statistics.mean(group.seconds for group in runs) < 16


def test_the_room_for_held_frames_is_not_flooded(monkeypatch):
    group = held_for_beacons(monkeypatch, 2, 24e6, 5000, 0)
    assert group.world.frames_dropped < 0.2 * group.world.frames_sent
