#!/usr/bin/env python3
"""Measure the codec beside ISA-L and raptorq, and its overhead. docs/codec.md has a result.

It needs `batsnode[bench]` and ISA-L's shared library (Debian: libisal-dev). Rivals take turns
on one thread, and each time is a median of CPU time. Exits 1 if a figure misses its floor.
"""

import argparse
import ctypes
import ctypes.util
import itertools
import platform
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from batsnode import gf256
from batsnode.codec import (
    CodeParameters,
    Decoder,
    DegreeDistribution,
    Encoder,
    SegmentDecoder,
    SegmentEncoder,
    binomial_ranks,
    design_degrees,
    universal_degrees,
)
from batsnode.gf256 import _native

PACKET_SIZE, BATCH_SIZE, LOSS = 1000, 16, 0.17


class Figure(NamedTuple):
    what: str
    measured: str
    passed: bool = True


def race(rounds: int, *runners: Callable[[], object]) -> list[float]:
    """Each runner's median seconds, after one round that warms up."""
    seconds: list[list[float]] = [[] for _ in runners]
    for _ in range(rounds + 1):
        for runner, taken in zip(runners, seconds, strict=True):
            start = time.thread_time()
            runner()
            taken.append(time.thread_time() - start)
    return [statistics.median(taken[1:]) for taken in seconds]


def ratio(what: str, ours: float, rival: str, theirs: float, unit: str, floor: float) -> Figure:
    measured = f"{ours:.0f} {unit}; {rival} {theirs:.0f}; ratio {ours / theirs:.2f} (floor {floor})"
    return Figure(what, measured, ours / theirs >= floor)


def kernel() -> Iterator[Figure]:
    library = ctypes.util.find_library("isal")
    if library is None:
        sys.exit("ISA-L is missing: install libisal-dev, or leave out the part 'kernel'")
    isal = ctypes.CDLL(library)
    height, width, length, repeats = 16, 100, 1000, 100
    rng = np.random.default_rng(1)
    matrix = rng.integers(256, size=(height, width), dtype=np.uint8)
    rows = rng.integers(256, size=(width, length), dtype=np.uint8)
    out = np.empty((height, length), np.uint8)
    tables, factors = ctypes.create_string_buffer(32 * matrix.size), matrix.tobytes()
    sources = (ctypes.c_void_p * width)(*(row.ctypes.data for row in rows))
    targets = (ctypes.c_void_p * height)(*(row.ctypes.data for row in out))

    def ours() -> None:
        for _ in range(repeats):
            gf256.multiply(matrix, rows)

    def theirs() -> None:
        for _ in range(repeats):
            isal.ec_init_tables(width, height, factors, tables)
            isal.ec_encode_data(length, width, height, tables, sources, targets)

    mine, other = (matrix.size * length * repeats / s / 1e9 for s in race(51, ours, theirs))
    if not np.array_equal(out, gf256.multiply(matrix, rows)):
        sys.exit("the kernel and ISA-L disagree")
    yield ratio("kernel, 16x100 by 100x1000", mine, "ISA-L", other, "G multiply-adds/s", 0.8)


def speed_at(packets: int, rounds: int) -> Iterator[Figure]:
    try:
        import raptorq
    except ImportError:
        sys.exit("raptorq is missing: install batsnode[bench], or leave out the part 'speed'")
    rng = random.Random(packets)
    data = rng.randbytes(packets * PACKET_SIZE)
    batches = int(packets / (1 - LOSS) * 1.03 / BATCH_SIZE) + 1
    parameters = CodeParameters(len(data), PACKET_SIZE, BATCH_SIZE, seed=1)

    def encode() -> list[bytes]:
        encoder = Encoder(data, PACKET_SIZE, BATCH_SIZE, LOSS, parameters.seed)
        return [packet for batch_id in range(batches) for packet in encoder.batch(batch_id)]

    def encode_rival() -> list[bytes]:
        encoder = raptorq.Encoder.with_defaults(data, PACKET_SIZE)
        return list(encoder.get_encoded_packets(batches * BATCH_SIZE - packets))

    arrived, arrived_rival = (
        [packet for packet in sent() if rng.random() >= LOSS] for sent in (encode, encode_rival)
    )

    def decode() -> bytes | None:
        decoder = Decoder(parameters)
        for packet in arrived:
            decoder.add(packet)
            if (result := decoder.result()) is not None:
                return result
        return None

    def decode_rival() -> bytes | None:
        decoder = raptorq.Decoder.with_defaults(len(data), PACKET_SIZE)
        for packet in arrived_rival:
            if (result := decoder.decode(packet)) is not None:
                return bytes(result)
        return None

    if decode() != data or decode_rival() != data:
        sys.exit("a decoder did not give the data back")
    for job, runners in (("encode", (encode, encode_rival)), ("decode", (decode, decode_rival))):
        mine, other = (len(data) / seconds / 1e6 for seconds in race(rounds, *runners))
        yield ratio(f"{job} {packets} packets", mine, "raptorq", other, "MB/s", 1.0)


