"""What a link probe means for a transfer: who is reached, and how fast."""

from collections.abc import Iterator

from batsnode.daemon.diagnosis.finding import Finding
from batsnode.daemon.diagnosis.survey import Survey

_RATE_MARGIN = 0.9
"""A measured rate is good to about a tenth."""

_LOW_RATE = 6e6
"""Left to itself, Wi-Fi broadcasts at 1 Mbit/s at 2.4 GHz and at 6 at 5 GHz, and carries less."""

_END_ISOLATION = (
    "switch client isolation (also called AP isolation) off in the access point, "
    "use a network that is not for guests, or form a cell with `batsnode adhoc join`"
)


def judge_survey(
    survey: Survey | None, port: int, ceiling: float | None, *, in_cell: bool, wireless: bool
) -> Iterator[Finding]:
    """`ceiling` is --rate, if it was set. Outside a cell there may be an access point."""
    if survey is None:
        yield Finding(
            "peers",
            "problem",
            "none answered",
            "start `batsnode peer` on the other hosts, with the same network, port and key, "
            f"and let UDP port {port} through every firewall",
        )
        if wireless and not in_cell:
            detail = "if peers are running, the access point's client isolation is the likely cause"
            yield Finding("isolation", "warning", detail, _END_ISOLATION)
        return
    yield Finding("peers", "ok", f"{len(survey.peers)} answered")
    if survey.unanswered:
        detail = f"heard of, but no report arrived from {', '.join(survey.unanswered)}"
        cure = "move them closer" + ", or lower --broadcast-rate" * in_cell
        yield Finding("peers", "warning", detail, cure)
    if survey.p2 == 1 and not in_cell:
        detail = "the peers hear this host but not each other, as under client isolation"
        cure = f"send from this host; or {_END_ISOLATION}"
        yield Finding("isolation", "warning", detail, cure)
    if survey.rate is not None:
        yield _judge_rate(survey.rate, ceiling, in_cell)


def _judge_rate(rate: float, ceiling: float | None, in_cell: bool) -> Finding:
    carried = f"the link carries {rate / 1e6:.3g} Mbit/s"
    if ceiling and rate >= _RATE_MARGIN * ceiling:
        detail = f"{carried}, enough for the {ceiling / 1e6:g} of --rate, which is optional"
        return Finding("rate", "ok", detail)
    if rate >= _LOW_RATE:
        return Finding(
            "rate", "ok", f"{carried}; a source finds that itself, so --rate is optional"
        )
    if in_cell:
        cure = (
            "join with a higher --broadcast-rate; if the driver ignores that, use a 5 GHz --channel"
        )
    else:
        cure = (
            "raise the multicast rate or the lowest basic rate in the access point, use its "
            "5 GHz network, or form a cell with `batsnode adhoc join`"
        )
    return Finding("rate", "warning", f"{carried}, which points to a low broadcast rate", cure)
