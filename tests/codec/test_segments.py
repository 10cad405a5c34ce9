"""The segment encoder and decoder, over links of every kind."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import get_ident

import numpy as np
import pytest

from batsnode.codec import (
    SYSTEMATIC,
    CodeParameters,
    DegreeDistribution,
    SegmentDecoder,
    SegmentEncoder,
    binomial_ranks,
    design_degrees,
    solver,
    universal_degrees,
)
from batsnode.errors import UsageError
from batsnode.gf256 import Elimination


class Link:
    """One segment of random data, its encoder and a decoder."""

    def __init__(self, packets, batch_size=16, packet_size=3, seed=0):
        self.rng = random.Random(seed)
        self.data = self.rng.randbytes(packets * packet_size - self.rng.randrange(packet_size))
        self.code = CodeParameters(len(self.data), packet_size, batch_size, seed)
        self.encoder = SegmentEncoder(self.code, self.data)
        self.decoder = SegmentDecoder(self.code)

    def batch(self, batch_id, degree, arrival=1.0):
        for index, payload in enumerate(self.encoder.batch(batch_id, degree)):
            exists = degree or batch_id * self.code.batch_size + index < self.code.packets
            if exists and self.rng.random() < arrival:
                yield batch_id, degree, index, payload.data

    def systematic(self, arrival=1.0):
        for batch_id in range(-(-self.code.packets // self.code.batch_size)):
            yield from self.batch(batch_id, SYSTEMATIC, arrival)

    def coded(self, arrival=1.0, planned=None, known_share=0.0):
        ranks = binomial_ranks(self.code.batch_size, planned or arrival)
        return self.with_degrees(design_degrees(ranks, self.code.packets, known_share), [arrival])

    def universal(self, arrivals, **shares):
        degrees = universal_degrees(self.code.batch_size, self.code.packets, **shares)
        return self.with_degrees(degrees, arrivals)

    def with_degrees(self, degrees, arrivals):
        """Each batch arrives with one of these probabilities."""
        for batch_id in itertools.count(2**20 + self.rng.getrandbits(30)):
            yield from self.batch(batch_id, degrees.for_batch(batch_id), self.rng.choice(arrivals))

    def overhead(self, *streams):
        """Feed the decoder until it has enough, check the data, and count the surplus."""
        arrivals = itertools.chain(*streams)
        while self.decoder.need:
            self.decoder.add_unit(*next(arrivals))
        assert self.decoder.solve() == self.data
        return sum(self.decoder.ranks().values()) - self.code.packets


@pytest.mark.parametrize("packets", [1, 2, 10, 17, 100, 500])
@pytest.mark.parametrize("batch_size", [1, 3, 16, 32, 64])
def test_small_codes_need_hardly_a_packet_extra(packets, batch_size):
    links = [Link(packets, batch_size, seed=seed) for seed in range(10)]
    assert sum(link.overhead(link.coded(0.7)) for link in links) <= 2


@pytest.mark.parametrize(
    ("planned", "arrival"), [(0.83, 0.83), (0.83, 1), (0.3, 1), (1, 0.3), (1, 0.1), (0.3, 0.3)]
)
def test_the_papers_file_wastes_nothing_whatever_the_ranks(planned, arrival):
    links = [Link(2083, seed=seed) for seed in range(5)]
    assert sum(link.overhead(link.coded(arrival, planned)) for link in links) <= 5


def test_a_full_segment_is_decoded_mostly_by_belief_propagation():
    link = Link(16_384, packet_size=70)
    assert link.overhead(link.coded(1)) <= 2
    assert 0 < link.decoder.inactivations < 0.05 * 16_384


@pytest.mark.parametrize("planned", [0.05, 0.3])
def test_a_full_segment_planned_for_a_bad_link_wastes_nothing_on_the_best(planned):
    link = Link(16_384, packet_size=1)
    assert link.overhead(link.coded(1, planned)) <= 2


@pytest.mark.parametrize("arrivals", [[1], [0.1], [0.05, 0.5, 1]])
@pytest.mark.parametrize("batch_size", [1, 7, 32, 64])
def test_universal_degrees_waste_nothing_at_any_ranks(batch_size, arrivals):
    links = [Link(packets, batch_size) for packets in (1, 30, 200, 400, 1500)]
    assert sum(link.overhead(link.universal(arrivals)) for link in links) <= 2


@pytest.mark.parametrize("share", [1, 0.3])
def test_a_full_segment_is_cheap_at_the_best_share(share):
    link = Link(16_384, 32, packet_size=1)
    assert link.overhead(link.universal([share], best_share=share)) <= 2
    assert link.decoder.inactivations < 0.1 * 16_384


@pytest.mark.parametrize("known", [0.99, 0.9, 0.4])
def test_universal_degrees_fill_the_gaps_in_systematic_batches(known):
    link = Link(3000, 32)
    assert link.overhead(link.systematic(known), link.universal([1], known_share=known)) <= 1


def test_degrees_far_too_low_cost_few_schedules_and_no_large_null_space(monkeypatch):
    """As from a release 1 source that planned for a much worse link."""
    deficits, widths = [], []

    class Schedule(solver.Schedule):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            deficits.append(self.deficit)

        def null_space(self):
            widths.append(self.deficit)
            return super().null_space()

    monkeypatch.setattr(solver, "Schedule", Schedule)
    link = Link(5000, packet_size=1)
    degrees = DegreeDistribution({6: 0.6, 16: 0.3, 100: 0.1})
    assert link.overhead(link.with_degrees(degrees, [1])) >= deficits[0] > 1000
    assert len(deficits) < 12
    assert len(widths) == 1
    assert widths[0] <= 256


def test_an_event_loop_leaves_all_long_work_to_a_worker(monkeypatch):
    threads, schedule = set(), solver.Schedule
    monkeypatch.setattr(solver, "Schedule", lambda *a: threads.add(get_ident()) or schedule(*a))
    link = Link(2000, packet_size=100)
    decoder, arrivals = link.decoder, link.with_degrees(DegreeDistribution({9: 4, 150: 1}), [1])
    data, attempts = None, 0
    with ThreadPoolExecutor(1) as worker:
        while data is None:
            while decoder.least_need:
                decoder.add_unit(*next(arrivals))
            attempt = worker.submit(lambda: None if decoder.need else decoder.solve())
            for packet in itertools.islice(arrivals, 20):
                decoder.add_unit(*packet)
            data, attempts = attempt.result(), attempts + 1
    assert data == link.data
    assert attempts > 1
    assert get_ident() not in threads


@pytest.mark.parametrize("packets", [1, 16, 21])
def test_systematic_batches_are_the_data(packets):
    link = Link(packets)
    sent = b"".join(payload for *_, payload in link.systematic())
    assert sent == link.data.ljust(3 * packets, b"\0")
    assert link.overhead(link.systematic()) == 0
    assert link.decoder.inactivations == 0


@pytest.mark.parametrize("packets", [5, 300, 5000])
@pytest.mark.parametrize("arrival", [0.999, 0.97, 0.6])
def test_coded_batches_fill_the_gaps_in_systematic_ones(packets, arrival):
    link = Link(packets)
    assert link.overhead(link.systematic(arrival), link.coded(arrival, known_share=arrival)) <= 1


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("batch_size", [16, 32])
def test_two_peers_complete_each_other_by_recoding(systematic, batch_size):
    link = Link(403, batch_size)
    peers = [link.decoder, SegmentDecoder(link.code)]
    first = link.systematic() if systematic else itertools.islice(link.coded(planned=0.9), 430)
    for packet in first:
        link.rng.choice(peers).add_unit(*packet)
    for batch_id in list({**peers[0].ranks(), **peers[1].ranks()}) * batch_size:
        for sender, receiver in (peers, peers[::-1]):
            if sender.rank(batch_id):
                receiver.add_coded(
                    batch_id, *sender.recode(batch_id, link.rng.randbytes(batch_size))
                )
    assert [peer.solve() == link.data for peer in peers] == [True, True]


@pytest.mark.parametrize("seed", range(12))
def test_need_is_a_lower_bound_and_zero_exactly_at_full_rank(seed):
    """With the identity as data, each payload is its own equation over the source packets."""
    packets, rng = 60, random.Random(seed)
    code = CodeParameters(packets**2, packets, 8, seed)
    data = np.eye(packets, dtype=np.uint8).tobytes()
    encoder, relay, decoder = SegmentEncoder(code, data), SegmentDecoder(code), SegmentDecoder(code)
    payloads, fell_short = [], False
    while decoder.need:
        batch_id = rng.randrange(7) if rng.random() < 0.2 else rng.randrange(100, 160)
        degree, index = SYSTEMATIC if batch_id < 7 else 1 + batch_id % 3, rng.randrange(8)
        payload = encoder.batch(batch_id, degree)[index].tobytes()
        relay.add_unit(batch_id, degree, index, payload)
        if rng.random() < 0.5:
            decoder.add_unit(batch_id, degree, index, payload)
        else:
            _, body = relay.recode(batch_id, rng.randbytes(8))
            decoder.add_coded(batch_id, degree, body)
            payload = body[8:]
        payloads.append(payload)
        matrix = np.frombuffer(bytearray().join(payloads), np.uint8).reshape(-1, packets)
        missing = packets - np.count_nonzero(Elimination(matrix).pivots >= 0)
        if sum(decoder.ranks().values()) >= packets:
            assert decoder.need == missing
            fell_short |= missing > 0
        else:
            assert 1 <= decoder.need <= missing
    assert fell_short
    assert decoder.solve() == data


def test_only_a_packet_that_raises_the_rank_counts():
    link = Link(100)
    decoder, units = link.decoder, list(link.batch(9, 20))
    assert [decoder.add_unit(*units[i]) for i in (0, 5, 0)] == [True, True, False]
    assert not decoder.add_coded(9, *decoder.recode(9, bytes(range(16))))
    assert not decoder.add_coded(10, 20, bytes(19))
    assert [decoder.add_unit(*units[i]) for i in (5, 6)] == [False, True]
    assert (decoder.ranks(), decoder.rank(10), decoder.need) == ({9: 3}, 0, 97)


@pytest.mark.parametrize("indexes", [[1, 2, 7], [2, 0, 3], [4, 4], [3, 16], []])
@pytest.mark.parametrize("has_recoded", [False, True])
def test_packets_count_alike_one_by_one_and_together(indexes, has_recoded):
    def outcome(add):
        link = Link(100)
        units = list(link.batch(9, 20))
        link.decoder.add_unit(*units[0])
        if has_recoded:
            link.decoder.add_coded(9, *link.decoder.recode(9, bytes(16)))
        try:
            new = add(link.decoder, [b"header" + bytes(units[n % 16][3]) for n in indexes])
        except ValueError as error:
            new = str(error)
        again = [link.decoder.add_unit(*unit) for unit in units[:8]]
        return new, again, link.decoder.least_need, link.decoder.recode(9, bytes(range(16)))

    def singly(decoder, frames):
        return sum(map(partial(decoder.add_framed_unit, 9, 20), indexes, frames))

    assert outcome(lambda d, frames: d.add_framed_units(9, 20, indexes, frames)) == outcome(singly)


def test_a_mix_of_zeros_still_combines_everything():
    link = Link(100)
    for packet in itertools.islice(link.batch(9, 20), 3):
        link.decoder.add_unit(*packet)
    degree, body = link.decoder.recode(9, bytes(16))
    assert (degree, body[:16]) == (20, b"\1\1\1" + bytes(13))


def test_a_payload_is_copied_from_a_buffer_that_will_be_reused():
    link, buffer = Link(5), bytearray(3)
    for *header, payload in link.systematic():
        buffer[:] = payload
        link.decoder.add_unit(*header, memoryview(buffer))
    assert link.decoder.solve() == link.data


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("add_unit", (9, 20, 1, b"ab"), "2 bytes"),
        ("add_unit", (9, 20, 1, b"abcd"), "4 bytes"),
        ("add_unit", (9, 20, 16, b"abc"), "no packet 16"),
        ("add_unit", (8, 20, -1, b"abc"), "no packet -1"),
        ("add_unit", (9, 21, 1, b"abc"), "has degree 20"),
        ("add_unit", (8, 65536, 1, b"abc"), "degree"),
        ("add_unit", (8, -1, 1, b"abc"), "degree"),
        ("add_unit", (2**32, 20, 1, b"abc"), "batch id"),
        ("add_unit", (2, SYSTEMATIC, 0, b"abc"), "batch id"),
        ("add_unit", (1, SYSTEMATIC, 4, b"abc"), "no packet 4"),
        ("add_coded", (9, 20, bytes(18)), "18 bytes"),
        ("add_coded", (9, 21, b"\1" * 19), "has degree 20"),
        ("add_coded", (1, SYSTEMATIC, b"\1" * 19), "only 4 packets"),
        ("recode", (8, bytes(16)), "nothing is held"),
        ("recode", (9, bytes(15)), "15 bytes"),
        ("solve", (), "at least 19 more"),
    ],
)
def test_a_wrong_call_raises_and_changes_nothing(method, arguments, cause):
    link = Link(20)
    link.decoder.add_unit(*next(link.batch(9, 20)))
    with pytest.raises(ValueError, match=cause):
        getattr(link.decoder, method)(*arguments)
    assert link.decoder.ranks() == {9: 1}
    assert link.overhead(link.coded()) == 0


@pytest.mark.parametrize(("degree", "taken"), [(1, 3 * 2000 + 1024), (65535, 1003)])
def test_the_decoder_holds_a_bounded_amount(degree, taken):
    decoder = Link(2000).decoder
    for batch_id in range(taken):
        decoder.add_unit(batch_id, degree, 0, b"abc")
    with pytest.raises(ValueError, match="full"):
        decoder.add_unit(taken, degree, 0, b"abc")


def test_packets_are_taken_and_recoded_while_another_thread_solves():
    link = Link(1500, packet_size=500)
    decoder, arrivals = link.decoder, link.coded(0.8)
    while decoder.need:
        decoder.add_unit(*next(arrivals))
    with ThreadPoolExecutor(1) as worker:
        solved = [worker.submit(decoder.solve) for _ in range(3)]
        for packet in itertools.islice(arrivals, 500):
            assert decoder.add_unit(*packet)
            assert not decoder.add_coded(packet[0], *decoder.recode(packet[0], b"\7" * 16))
    assert all(result.result() == link.data for result in solved)


def test_the_encoder_no_longer_reads_the_data_once_prepared():
    data = bytearray(b"abcdef")
    encoder = SegmentEncoder(CodeParameters(6, 3, 2, 0), data)
    encoder.prepare()
    data[:] = b""
    assert encoder.batch(0, SYSTEMATIC).tobytes() == b"abcdef"


@pytest.mark.parametrize(
    "arguments",
    [(-1, 1, 1, 0), (1, 0, 1, 0), (1, 1, 0, 0), (1, 1, 65, 0), (1, 1, 1, 2**64), (10**6, 1, 1, 0)],
)
def test_impossible_parameters_are_refused(arguments):
    with pytest.raises(UsageError):
        CodeParameters(*arguments)


def test_the_encoder_refuses_data_of_another_size():
    with pytest.raises(UsageError, match="got 5 bytes"):
        SegmentEncoder(CodeParameters(6, 3, 2, 0), b"abcde")
