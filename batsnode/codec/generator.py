"""How a batch follows from the seed, its id and its degree. docs/codec.md specifies it."""

import numpy as np
from numpy.typing import NDArray

from batsnode.codec.compiled import compiled
from batsnode.codec.parameters import INACTIVE_PER_BATCH, Layout
from batsnode.gf256 import Blocks, Bytes, Indices, multiply

Words = NDArray[np.uint64]


def random_words(state: int, count: int) -> Words:
    """The first outputs of SplitMix64 from that state."""
    words: Words = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words += np.uint64(state)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def below(words: Words, limit: int | NDArray[np.int64]) -> NDArray[np.int64]:
    """Scale each word's high half to [0, limit)."""
    return (words >> np.uint64(32)).astype(np.int64) * limit >> 32


def one_from_each_part(words: Words, total: int) -> NDArray[np.int64]:
    """Cut [0, total) into as many near-equal parts as a row has words; draw from each."""
    parts = words.shape[-1]
    edges = np.arange(parts + 1, dtype=np.int64) * total // parts
    drawn: NDArray[np.int64] = edges[:-1] + below(words, np.diff(edges))
    return drawn


def nonzero_bytes(words: Words, count: int) -> Bytes:
    """The words' bytes, lowest first, with 1 in place of 0."""
    return np.maximum(words.astype("<u8").view(np.uint8)[:count], 1)


def draw_batch(
    seed: int, layout: Layout, batch_size: int, batch_id: int, degree: int, /
) -> tuple[Indices, Bytes]:
    """A coded batch's contributors, and its generator matrix with one row for each packet."""
    active = layout.active
    degree = min(degree, active)
    # A batch needs more contributors than packets, or some of its packets would say nothing new.
    width = degree + min(max(batch_size - degree, 0) + INACTIVE_PER_BATCH, layout.inactive)
    entries = batch_size * width
    state = int(random_words(seed, 1)[0]) ^ (degree << 32 | batch_id)
    words = random_words(int(random_words(state, 1)[0]), 1 + width + -(-entries // 8))
    turn = below(words[:1], active)
    drawn = (turn + one_from_each_part(words[1 : 1 + degree], active)) % active
    inactive = active + one_from_each_part(words[1 + degree : 1 + width], layout.inactive)
    matrix = nonzero_bytes(words[1 + width :], entries).reshape(batch_size, width)
    return np.concatenate([drawn, inactive]).astype(np.int32), matrix


@compiled
def batch_equations(
    seed: int, layout: Layout, batches: list[tuple[int, int, int]], vectors: Bytes, /
) -> Blocks:
    """What packets of coded batches say about the intermediate packets: a block for each batch.

    `batches` holds (id, degree, packets), and `vectors` those packets' coefficient vectors.
    """
    blocks = []
    done = 0
    for batch_id, degree, count in batches:
        columns, generator = draw_batch(seed, layout, vectors.shape[1], batch_id, degree)
        blocks.append((columns, multiply(vectors[done : done + count], generator)))
        done += count
    return Blocks.of(blocks)
