#!/usr/bin/env python3
"""Redraw every result figure of the paper, and work out our side of the tables in docs/paper.md.

With no options, this rewrites docs/figures/paper/ and the column "ours" of that page.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import nan
from pathlib import Path
from statistics import fmean

from batsnode.errors import BatsnodeError
from batsnode.experiment.report import require_plotting
from batsnode.experiment.simulator.results import half_interval
from batsnode.experiment.simulator.scenario import Scenario
from batsnode.model import Analysis

try:
    require_plotting()
except BatsnodeError as missing:
    sys.exit(f"error: {missing}")

from paper_plots import BLUE, GREEN, GREY, ORANGE, Study
from paper_testbed import has_lab, real_transfer

from batsnode.experiment.report.plots import draw

DOCS = Path(__file__).resolve().parent.parent / "docs"

TESTBED = Scenario(scheduler="usefulness")
THREE = replace(TESTBED, p2=0.1)
SMALL = replace(THREE, packets=1600)
FIVE = replace(THREE, packets=5000, peers=5)
GROUPS = (2, 3, 5, 7, 9)
FRAMES = "frames of both phases"


def printed(scenario: Scenario, epsilon: float = 1e-6) -> Analysis:
    return Analysis(scenario.packets, 16, scenario.mean_channel, "paper", epsilon)


def corrected(scenario: Scenario) -> Analysis:
    return Analysis(scenario.packets, 16, scenario.mean_channel)


def at_best(scenario: Scenario) -> Scenario:
    return replace(scenario, batches=printed(scenario).best_batches)


def saving(analysis: Analysis, against: int) -> int:
    best = analysis.total_frames(analysis.best_batches)
    return (analysis.total_frames(against) or 0) - (best or 0)


def distance(first: Sequence[float], second: Sequence[float]) -> float:
    """Total variation: the share of batches that would have to change their rank."""
    return sum(abs(a - b) for a, b in zip(first, second, strict=True)) / 2


def formulas(study: Study) -> None:
    def listed(numbers: Sequence[object]) -> str:
        return "; ".join(map(str, numbers))

    five, testbed = printed(FIVE), printed(TESTBED)
    cases, bests = (SMALL, FIVE, TESTBED), (FIVE, THREE, TESTBED)
    nines = [printed(two_thousand(9, *losses)) for losses in ((0.4, 0.2), (0.5, 0.1))]
    repair = testbed.repair_frames(167) or 0
    study.values |= {
        "n_l for A; B; D": listed([printed(case).min_batches for case in cases]),
        "the same with ε = 1e-8": listed([printed(case, 1e-8).min_batches for case in cases]),
        "n_u for B": str(five.max_batches),
        "n\\* for B; C; D": listed([printed(case).best_batches for case in bests]),
        "the same, corrected model": listed([corrected(case).best_batches for case in bests]),
        "B: saved against n_u": str(saving(five, five.max_batches)),
        "B: saved against n_l": str(saving(five, five.min_batches)),
        "D: T at n = 211": str(testbed.repair_frames(211)),
        "D: R(T) at n = 167": f"{testbed.redundant_frames(167, repair):.0f}",
        "E: saved against one phase": listed([saving(each, each.max_batches) for each in nines]),
    }


def ranks(name: str, scenario: Scenario, study: Study) -> None:
    (summary,) = study.simulate([scenario], effort=2)
    batches = scenario.batches or 0
    paper = printed(scenario).plan(batches=batches).rank_distribution
    with study.figure(name, "rank of a batch at decoding", "share of batches") as (axes,):
        axes.bar(range(17), summary.ranks, color="#C8C8C8", label="simulated")
        axes.plot(paper, "s--", color=ORANGE, markersize=4, label="paper's model")
        mended = corrected(scenario).plan(batches=batches).rank_distribution
        axes.plot(mended, "o-", color=BLUE, markersize=4, label="corrected model")
        if name == "ranks-fewest":
            approximate = printed(scenario).approximate_rank_distribution()
            axes.plot(approximate, "^:", color=GREEN, markersize=4, label="approximation")
        axes.set_title(f"F = {scenario.packets}, k = {scenario.peers}, n = {batches}")


def total_against_batches(study: Study) -> None:
    tried = (351, 365, 385, 402, 422, 460, 520, 600, 673)
    scenarios = [replace(FIVE, batches=batches) for batches in tried]
    with study.figure("total-against-n", "batches of phase 1, n", FRAMES) as (axes,):
        for analysis, colour, label in (
            (printed(FIVE), ORANGE, "paper's model"),
            (corrected(FIVE), BLUE, "corrected model"),
        ):
            span = range(351, analysis.max_batches + 1)
            axes.plot(
                span, [analysis.total_frames(n) or nan for n in span], color=colour, label=label
            )
        study.plot_totals(axes, tried, scenarios, fmt="o", color="black", label="simulated")
        axes.axhline(FIVE.bound or 0, color=GREY, linestyle=":", label="lower bound")
        axes.set_title("F = 5000, k = 5")
    total = dict(zip(tried, map(study.mean, scenarios), strict=True))
    study.values |= {
        "B: the best n tried": str(min(tried, key=total.__getitem__)),
        "B: n = 385; 422; 460 cost more than n = 402 by": "; ".join(
            f"{total[batches] / total[402] - 1:z.1%}" for batches in (385, 422, 460)
        ),
        "B: n = 402 saves against n = 673": f"{total[673] - total[402]:.0f}",
        "B: n = 402 saves against n = 351": f"{total[351] - total[402]:.0f}",
    }


def two_thousand(peers: int, p1: float, p2: float) -> Scenario:
    """The paper's two comparisons, whose savings come out only without common loss."""
    return replace(TESTBED, packets=2000, peers=peers, p0=0, p1=p1, p2=p2)


