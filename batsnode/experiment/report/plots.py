"""The four plots of a transfer."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from batsnode.experiment.report.text import printable
from batsnode.experiment.report.transfer import Transfer

# Okabe and Ito's colours stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
_GREY = "#555555"
_FAINT: dict[str, Any] = {"color": _COLOURS[0], "linewidth": 0.8, "alpha": 0.45}
_NAME_LENGTH = 16
_MOST_NAMED = 24
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "batsnode",
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.9,
    "legend.fontsize": 9.5,
}


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    images: dict[str, bytes]
    """By format. Empty if the logs lack what the plot needs."""


def draw(transfer: Transfer, formats: Sequence[str]) -> Iterator[Plot]:
    for name, (title, paint) in _PLOTS.items():
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            # A browser has fonts for names that matplotlib's own font cannot show.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = Figure(figsize=(5, 3.8), layout="constrained")
            painted = paint(figure.subplots(), transfer)
            images = {kind: _render(figure, kind) for kind in formats if painted}
        yield Plot(name, title, images)


def _render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return image.getvalue()


def _packets(axes: Axes, transfer: Transfer) -> bool:
    curves = [(peer, curve) for peer in transfer.peers if len(curve := peer.curve) > 1]
    if not curves:
        return False
    keys: list[tuple[Any, str]] = []
    is_crowd = len(transfer.peers) > len(_COLOURS)
    last = max(curves, key=lambda each: each[1][-1][0])[0]
    for peer, curve in sorted(curves, key=lambda each: is_crowd and each[0] is last):
        transmissions, innovative, redundant = zip(*curve, strict=True)
        colour = _colour(transfer.peers.index(peer))
        style: dict[str, Any] = {"color": colour, "linewidth": 1.4}
        if is_crowd:
            style = {"color": _colour(1)} if peer is last else _FAINT
        [line] = axes.plot(transmissions, innovative, **style)
        axes.plot(transmissions, redundant, linestyle="--", **style)
        if not is_crowd or peer is last:
            keys.append((line, "last: " * is_crowd + peer.label))
    if is_crowd:
        keys.append((Line2D([], [], **_FAINT), f"{len(curves) - 1} others"))
    keys += [(Line2D([], [], color="black"), "innovative")]
    keys += [(Line2D([], [], color="black", linestyle="--"), "redundant")]
    needed = transfer.started.packets
    keys += [(axes.axhline(needed, color=_GREY, linewidth=0.6), f"F = {needed:,}")]
    boundaries = [axes.axvline(at, color=_GREY, linestyle=":") for at in transfer.phase_boundaries]
    keys += [(line, "phase 2 begins") for line in boundaries[:1]]
    _legend(axes, keys)
    axes.set(xlabel="transmissions of the whole group", ylabel="packets received")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    return True


def _ranks(axes: Axes, transfer: Transfer) -> bool:
    measured = [peer for peer in transfer.peers if sum(peer.rank_counts) > 0]
    if not measured:
        return False
    keys: list[tuple[Any, str]] = []
    if prediction := transfer.prediction:
        predicted = prediction.rank_distribution
        label = "planned" if transfer.planned else "model, from losses"
        keys.append((axes.bar(range(len(predicted)), predicted, color="#D0D0D0"), label))
    size = max(len(peer.rank_counts) for peer in measured)
    counts = np.array([[*p.rank_counts, *[0] * (size - len(p.rank_counts))] for p in measured])
    shares = counts / counts.sum(axis=1, keepdims=True)
    if len(transfer.peers) > len(_COLOURS):
        [line] = axes.plot(shares.mean(axis=0), "o-", color=_colour(0), markersize=3)
        band = axes.fill_between(range(size), shares.min(axis=0), shares.max(axis=0), **_FAINT)
        keys += [(line, f"mean of {len(measured)} peers"), (band, "least to most")]
    else:
        for peer, its_shares in zip(measured, shares, strict=True):
            colour = _colour(transfer.peers.index(peer))
            [line] = axes.plot(its_shares, "o-", color=colour, markersize=3, linewidth=1)
            keys.append((line, peer.label))
    _legend(axes, keys)
    axes.set(xlabel="rank of a batch at decoding", ylabel="share of batches")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    return True


def _losses(axes: Axes, transfer: Transfer) -> bool:
    network = transfer.network
    if not any(member.links for member in network.members):
        return False
    size = len(network.members)
    losses = np.full((size, size), np.nan)
    for row, links in enumerate(network.rows):
        for column, link in enumerate(links):
            if link and link.state in ("measured", "unheard"):
                losses[row, column] = 1 if link.loss is None else link.loss
    # The hatching shows through wherever the image has no value.
    axes.patch.set(hatch="////", edgecolor="#BBBBBB")
    own = np.where(np.eye(size), 0.0, np.nan)
    axes.imshow(own, cmap="Greys", vmin=0, vmax=1, aspect="auto")
    image = axes.imshow(losses, cmap="Oranges", vmin=-0.1, vmax=1, aspect="auto")
    bar = axes.figure.colorbar(image, format=PercentFormatter(1), label="frames lost")
    bar.ax.set_ylim(0, 1)
    axes.set(xlabel="sender", ylabel="receiver", xticks=[], yticks=[])
    _legend(axes, [(Patch(hatch="////", edgecolor="#BBBBBB", fill=False), "not measured")])
    if size <= _MOST_NAMED:
        if isinstance(axes.figure, Figure) and size > 8:
            axes.figure.set_size_inches(2.5 + 0.33 * size, 1.8 + 0.27 * size)
        names = [printable(member.name, _NAME_LENGTH) for member in network.members]
        axes.set_xticks(range(size), names, rotation=45, ha="right")
        axes.set_yticks(range(size), names)
        for row, column in np.argwhere(~np.isnan(losses)):
            loss = losses[row, column]
            ink = "white" if loss > 0.65 else "black"
            axes.text(column, row, f"{100 * loss:.0f}", ha="center", va="center", color=ink, size=9)
    return True


def _frames(axes: Axes, transfer: Transfer) -> bool:
    if not transfer.frames:
        return False
    shares = {
        "source's data": transfer.source.sent.data if transfer.source else 0,
        "peers' data": sum(peer.sent.data for peer in transfer.peers),
        "control": sum(node.sent.control for node in transfer.nodes),
    }
    shares["not in these logs"] = transfer.frames - sum(shares.values())
    rows = {"measured": float(transfer.frames)}
    plan, started = transfer.planned, transfer.started
    if plan and plan.repair_frames is not None and started.segments == 1:
        rows["planned"] = plan.batches * started.batch_size + plan.repair_frames
    if transfer.bound:
        rows["bound"] = transfer.bound
        axes.axvline(transfer.bound, color=_GREY, linestyle=":")
    totals = axes.barh(list(rows), list(rows.values()), color="#D0D0D0", height=0.55)
    axes.bar_label(totals, fmt="{:,.0f}", padding=4, bbox={"color": "white", "pad": 0})
    keys, left = [], 0
    for number, (name, frames) in enumerate(shares.items()):
        if frames:
            bar = axes.barh("measured", frames, left=left, color=_colour(number), height=0.55)
            keys.append((bar, f"{name} {frames:,}"))
            left += frames
    _legend(axes, keys)
    axes.set(xlabel="frames", xlim=(0, 1.2 * max(rows.values())), ylim=(len(rows) - 0.4, -0.6))
    return True


def _legend(
    axes: Axes,
    keys: Sequence[tuple[Any, str]],
) -> None:
    """Above the axes, where it hides no data."""
    longest = max(len(printable(label, 24)) for _, label in keys)
    legend = axes.figure.legend(
        [handle for handle, _ in keys],
        ["x"] * len(keys),
        loc="outside upper center",
        ncols=3 if longest <= 14 else 2,
        columnspacing=1,
    )
    # Set afterwards, as matplotlib hides a label that begins with an underscore.
    for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
        text.set_text(printable(label, 24))


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


_PLOTS: dict[str, tuple[str, Callable[[Axes, Transfer], bool]]] = {
    "packets": ("Packets against transmissions", _packets),
    "ranks": ("Measured and predicted ranks", _ranks),
    "losses": ("The map of links", _losses),
    "frames": ("Frames against the bound", _frames),
}
