"""Tables as plain aligned lines, which read the same in a terminal, a pipe and a journal."""

import unicodedata
from collections.abc import Sequence

from batsnode.cli.console import escape, format_duration, format_share
from batsnode.protocol.events import PeerResult


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """The rows as lines. `sides` has '<' or '>' for each column."""
    cells = [[escape(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(_padded, row, widths, sides)).rstrip() for row in cells]


def peers_table(peers: Sequence[PeerResult]) -> list[str]:
    """The source's last word. Peers without the file come last, where the eye lands."""
    rows = [("peer", "status", "time", "loss", "")]
    for peer in sorted(peers, key=lambda peer: peer.status != "complete"):
        complete = peer.status == "complete"
        rows.append(
            (
                peer.name,
                "complete" if complete else f"incomplete ({int(peer.done * 100)}%)",
                format_duration(peer.seconds) if complete and peer.seconds is not None else "-",
                format_share(peer.loss),
                peer.reason or "",
            )
        )
    return aligned(rows, "<<>><")


def _padded(cell: str, width: int, side: str) -> str:
    padding = " " * (width - _width(cell))
    return cell + padding if side == "<" else padding + cell


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF")
        for each in text
    )
