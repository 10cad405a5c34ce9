"""Finds out when a decoder's packets are enough, and solves them."""

import threading
from collections import Counter

from batsnode.codec.held import HeldBatch, Received, load_rows
from batsnode.codec.parameters import CodeParameters
from batsnode.codec.schedule import Schedule
from batsnode.codec.scratch import Scratch
from batsnode.codec.shortfall import LARGEST_SHORTFALL, Shortfall
from batsnode.gf256 import Bytes


class Solver:
    """Reads `arrivals`, which names each packet's batch, while another thread appends to it."""

    def __init__(self, code: CodeParameters, arrivals: list[HeldBatch]) -> None:
        self._code = code
        self._arrivals = arrivals
        self._examining = threading.Lock()
        self._examined = 0
        self._ranks: Counter[HeldBatch] = Counter()
        """Of the batches, counting only the examined packets."""
        self._shortfall: Shortfall | None = None
        self._schedule: Schedule | None = None
        self._sufficient: Received | None = None
        self.earliest = code.packets
        """Fewer arrivals than this cannot be enough."""
        self.inactivations = 0

    def need(self) -> int:
        with self._examining:
            if self._sufficient is not None:
                return 0
            held = len(self._arrivals)
            if self._shortfall is not None:
                self._count_down(self._shortfall, held)
            elif held >= self.earliest:
                self._find_schedule(held)
            return max(self.earliest - held, 0)

    def _find_schedule(self, held: int) -> None:
        self._ranks.update(self._arrivals[self._examined : held])
        self._examined = held
        received = Received.of(self._code, self._ranks)
        if len(received.plain_packets) < self._code.packets:
            schedule = Schedule(self._code, received)
            self.inactivations = schedule.inactivations
            if schedule.deficit:
                if schedule.deficit <= LARGEST_SHORTFALL:
                    self._shortfall = Shortfall(self._code, schedule.null_space())
                self.earliest = held + schedule.deficit
                return
            self._schedule = schedule
        self._sufficient = received

    def _count_down(self, shortfall: Shortfall, held: int) -> None:
        while shortfall.need and self._examined < held:
            batch = self._arrivals[self._examined]
            shortfall.offer(batch, batch.vectors[self._ranks[batch]])
            self._ranks[batch] += 1
            self._examined += 1
        self.earliest = self._examined + shortfall.need
        if not shortfall.need:
            self._sufficient, self._shortfall = Received.of(self._code, self._ranks), None

    def solve(self, scratch: Scratch) -> Bytes:
        code = self._code
        need, received = self.need(), self._sufficient
        if need or received is None:
            raise ValueError(f"cannot solve yet: at least {need} more packets are needed")
        if len(received.plain_packets) == code.packets:
            rows = scratch.rows(code.packets, code.packet_size)
            load_rows(rows, received.plain_columns, received.plain_packets)
        else:
            schedule, self._schedule = self._schedule or Schedule(code, received), None
            self.inactivations = schedule.inactivations
            rows = schedule.solve(scratch)
        return rows.ravel()[: code.size]
