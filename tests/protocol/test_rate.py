"""The group finds the rate that the air carries, and keeps the queue short."""

import math

import pytest

from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.protocol import events
from batsnode.protocol.medium.air import Air
from tests.protocol.group import PACKET, Group

LOSSY = PaperChannel(0, 0.2, 0)


def air_seconds(group):
    return 8 * sum(host.bytes_sent for host in group.world.hosts) / group.world.capacity


@pytest.mark.parametrize(
    ("capacity", "ceiling", "packets"),
    [(1e6, math.inf, 500), (1e6, 5e6, 500), (2e7, math.inf, 2500)],
)
def test_the_air_is_filled_and_no_queue_overflows(capacity, ceiling, packets):
    group = Group(LOSSY, packets)
    group.world.capacity = capacity
    group.send(1, rate=ceiling).assert_delivered()
    assert group.seconds < 1.5 * air_seconds(group)
    assert group.world.frames_dropped == 0
    assert group.world.frames_sent < 1.25 * packets / 0.8


def test_a_ceiling_holds_on_air_that_would_carry_more():
    group = Group(LOSSY, 500)
    group.world.capacity = 1e8
    group.send(1, rate=1e6).assert_delivered()
    assert group.seconds > 0.95 * group.world.data_frames_sent * PACKET * 8 / 1e6
    assert {progress.rate_limit for progress in group.source.events_of(events.Progress)} == {
        "ceiling"
    }


def test_the_rate_that_a_node_tells_is_that_of_the_last_seconds():
    air, now = Air(1e6, 1000), 0.0
    for gap in [0.008] * 600 + [0.016] * 300:
        air.heard(0, now := now + gap)
    assert air.measured_rate(now) == pytest.approx(5e5, rel=0.05)
    assert air.tick == pytest.approx(0.016, rel=0.05)
    assert air.measured_rate(now + 10) == 0


def test_with_no_ceiling_the_rate_rises_to_what_fast_air_carries():
    group = Group(LOSSY, 2500)
    group.world.capacity = 2e7
    group.send(1, rate=math.inf).assert_delivered()
    assert max(progress.rate for progress in group.source.events_of(events.Progress)) > 1e7
    assert group.world.frames_dropped == 0


def test_the_rate_follows_a_link_that_slows_down_and_the_queue_drains():
    group, sent_at, delays = Group(LOSSY, 900), {}, []
    group.world.on_send = lambda _, frame: sent_at.update({frame: group.world.now})
    group.world.on_receive = lambda _, __, frame: delays.append(group.world.now - sent_at[frame])
    group.world.capacity = 2e6
    group.world.at(1, lambda: setattr(group.world, "capacity", 1e6))
    group.send(1, rate=math.inf).assert_delivered()
    assert max(delays[-200:]) < 0.15
    late = [told for told in group.source.events_of(events.Progress) if 7 < told.time < 8.5]
    assert all(progress.rate == pytest.approx(1e6, rel=0.25) for progress in late)
    assert "link" in {progress.rate_limit for progress in late}


@pytest.mark.parametrize("late", [0.001, 0.03, 0.08])
def test_a_sender_that_always_wakes_late_keeps_its_rate(late):
    air, now = Air(1e6, 1000), 0.0
    while now < 10:
        frames = air.allowance(now, is_under_way=now > 0)
        air.sent(frames, 1000 * frames, now)
        now = max(now, air.free_at) + late
    assert air.frames == pytest.approx(1250, rel=0.02)


def test_idle_air_is_not_saved_up():
    air = Air(1e6, 1000)
    air.sent(1, 1000, 0.0)
    assert air.allowance(5.0, is_under_way=False) == 1
