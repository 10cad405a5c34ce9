"""Real transfers in the lab."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from batsnode.experiment.lab import (
    TESTBED,
    Batsnode,
    Norm,
    Tcp,
    Tool,
    Trial,
    Udpcast,
    line,
    run_trial,
)
from batsnode.experiment.lab.wifi import Site, WifiLab, ring
from batsnode.model import Channel

pytestmark = pytest.mark.system

BENCH = Path(__file__).parents[3] / "scripts/bench_tools.py"


@pytest.mark.parametrize("scheduler", ["usefulness", "informed"])
def test_the_nodes_sent_counts_equal_the_kernels(scheduler: str) -> None:
    result = run_trial(Batsnode(["--scheduler", scheduler]), TESTBED, size=500_000, limit=60)
    assert result.delivered == 3
    assert set(result.exit_codes.values()) == {0}
    own = {host: sum(json.loads(text)["sent"].values()) for host, text in result.stdout.items()}
    assert own == {host: traffic.frames for host, traffic in result.sent.items()}
    assert min(own.values()) > 0


def test_a_file_crosses_three_hops() -> None:
    hops = line([0.2, 0.2, 0.2])
    result = run_trial(
        Batsnode(), TESTBED, size=300_000, limit=60, prepare=lambda lab: lab.set_loss(0, hops)
    )
    assert result.delivered == 3
    assert result.sent["p2"].frames >= 300


@pytest.mark.parametrize("tool", [Norm(), Norm(acknowledged=True, probing=False), Udpcast(), Tcp()])
def test_the_rivals_deliver(tool: Tool) -> None:
    result = run_trial(tool, Channel(2, 0, 0, 0), size=200_000, limit=60)
    assert result.delivered == 2
    assert result.source_frames >= 200
    assert result.octets > 200_000


def test_a_trial_that_delivers_nothing_says_so() -> None:
    result = run_trial(
        Norm(), TESTBED, size=20_000, limit=1, prepare=lambda lab: lab.set_loss(1, lambda *_: 0)
    )
    assert (result.delivered, result.seconds) == (0, float("inf"))


@pytest.mark.parametrize("tool", [Batsnode(is_told=False), Tcp()])
def test_a_file_crosses_the_radio_no_faster_than_it_carries(tool: Tool) -> None:
    radio = WifiLab(Site([(0, 0), *ring(10, 2)], phy=6))
    with Trial(tool, radio.channel, size=300_000, lab=radio) as trial:
        result = trial.complete(limit=60)
    assert result.delivered == 2
    assert set(result.exit_codes.values()) == {0}
    copies, mbit = (2, 54) if isinstance(tool, Tcp) else (1, 6)
    assert result.octets > copies * 300_000
    assert result.seconds > copies * 8 * 0.3 / mbit


def test_the_benchmark_prints_a_row() -> None:
    options = "one --tool batsnode --runs 1 --channel 2,0,0.1,0 --size 100000"
    done = subprocess.run([sys.executable, BENCH, *options.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| 2; 0, 0.1, 0; 100 packets | batsnode | 1 of 1 |" in done.stdout
