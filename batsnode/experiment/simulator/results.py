"""What one run measured, and the means of many with their confidence intervals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import atan, cos, pi, sin, sqrt
from statistics import fmean, stdev

MEASURES = {
    "total": "frames of all nodes",
    "source": "data frames of the source",
    "repair": "data frames of the peers",
    "control": "control frames of all nodes",
    "redundant": "redundant packets per peer",
    "overhead": "decoding overhead",
    "seconds": "seconds until the last peer has the file",
    "dropped": "frames lost to a full queue",
}


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One run. `MEASURES` explains the numbers."""

    failure: str | None = None
    """Why not every peer got the file."""
    source: int
    repair: int = 0
    control: int = 0
    redundant: float = 0.0
    overhead: float = 0.0
    seconds: float = 0.0
    ranks: tuple[float, ...] = ()
    """The share of batches with rank 0, 1, ... M at a peer when it could decode."""
    dropped: int = 0
    sent: dict[str, int] = field(default_factory=dict)
    """Frames by node. The baselines have no nodes."""

    @property
    def total(self) -> int:
        return self.source + self.repair + self.control


@dataclass(frozen=True)
class Summary:
    """Many runs of one scenario. The means are over those that delivered to every peer."""

    runs: int
    delivered: int
    failures: dict[str, int]
    mean: dict[str, float | None]
    ci95: dict[str, float | None]
    """Half the width of each mean's 95 % confidence interval. One run gives none."""
    ranks: list[float]
    sent: dict[str, float] = field(default_factory=dict)


def summarise(outcomes: Sequence[Outcome]) -> Summary:
    good = [outcome for outcome in outcomes if outcome.failure is None]
    samples = {name: [getattr(outcome, name) for outcome in good] for name in MEASURES}
    return Summary(
        runs=len(outcomes),
        delivered=len(good),
        failures=dict(Counter(outcome.failure for outcome in outcomes if outcome.failure)),
        mean={name: fmean(sample) if good else None for name, sample in samples.items()},
        ci95={name: half_interval(sample) for name, sample in samples.items()},
        ranks=[fmean(shares) for shares in zip(*(o.ranks for o in good), strict=True)],
        sent={name: fmean(o.sent[name] for o in good) for name in good[0].sent} if good else {},
    )


def half_interval(sample: Sequence[float]) -> float | None:
    """Student's 95 % interval for the mean of a sample, as a distance from that mean."""
    if len(sample) < 2:
        return None
    low, high = 1.9, 13.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, len(sample) - 1) < 0.95 else (low, middle)
    return high * stdev(sample) / sqrt(len(sample))


def _within(t: float, freedom: int) -> float:
    """Pr(|T| < t) for Student's distribution, by its finite series in cos θ."""
    angle = atan(t / sqrt(freedom))
    odd = freedom % 2
    series, term = 0.0, cos(angle) ** odd
    for power in range(odd, freedom - 1, 2):
        series += term
        term *= cos(angle) ** 2 * (power + 1) / (power + 2)
    return (angle + sin(angle) * series) * 2 / pi if odd else sin(angle) * series
