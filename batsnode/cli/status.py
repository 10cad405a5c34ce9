"""`batsnode status`: what the nodes on this machine are doing."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from batsnode.cli.console import (
    count,
    escape,
    format_duration,
    format_share,
    print_json,
    say,
)
from batsnode.cli.progress import rate_in_use
from batsnode.cli.tables import aligned
from batsnode.daemon.status import NoAnswer, Report, find_sockets, read_report
from batsnode.errors import BatsnodeError
from batsnode.protocol.events import TransferStatus


def status(
    status_socket: Annotated[
        Path | None,
        typer.Option(
            envvar="BATSNODE_STATUS_SOCKET",
            metavar="FILE",
            help="Ask only the node with this socket. Default: every node found.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object for each node.")
    ] = False,
) -> None:
    """Show the transfers, neighbours, losses and rate of the nodes that run on this machine.

    Example: batsnode status --json
    """
    answers = silences = 0
    for path in [status_socket] if status_socket else find_sockets():
        try:
            report = read_report(path)
        except NoAnswer as error:
            say(f"error: {error}")
            silences += 1
            continue
        if report is None:
            continue
        if as_json:
            print_json(report.record())
        else:
            print("\n".join([""] * bool(answers) + [escape(line) for line in describe(report)]))
        answers += 1
    if silences:
        raise typer.Exit(1)
    if not answers:
        raise BatsnodeError(
            f"no node listens on {status_socket}"
            if status_socket
            else "found no running node; for a service try sudo, or name its --status-socket"
        )


def describe(report: Report) -> Iterator[str]:
    node = report.node
    yield f"{node.name}: {node.role}, pid {report.pid}, up {format_duration(report.uptime)}"
    state = "" if report.link_up else " (down)"
    secrecy = "with a key" if report.sealed else "open network"
    yield f"  link       {report.interface}{state} {report.address}, port {report.port}, {secrecy}"
    yield f"  sent       {node.sent.data:,} data and {node.sent.control:,} control frames"
    if node.dropped:
        causes = (f"{number:,} {cause}" for cause, number in sorted(node.dropped.items()))
        yield f"  dropped    {', '.join(causes)}"
    if node.role == "peer":
        yield f"  transfers  {report.completed:,} complete, {report.failed:,} failed"
    if not node.transfers:
        yield "  waiting for a source" if node.role == "peer" else "  reading the file"
    for transfer in node.transfers:
        yield ""
        yield from _describe_transfer(transfer, transfer.progress.transfer in report.streams)


def _describe_transfer(transfer: TransferStatus, is_stream: bool) -> Iterator[str]:
    progress = transfer.progress
    of_what = f" of {count(progress.packets, 'packet')} so far" if is_stream else ""
    yield (
        f"  {progress.file} ({progress.transfer}): {transfer.state}, "
        f"{format_share(progress.done)}{of_what}, phase {progress.phase}, "
        f"{rate_in_use(progress)}, loss {format_share(progress.loss)}"
    )
    yield from _table(
        ("peer", "status", "done", "loss", ""),
        [
            (p.name, p.status, format_share(p.done), format_share(p.loss), p.reason or "")
            for p in sorted(transfer.peers, key=lambda p: p.status == "complete")
        ],
    )
    yield from _table(
        ("neighbour", "role", "frames", "loss"),
        [
            (n.name, "source" if n.is_source else "peer", f"{n.frames:,}", format_share(n.loss))
            for n in sorted(transfer.links, key=lambda n: (not n.is_source, n.name))
        ],
    )


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    if rows:
        yield ""
        yield from ("    " + line for line in aligned([heading, *rows], "<<>><"[: len(heading)]))
