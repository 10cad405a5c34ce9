import itertools
import random
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.codec import Decoder, Encoder
from batsnode.errors import UsageError


def packets_of(encoder):
    return itertools.chain.from_iterable(map(encoder.batch, itertools.count()))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    size=st.integers(0, 3000),
    packet_size=st.integers(1, 200),
    batch_size=st.integers(1, 64),
    loss=st.floats(0, 0.8),
    seed=st.integers(0, 2**64 - 1),
)
def test_any_data_comes_back(size, packet_size, batch_size, loss, seed):
    rng = random.Random(seed)
    data = rng.randbytes(size)
    encoder = Encoder(data, packet_size=packet_size, batch_size=batch_size, loss=loss, seed=seed)
    decoder = Decoder(encoder.parameters)
    arrivals = (packet for packet in packets_of(encoder) if rng.random() >= loss)
    while decoder.result() is None:
        assert decoder.add(next(arrivals))
    assert type(decoder.result()) is bytes
    assert decoder.result() == data


def test_order_and_repeats_do_not_matter():
    data = random.Random(1).randbytes(30_000)
    encoder = Encoder(data, packet_size=100)
    packets = list(itertools.islice(packets_of(encoder), 320)) * 2
    random.Random(2).shuffle(packets)
    decoder = Decoder(encoder.parameters)
    assert sum(decoder.add(bytearray(packet)) for packet in packets) == 320
    assert decoder.result() == data


def test_a_relay_recodes_what_it_cannot_decode():
    rng = random.Random(3)
    data = rng.randbytes(20_000)
    encoder = Encoder(data, packet_size=100, loss=0.3)
    relay, decoder = Decoder(encoder.parameters), Decoder(encoder.parameters)
    for batch_id in range(21):
        for packet in rng.sample(encoder.batch(batch_id), 10):
            relay.add(packet)
        for _ in range(12):
            decoder.add(relay.recode(batch_id, rng))
    assert decoder.result() == data


def test_a_decoder_that_has_enough_shrugs_off_any_number_of_packets():
    encoder = Encoder(b"short")
    decoder = Decoder(encoder.parameters)
    added = [decoder.add(packet) for packet in itertools.islice(packets_of(encoder), 1200)]
    assert not added[-1]
    assert decoder.result() == b"short"


def test_a_batch_depends_on_its_id_and_the_seed_alone():
    def batch(seed, batch_id):
        return Encoder(np.arange(100, dtype="<u4").data, 8, 4, seed=seed).batch(batch_id)

    assert batch(1, 5) == batch(np.int64(1), np.int64(5))
    assert batch(2, 5) != batch(1, 5) != batch(1, 6)
    assert [(type(packet), len(packet)) for packet in batch(1, 5)] == [(bytes, 15)] * 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda packet: b"",
        lambda packet: packet[:-1],
        lambda packet: packet + b"\0",
        lambda packet: packet[:6] + b"\x10" + packet[7:],
        lambda packet: packet[:6] + b"\xff" + packet[7:],
    ],
)
def test_a_malformed_packet_raises(damage):
    encoder = Encoder(bytes(100), packet_size=10)
    with pytest.raises(ValueError, match="packet"):
        Decoder(encoder.parameters).add(damage(encoder.batch(0)[0]))


@pytest.mark.parametrize("wrong", [{"loss": 1}, {"loss": float("nan")}, {"batch_size": 65}])
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(UsageError, match=next(iter(wrong))):
        Encoder(b"data", **wrong)


@pytest.mark.parametrize("batch_id", [-1, 2**32])
def test_a_batch_id_out_of_range_is_refused(batch_id):
    with pytest.raises(UsageError, match="batch id"):
        Encoder(b"data").batch(batch_id)


def test_the_examples_in_the_manual_run():
    page = (Path(__file__).parents[2] / "docs" / "codec.md").read_text()
    examples = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})
