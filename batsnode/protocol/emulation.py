"""Losses on purpose, applied where frames are received."""

import random
from hashlib import blake2b

from batsnode.protocol.format import wire


class EmulatedLoss:
    def __init__(
        self, losses: tuple[float, float, float], seed: int | None, name: str, is_source: bool
    ) -> None:
        self._common_loss, self._source_loss, self._peer_loss = losses
        self._is_source = is_source
        # With the name mixed in, peers that share one seed still lose different frames.
        self._rng = random.Random(None if seed is None else f"{seed} {name!a}")

    def drops(self, frame: bytes) -> bool:
        if frame[2] & wire.FROM_SOURCE:
            return self._lost_for_all(frame) or self._rng.random() < self._source_loss
        return self._rng.random() < (self._source_loss if self._is_source else self._peer_loss)

    def _lost_for_all(self, frame: bytes) -> bool:
        # Drawn from the header, so every receiver reaches the same verdict.
        draw = blake2b(frame[: wire.HEADER.size], digest_size=4).digest()
        return int.from_bytes(draw) < self._common_loss * 2**32
