"""The paper's analysis and the lower bound on frames, as pure functions.

The paper is Xu, Gandhi, Guan and Chong, "Two-Phase Cooperative Broadcasting Based on Batched
Network Code", arXiv 1504.04464. docs/paper.md lists where it errs.
"""

from batsnode.model.analysis import Analysis, TransferPlan, plan_transfer
from batsnode.model.channel import Channel, fewest_frames, fewest_source_frames
from batsnode.model.cuts import Bound, cut_set_bound
from batsnode.model.usefulness import usefulness

__all__ = [
    "Analysis",
    "Bound",
    "Channel",
    "TransferPlan",
    "cut_set_bound",
    "fewest_frames",
    "fewest_source_frames",
    "plan_transfer",
    "usefulness",
]
