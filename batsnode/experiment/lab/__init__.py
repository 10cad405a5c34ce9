"""Real processes on a lossy broadcast medium of network namespaces. Needs root."""

from batsnode.experiment.lab.medium import INTERFACE, SOURCE, Lab, LabError, line, star
from batsnode.experiment.lab.tools import Batsnode, Norm, Tcp, Tool, Udpcast, Uftp, require_tool
from batsnode.experiment.lab.trial import TESTBED, TESTBED_BYTES, Result, Trial, run_trial

__all__ = [
    "INTERFACE",
    "SOURCE",
    "TESTBED",
    "TESTBED_BYTES",
    "Batsnode",
    "Lab",
    "LabError",
    "Norm",
    "Result",
    "Tcp",
    "Tool",
    "Trial",
    "Udpcast",
    "Uftp",
    "line",
    "require_tool",
    "run_trial",
    "star",
]