def speed() -> Iterator[Figure]:
    yield from speed_at(2083, rounds=101)
    yield from speed_at(16_000, rounds=11)


class Run(NamedTuple):
    overhead: float
    inactivations: int
    stall: float
    solve: float


def transfer(
    packets: int,
    packet_size: int,
    batch_size: int,
    degrees: DegreeDistribution,
    loss: float,
    seed: int,
) -> Run:
    """Send over an erasure channel until the decoder has enough, and check what it gives."""
    rng = random.Random(seed)
    data = rng.randbytes(packets * packet_size)
    code = CodeParameters(len(data), packet_size, batch_size, seed)
    encoder, decoder = SegmentEncoder(code, data), SegmentDecoder(code)
    arrivals = (
        (batch_id, degrees.for_batch(batch_id), index, payload.data)
        for batch_id in itertools.count(rng.getrandbits(31))
        for index, payload in enumerate(encoder.batch(batch_id, degrees.for_batch(batch_id)))
        if rng.random() >= loss
    )
    received, stall, need = 0, 0.0, packets
    while need:
        decoder.add_unit(*next(arrivals))
        received += 1
        start = time.thread_time()
        need = decoder.need
        stall = max(stall, time.thread_time() - start)
    start = time.thread_time()
    solved = decoder.solve()
    seconds = time.thread_time() - start
    if bytes(solved) != data:
        sys.exit(f"wrong data from seed {seed}")
    return Run(100 * (received / packets - 1), decoder.inactivations, stall, seconds)


def overhead() -> Iterator[Figure]:
    degrees = design_degrees(binomial_ranks(BATCH_SIZE, 1 - LOSS), 2083)
    runs = [transfer(2083, 4, BATCH_SIZE, degrees, LOSS, seed).overhead for seed in range(500)]
    mean, tail = statistics.mean(runs), float(np.percentile(runs, 99, method="higher"))
    measured = (
        f"mean {mean:.4f} % (limit 0.1), 99th percentile {tail:.3f} % (limit 0.4), "
        f"worst {max(runs):.3f} %; {runs.count(0)} runs with none"
    )
    yield Figure("overhead, 2083 packets, 500 seeds", measured, mean <= 0.1 and tail <= 0.4)


def mismatch() -> Iterator[Figure]:
    size = 32
    for packets, seeds in ((2083, 10), (16_384, 2)):
        for design, degrees, losses in (
            ("universal", universal_degrees(size, packets), (0, 0.2, 0.5, 0.9)),
            ("best share 0.5", universal_degrees(size, packets, best_share=0.5), (0.5,)),
            ("best share 0.1", universal_degrees(size, packets, best_share=0.1), (0.9,)),
            ("for 70% loss", design_degrees(binomial_ranks(size, 0.3), packets), (0, 0.7)),
        ):
            for loss in losses:
                runs = [transfer(packets, 1400, size, degrees, loss, seed) for seed in range(seeds)]
                extra, inactivations, stall, solve = np.mean(runs, axis=0)
                yield Figure(
                    f"{packets}, {design}, loss {loss:.0%}",
                    f"overhead {extra:.3f} %, {inactivations:.0f} inactivations, "
                    f"need {stall * 1e3:.0f} ms, solve {solve * 1e3:.0f} ms",
                )


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main() -> int:
    parts = {part.__name__: part for part in (kernel, speed, overhead, mismatch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--kernel", help="a slower kernel than the processor's best, such as avx2")
    arguments = parser.parse_args()
    if arguments.kernel and not _native.select_kernel(arguments.kernel):
        parser.error(f"this processor has no kernel called {arguments.kernel!r}")
    chosen = arguments.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is called {unknown.pop()!r}: choose from {', '.join(parts)}")
    print(f"{processor()}, Python {platform.python_version()}, kernel {gf256.backend_name()}")
    missed = False
    for name in chosen:
        for figure in parts[name]():
            print(f"{figure.what:36} {figure.measured}{'' if figure.passed else '  MISSED'}")
            missed |= not figure.passed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
