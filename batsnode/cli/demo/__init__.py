"""`batsnode demo`: the paper's testbed as four processes on loopback."""

import contextlib
import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from batsnode.cli.console import format_size, say
from batsnode.cli.demo.group import TESTBED, Group
from batsnode.cli.demo.picture import make_picture
from batsnode.cli.demo.verdict import conclude
from batsnode.cli.node import StopSignals
from batsnode.errors import BatsnodeError, UsageError
from batsnode.settings import SourceSettings
from batsnode.settings.layers import load


def demo(
    file: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="What to send. Default: a picture of about 2 MB."),
    ] = None,
    output_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Keep the copies and the logs in this new directory. Default: keep nothing.",
        ),
    ] = None,
    rate: Annotated[str, typer.Option(metavar="BIT/S", help="What the group may send.")] = "5M",
    scheduler: Annotated[
        str, typer.Option(metavar="NAME", help="Who sends what; usefulness is the paper's.")
    ] = "informed",
    as_json: Annotated[bool, typer.Option("--json", help="Print a summary on stdout.")] = False,
) -> None:
    """Run a source and three peers on loopback, with the losses of the paper's testbed.

    Example: batsnode demo --rate 20M
    """
    load(SourceSettings, {"file": "-", "rate": rate, "scheduler": scheduler}, {}, None)
    if file is not None and not file.exists():
        raise UsageError(f"cannot send {file}: it does not exist; check the path")
    signals = StopSignals()
    with contextlib.ExitStack() as cleanup:
        if output_dir is None:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="batsnode-")))
        else:
            folder = _new_folder(output_dir)
        if file is not None and folder.resolve().is_relative_to(file.resolve()):
            raise UsageError(f"the copies would land inside {file}; give --output-dir elsewhere")
        if file is None:
            file = folder / "waves.png"
            file.write_bytes(make_picture())
        what = file.name + (f" ({format_size(file.stat().st_size)})" if file.is_file() else "")
        say(f"sending {what} to {TESTBED.peers} peers on loopback")
        say(
            f"losses: {TESTBED.common_loss:.0%} for all peers at once, {TESTBED.source_loss:.0%} "
            f"more for each, {TESTBED.peer_loss:.0%} between peers"
        )
        sending = [f"--file={file.absolute()}", f"--rate={rate}", f"--scheduler={scheduler}"]
        source, *peers = Group(folder, signals).run(sending)
        faults = conclude(file, source, peers, as_json)
    if faults:
        raise BatsnodeError("the demo failed: " + "; ".join(faults))
    if output_dir is None:
        say("to keep the copies and the logs, add --output-dir DIR")
    else:
        say(f"the copies are in {output_dir}")
        say(f"for plots: batsnode report {shlex.quote(str(output_dir))}/*.jsonl")


def _new_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
        if any(path.iterdir()):
            raise UsageError(f"{path} is not empty; give --output-dir a new directory")
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise UsageError(f"cannot use {path}: {error.strerror}; choose another place") from None
    return path.absolute()
