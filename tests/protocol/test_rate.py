"""The group finds the rate that the air carries, and keeps the queue short."""

import math
import random
import statistics
from itertools import pairwise

import pytest

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.experiment.simulator.world import World
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.rows import Echo, Gap, micros
from batsnode.protocol.medium.air import Air
from batsnode.protocol.medium.rate import FIRST_RATE, RateControl
from batsnode.protocol.options import PeerOptions, SourceOptions
from batsnode.protocol.plan.standings import TRIAL_FRAMES
from batsnode.storage.memory import MemoryContent
from tests.protocol.group import CLEAN, PACKET, Group, is_data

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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("after", [2e6, 8e6])
def test_the_rate_follows_a_link_that_halves_or_doubles_within_two_seconds(after, seed):
    group, sent_at, delays = Group(LOSSY, 3500, seed=seed), {}, []
    world = group.world
    world.on_send = lambda _, frame: sent_at.update({frame: world.now})
    world.on_receive = lambda _, __, frame: delays.append((world.now, world.now - sent_at[frame]))
    world.capacity = 4e6
    world.at(2, lambda: setattr(world, "capacity", after))
    group.send(1, rate=math.inf).assert_delivered()
    sent = 8 * sum(len(frame) for frame, time in sent_at.items() if 4 < time < 4.5)
    assert sent / 0.5 == pytest.approx(after, rel=0.2)
    assert max(delay for time, delay in delays if 4 < time < 4.5) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_link_that_was_overrun_at_the_start_is_followed_as_well(seed):
    """The first answers wait behind the sender's own frames, which says nothing of the way back."""
    group = Group(CLEAN, 1200, seed=seed)
    world, sent = group.world, group.record()
    world.capacity = 1e6
    world.at(3, lambda: setattr(world, "capacity", 2e6))
    group.send(rate=math.inf).assert_delivered()
    asked_at = [time for time, _, f in sent if is_data(f) and wire.unpack_data(f)[2].report_now]
    assert max(later - earlier for earlier, later in pairwise(asked_at) if 2 < later < 6) < 0.8
    assert 8 * sum(len(frame) for time, _, frame in sent if 5 < time < 6) > 0.8 * 2e6


@pytest.mark.parametrize("seed", range(2))
def test_a_transfer_that_begins_behind_the_queue_of_another_shares_the_link(seed):
    assert smaller_share(6e6, seed) > 1 / 4


def test_on_a_fast_link_the_first_transfer_gives_up_about_half():
    assert statistics.mean(smaller_share(2e7, seed) for seed in range(4)) > 0.4


def smaller_share(capacity, seed):
    pairs = {("first", "p1"): 0, ("second", "p2"): 0}
    world, sources = World(LinkTable.symmetric(pairs), seed=seed, capacity=capacity), []
    for (name, peer), start in zip(pairs, (0.1, 2), strict=True):
        world.add_peer(PeerOptions(name=peer))
        content = MemoryContent(name.encode(), bytes(int(capacity * 10 / 8)), 1400, 32)
        sources.append(world.add_source(content, SourceOptions(name=name, rate=math.inf), start))
    world.run(7)
    before = [source.bytes_sent for source in sources]
    world.run(10)
    sent = [s.bytes_sent - octets for s, octets in zip(sources, before, strict=True)]
    return min(sent) / sum(sent)


def test_the_queue_stays_short_for_minutes():
    group, sent_at, delays = Group(PaperChannel(0, 0, 0), 9000), {}, []
    group.world.on_send = lambda _, frame: sent_at.update({frame: group.world.now})
    group.world.on_receive = lambda _, __, frame: delays.append(group.world.now - sent_at[frame])
    group.world.capacity = 5e5
    group.add_peers(1)
    group.add_source(rate=math.inf)
    group.world.run(150)
    assert len(delays) > 8000
    assert statistics.median(delays[-1000:]) < statistics.median(delays[500:1500]) + 0.01


@pytest.mark.parametrize(("capacity", "packets"), [(1e6, 300), (2e7, 300)])
def test_the_paper_s_phase_2_does_not_overrun_a_link_of_unknown_rate(capacity, packets):
    def frames(seed):
        group = Group(packets=packets, seed=seed)
        group.world.capacity = capacity
        group.send(3, rate=math.inf, scheduler="usefulness").assert_delivered()
        assert group.world.frames_dropped == 0
        return group.world.frames_sent

    assert statistics.mean(map(frames, range(5))) < 2.4 * packets


