"""A slow link is worth a warning only against a rate that was asked for."""

import pytest

from batsnode.daemon.ceiling import Ceiling
from batsnode.protocol.events import Progress, Started


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ("search link link link", (None, None)),
        ("ceiling link link link", (5e6, 1e6)),
        ("ceiling link ceiling link", (5e6, None)),
    ],
)
def test_a_lasting_shortfall_counts_only_under_a_ceiling(limits, expected):
    about = {"transfer": "0" * 8, "file": "a", "packets": 1}
    code = {"segments": 1, "packet_size": 16, "batch_size": 16, "scheduler": "informed"}
    state = {"phase": 1, "done": 0.5, "transmissions": 1, "rate": 1e6, "loss": None}
    ceiling = Ceiling()
    ceiling.observe(Started(time=0, role="peer", size=1, rate=5e6, **about, **code))
    for second, limit in enumerate(limits.split()):
        ceiling.observe(Progress(time=second, rate_limit=limit, **about, **state))
    assert (ceiling.rate, ceiling.found) == expected