def against_single_phase(study: Study) -> None:
    channels = ((0.4, 0.4), (0.4, 0.2), (0.5, 0.1))
    with study.figure("against-single-phase", "peers, k", FRAMES, len(channels)) as panels:
        for axes, (p1, p2) in zip(panels, channels, strict=True):
            plain = [two_thousand(peers, p1, p2) for peers in GROUPS]
            single = [replace(each, scheme="single-phase") for each in plain]
            queue = list(map(at_best, plain))
            informed = [replace(each, scheduler="informed") for each in plain]
            study.simulate(single, effort=20)
            study.plot_totals(axes, GROUPS, single, color=ORANGE, label="single phase")
            study.plot_totals(axes, GROUPS, queue, color=BLUE, label="two phases, as in the paper")
            study.plot_totals(axes, GROUPS, informed, color=GREEN, label="two phases, informed")
            axes.plot(
                GROUPS, [each.bound or nan for each in plain], ":", color=GREY, label="lower bound"
            )
            axes.set_title(f"p1 = {p1}, p2 = {p2}")
            saved = study.mean(single[-1]) - study.mean(queue[-1])
            study.values[f"E: saved against one phase, p1 = {p1}, p2 = {p2}"] = f"{saved:.0f}"


def against_pie(p2: float, study: Study) -> None:
    name = "against-pie-lossy" if p2 else "against-pie-lossless"
    with study.figure(name, "peers, k", FRAMES, panels=2) as panels:
        for axes, p1 in zip(panels, (0.2, 0.5), strict=True):
            plain = [two_thousand(peers, p1, p2) for peers in GROUPS]
            pie = [replace(each, scheme="pie") for each in plain]
            queue = list(map(at_best, plain))
            study.simulate(pie, effort=2)
            study.plot_totals(axes, GROUPS, pie, color=ORANGE, label="PIE")
            study.plot_totals(axes, GROUPS, queue, color=BLUE, label="two phases, as in the paper")
            axes.plot(
                GROUPS, [each.bound or nan for each in plain], ":", color=GREY, label="lower bound"
            )
            axes.set_title(f"p1 = {p1}, p2 = {p2}")
            gains = [1 - study.mean(a) / study.mean(b) for a, b in zip(queue, pie, strict=True)]
            span = f"{min(gains):+.1%} to {max(gains):+.1%}"
            study.values[f"saved against PIE, p1 = {p1}, p2 = {p2}"] = span


def more_peers_than_planned(study: Study) -> None:
    groups = (3, 4, 5, 7, 9, 12)
    for_three = [replace(THREE, peers=peers, batches=200, plan_peers=3) for peers in groups]
    exact = [at_best(replace(THREE, peers=peers)) for peers in groups]
    with study.figure("more-peers", "peers, k", FRAMES) as (axes,):
        study.plot_totals(axes, groups, for_three, color=ORANGE, label="planned for 3 peers")
        study.plot_totals(axes, groups, exact, color=BLUE, label="planned for k peers")
        axes.set_title("F = 2083, p2 = 0.1")
    extra = [study.mean(a) / study.mean(b) - 1 for a, b in zip(for_three, exact, strict=True)]
    study.values["C with 9; 12 peers: cost of planning for 3"] = f"{extra[-2]:.1%}; {extra[-1]:.1%}"