def test_tiny_packets_on_a_slow_link_leave_room_for_the_reports(monkeypatch):
    monkeypatch.setattr("tests.protocol.group.PACKET", 16)
    for seed in range(4):
        group = Group(packets=200, seed=seed, rate=4e5)
        group.send(3, timeout=1.5).assert_delivered()
        assert group.world.frames_sent - group.world.data_frames_sent < 80


def test_echoes_that_are_lost_do_not_pass_for_a_queue():
    def seconds(rate):
        group = Group(PaperChannel(0, 0.9, 0), 400)
        group.world.capacity = 2e7
        group.send(1, rate=rate).assert_delivered()
        return group.seconds

    assert seconds(math.inf) < 1.6 * seconds(1.9e7)


def test_a_source_that_hears_its_peers_only_faintly_is_soon_under_way():
    def first_data_at(seed):
        group = Group(PaperChannel(0, 0.9, 0), 50, seed)
        sent = group.record()
        group.send(3, rate=math.inf).assert_delivered()
        return next(time for time, _, frame in sent if is_data(frame))

    assert sorted(map(first_data_at, range(20)))[-2] < 1


@pytest.mark.parametrize(
    ("way_back", "least", "most"),
    [((0.001, 0.004), 25, 60), ((0.04, 0.04), 25, 60), ((0.03, 0.09), 3, 24)],
    ids=["quick", "behind a queue", "retried"],
)
def test_few_questions_are_asked_where_answers_are_slow(way_back, least, most):
    control, answers, questions = RateControl(math.inf, 1000), [], 0
    control.adopt(5e6, is_first_search=False)
    for sequence in range(1, 2500):
        control.on_sent(sequence, 1, now := sequence * 0.0016)
        if control.wants_echo(now):
            control.on_question(3, now)
            questions += 1
            heard_at = now + 0.013 * (questions > 1)  # The queue that it aims at.
            answers.append(
                (heard_at + way_back[questions % 2], Echo(1, sequence, micros(heard_at)))
            )
        if answers and answers[0][0] <= now:
            _, echo = answers.pop(0)
            control.on_echo(7, echo, echo.micros, now)
    assert least < questions < most


@pytest.mark.parametrize("seed", range(20))
def test_answers_that_waited_behind_the_first_overrun_do_not_pass_for_slow_ones(seed):
    group = Group(LOSSY, 1500, seed)
    group.world.capacity, sent = 4e6, group.record()
    group.add_peers(1)
    group.add_source(rate=math.inf)
    group.world.run(3)
    asked_at = [time for time, _, f in sent if is_data(f) and wire.unpack_data(f)[2].report_now]
    assert max(later - earlier for earlier, later in pairwise([*asked_at, 3])) < 0.5


