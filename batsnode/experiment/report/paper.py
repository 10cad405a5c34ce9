"""What the paper prints of its two testbed runs, beside a transfer that repeats one."""

from statistics import fmean
from typing import Final

from batsnode.experiment.report.transfer import Transfer

_SET_UP: Final = ("usefulness", 2083, 16, 3)
_SOURCE_LOSS, _PEER_LOSS, _LEEWAY = 0.525, 0.2, 0.06
_PRINTED: Final = {167: (2267, 340, 0.004), 211: (968, 13, 0.005)}
"""By n: the frames of phase 2, the redundant packets per peer, and the largest overhead."""


def beside_the_paper(transfer: Transfer) -> list[tuple[str, str, str]]:
    """Rows of (quantity, printed, ours). Empty unless file, group, n and losses are the paper's."""
    started, plan, source = transfer.started, transfer.planned, transfer.source
    set_up = started.scheduler, started.packets, started.batch_size, transfer.group_size
    if set_up != _SET_UP or not (plan and source and plan.batches in _PRINTED):
        return []
    losses = (transfer.source_loss, _SOURCE_LOSS), (transfer.peer_loss, _PEER_LOSS)
    if not transfer.is_whole or any(a is None or abs(a - b) > _LEEWAY for a, b in losses):
        return []
    repair, redundant, overhead = _PRINTED[plan.batches]
    first, peers = plan.batches * started.batch_size, transfer.peers
    our_repair = sum(peer.sent.data for peer in peers)
    our_data = source.sent.data + our_repair
    our_redundant = fmean(peer.curve[-1][2] for peer in peers)
    our_overhead = max(peer.overhead or 0 for peer in peers)
    return [
        ("Batches, n", f"{plan.batches}", f"{plan.batches}"),
        ("Data frames of the source", f"{first:,}", f"{source.sent.data:,}"),
        ("Data frames of the peers", f"{repair:,}", f"{our_repair:,}"),
        ("Data frames in all", f"{first + repair:,}", f"{our_data:,}"),
        ("Control frames", "not counted", f"{transfer.frames - our_data:,}"),
        ("Redundant packets per peer", f"{redundant}", f"{our_redundant:,.0f}"),
        ("Largest decoding overhead", f"{overhead:.1%}", f"{our_overhead:.1%}"),
    ]