def models(study: Study) -> None:
    """Redundancy and ranks are predicted from the frames that a peer really heard."""
    cases = {
        "A, n = 129": replace(SMALL, batches=129),
        "B, n = 402": replace(FIVE, batches=402),
        "D, n = 167": replace(TESTBED, batches=167),
        "D, n = 195": replace(TESTBED, batches=195),
        "D, n = 211": replace(TESTBED, batches=211),
        "D with p0 = 0, n = 159": replace(TESTBED, p0=0, batches=159),
        "D with p0 = 0.15, n = 191": replace(TESTBED, p0=0.15, batches=191),
        "D with p0 = 0.3, n = 232": replace(TESTBED, p0=0.3, batches=232),
    }
    summaries = study.simulate(list(cases.values()), effort=2)
    for (label, scenario), summary in zip(cases.items(), summaries, strict=True):
        batches, mean = scenario.batches or 0, partial(study.mean, scenario)
        both = printed(scenario), corrected(scenario)
        # A peer's counts stop when it can decode, which is before phase 2 ends for most.
        innovative = scenario.packets * (1 + mean("overhead"))
        direct = mean("source") * scenario.mean_channel.direct_share
        frames = (innovative - direct + mean("redundant")) / scenario.mean_channel.relayed_share
        cells = [f"{mean('redundant'):.0f}"]
        cells += [f"{each.redundant_frames(batches, frames):.0f}" for each in both]
        cells += [
            f"{distance(each.rank_distribution(batches, frames), summary.ranks):.3f}"
            for each in both
        ]
        cells += [f"{mean('repair'):.0f}", *(str(each.repair_frames(batches)) for each in both)]
        study.values[label] = " | ".join(cells)


def testbed(in_lab: bool, repeats: int, study: Study) -> None:
    for batches in (167, 211):
        with tempfile.TemporaryDirectory() as folder:
            transfers = [
                real_transfer(batches, Path(folder, str(i)), in_lab) for i in range(repeats)
            ]
        typical = sorted(transfers, key=lambda transfer: transfer.frames)[repeats // 2]
        plot = next(plot for plot in draw(typical, ["svg"]) if plot.name == "packets")
        (study.folder / f"testbed-{batches}.svg").write_bytes(plot.images["svg"])

        peers = [peer for transfer in transfers for peer in transfer.peers]
        frames = [transfer.frames for transfer in transfers]
        redundant = fmean(peer.curve[-1][2] for peer in peers)
        overhead = max(peer.overhead or 0 for peer in peers)
        scenario = replace(TESTBED, batches=batches)
        (summary,) = study.simulate([scenario], effort=6)
        simulated = partial(study.mean, scenario)
        study.values |= {
            f"n = {batches}: frames": (
                f"{fmean(frames):.0f} ± {half_interval(frames) or nan:.0f} | "
                f"{simulated('total'):.0f} ± {summary.ci95['total']:.0f}"
            ),
            f"n = {batches}: redundant per peer": f"{redundant:.0f} | {simulated('redundant'):.0f}",
            f"n = {batches}: decoding overhead": (
                f"at most {overhead:.2%} | mean {simulated('overhead'):.2%}"
            ),
        }


def fill_in(page: str, values: dict[str, str]) -> str:
    """Put our cells into the rows that they are named after, from the third cell on."""
    lines, unplaced = page.split("\n"), dict(values)
    for number, line in enumerate(lines):
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells and cells[0] in unplaced:
            ours = unplaced.pop(cells[0]).split(" | ")
            cells[2 : 2 + len(ours)] = ours
            lines[number] = f"| {' | '.join(cells)} |"
    if unplaced:
        raise BatsnodeError(f"docs/paper.md has no row for {list(unplaced)}; add it")
    return "\n".join(lines)


def parts(in_lab: bool, repeats: int) -> dict[str, Callable[[Study], None]]:
    return {
        "formulas": formulas,
        "ranks-fewest": partial(ranks, "ranks-fewest", replace(SMALL, batches=129)),
        "ranks-best": partial(ranks, "ranks-best", replace(FIVE, batches=402)),
        "models": models,
        "total-against-n": total_against_batches,
        "against-single-phase": against_single_phase,
        "against-pie-lossless": partial(against_pie, 0),
        "against-pie-lossy": partial(against_pie, 0.1),
        "more-peers": more_peers_than_planned,
        "testbed": partial(testbed, in_lab, repeats),
    }


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="draw here, and leave docs/ alone")
    parser.add_argument("--only", nargs="+", choices=list(parts(False, 1)), help="just these parts")
    parser.add_argument("--runs", type=positive, default=5, help="runs for each point")
    parser.add_argument("--seed", type=positive, default=1)
    parser.add_argument("--jobs", type=positive, help="processes; default: one a core")
    parser.add_argument("--loopback", action="store_true", help="no namespaces, even as root")
    arguments = parser.parse_args()

    in_lab = has_lab() and not arguments.loopback
    folder = arguments.output or DOCS / "figures/paper"
    folder.mkdir(parents=True, exist_ok=True)
    study = Study(folder, arguments.runs, arguments.seed, arguments.jobs)
    for name, part in parts(in_lab, arguments.runs).items():
        if not arguments.only or name in arguments.only:
            where = ", in namespaces" if in_lab else ", on loopback with emulated loss"
            print(name + where * (name == "testbed"), file=sys.stderr)
            part(study)
    for label, value in study.values.items():
        print(f"{label}: {value}")
    if not arguments.only:
        study.write_points()
    if not arguments.output:
        page = DOCS / "paper.md"
        page.write_text(fill_in(page.read_text("utf-8"), study.values), "utf-8")


if __name__ == "__main__":
    try:
        main()
    except (BatsnodeError, OSError) as error:
        sys.exit(f"error: {error}")