def test_pauses_do_not_pass_for_a_slow_radio():
    air = Air(5e6, 1250)
    for frame in range(400):
        air.heard(0, 0.002 * frame + 0.3 * (frame // 4))
    assert air.tick == pytest.approx(0.002, rel=0.05)


def paced(control, until, delay):
    """Sends at the control's pace. A listener with a clock of its own answers every question."""
    now, sequence, echoes = 0.0, 0, []
    while now < until:
        now, sequence = now + 8000 / control.pace(now), sequence + 1
        control.on_sent(sequence & 0xFFFF, 1, now)
        if control.wants_echo(now):
            control.on_question(3, now)
            if (late := delay(now)) is not None:
                echoes.append((now + late, Echo(1, sequence & 0xFFFF, micros(1234 + now + late))))
        if echoes and echoes[0][0] <= now:
            control.on_echo(7, echoes.pop(0)[1], None, now)
    return control.pace(now)


def test_a_listener_that_has_not_heard_our_clock_still_leads_the_rate_up():
    assert paced(RateControl(5e7, 1000), 1, lambda _: 0) == 5e7
    assert paced(RateControl(math.inf, 1000), 0.2, lambda _: 0) > 3 * FIRST_RATE


def test_a_host_that_is_late_for_a_moment_costs_little_of_the_rate():
    control = RateControl(1e8, 1000)
    control.adopt(9e7, is_first_search=False)
    assert paced(control, 0.55, lambda now: 0.03 * (now > 0.4)) > 7e7


@pytest.mark.parametrize(("least", "most"), [(0.013, 0.013), (0.03, 0.03), (0.009, 0.02)])
def test_another_s_short_queue_gets_about_half_even_if_it_wavers_a_little(least, most):
    control, rng = RateControl(5e7, 1000), random.Random(0)
    paced(control, 8, lambda now: rng.uniform(least, most) * (now > 2))
    assert 1.5e7 < control.rate < 2.5e7


@pytest.mark.parametrize(
    ("gap", "is_queue"),
    [(Gap(150, 151, 60_000), False), (Gap(100, 151, 90_000), True), (Gap(900, 5, 0), True)],
    ids=["silence", "lost frames", "nonsense"],
)
def test_a_delay_is_overlooked_only_where_the_air_has_been_silent(gap, is_queue):
    control = RateControl(math.inf, 1000)
    control.adopt(5e6, is_first_search=False)
    for sequence in range(1, 201):
        control.on_sent(sequence, 1, sequence * 0.0016)
    control.on_echo(7, Echo(1, 50, micros(0.08)), None, 0.33)
    control.on_echo(7, Echo(1, 200, micros(0.32 + 0.08), None, gap), None, 0.41)
    assert (control.rate < 5e6) == is_queue


def test_frames_that_leave_together_are_no_queue():
    control = RateControl(math.inf, 1000)
    control.adopt(1e8, is_first_search=False)
    for burst in range(1, 50):
        control.on_sent(150 * burst, 150, now := 0.012 * burst)
        late = 0.0115 * (burst > 1)
        control.on_echo(7, Echo(1, 150 * burst, micros(now + late)), None, now + late)
    assert control.rate > 1e8


@pytest.mark.parametrize("hears_echoes", [True, False])
@pytest.mark.parametrize(("carried", "is_told"), [(1e6, True), (2e7, False)])
def test_a_slow_radio_is_told_to_the_plan_but_a_slow_processor_is_not(
    carried, is_told, hears_echoes
):
    control = RateControl(1e8, 1000)
    control.adopt(9e7, is_first_search=False)
    for sequence in range(1, 2000):
        control.on_sent(sequence, 1, now := sequence * 8000 / carried)
        if hears_echoes and sequence % 50 == 0:
            control.on_echo(7, Echo(1, sequence, micros(now)), None, now)
    assert control.carried(False, now) == pytest.approx(carried * is_told, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_peers_that_seemed_slow_for_a_moment_are_tried_again(segment_packets, seed):
    segment_packets(600)
    group, recoded_at = Group(PaperChannel(0, 0.6, 0), 3000, seed, rate=2e6), []
    world, capacity = group.world, group.world.capacity

    def disturb_the_first_recoder(host, frame):
        if is_data(frame) and not host.is_source:
            if not recoded_at:
                world.capacity = capacity / 5
                world.at(world.now + 2, lambda: setattr(world, "capacity", capacity))
            recoded_at.append(world.now)

    world.on_send = disturb_the_first_recoder
    group.send().assert_delivered()
    assert sum(time > recoded_at[0] + 10 for time in recoded_at) > 2 * TRIAL_FRAMES


def test_a_guess_that_comes_with_the_turn_does_not_replace_a_rate_that_was_found():
    control = RateControl(math.inf, 1000)
    for sequence in range(1, 101):
        control.on_sent(sequence, 1, now := sequence * 8000 / FIRST_RATE)
    for sequence in (1, 40, 100):
        control.on_echo(7, Echo(1, sequence, micros(now := sequence * 8000 / 1e6)), None, now + 0.2)
    control.adopt(FIRST_RATE, is_first_search=True)
    assert control.rate == pytest.approx(1e6, rel=0.2)
    control.adopt(3e6, is_first_search=False)
    assert control.rate == 3e6


def test_a_sender_slows_while_no_echo_comes_and_remembers_its_rate():
    control = RateControl(math.inf, 1000)
    assert paced(control, 1, lambda _: None) < FIRST_RATE / 10
    assert control.rate == FIRST_RATE


@pytest.mark.parametrize("late", [0.001, 0.03, 0.08])
def test_a_sender_that_always_wakes_late_keeps_its_rate(late):
    air, now = Air(1e6, 1000), 0.0
    while now < 10:
        frames = air.allowance(now)
        air.sent(frames, 1000 * frames, now)
        now = max(now, air.free_at) + late
    assert air.frames == pytest.approx(1250, rel=0.02)


def test_idle_air_is_not_saved_up():
    air = Air(1e6, 1000)
    air.sent(1, 1000, 0.0)
    air.rest()
    assert air.allowance(5.0) == 1
