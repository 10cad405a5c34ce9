"""`batsnode doctor`: check this host and, if asked, the link to the running peers."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from batsnode.cli.console import console, escape, format_rate, format_share, print_json, say
from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis import checks
from batsnode.daemon.diagnosis.finding import Finding
from batsnode.daemon.interfaces import Interface
from batsnode.daemon.radio.adhoc import joined_cards
from batsnode.settings.layers import gather
from batsnode.settings.nodes import SourceSettings, defaults
from batsnode.storage.keys import read_key

if TYPE_CHECKING:
    from batsnode.daemon.diagnosis.survey import Survey

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "bold red"}
_WIDEST_MATRIX = 12


def doctor(
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the one that a node would use.")
    ] = None,
    port: Annotated[
        str | None, typer.Option(metavar="N", help="The group's UDP port. Default: 22870.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="The multicast group. Default: broadcast.")
    ] = None,
    ttl: Annotated[
        str | None, typer.Option(metavar="N", help="The group's hop limit. Default: 1.")
    ] = None,
    key_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="The group's key. Default: none.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The settings that the nodes run with. Default: $BATSNODE_CONFIG."
        ),
    ] = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Measure the links to and between the running peers.")
    ] = False,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check this machine and the link, and give the cures.

    Exits with 1 if it finds a problem that would stop a transfer.

    Example: batsnode doctor --probe
    """
    flags = {"interface": interface, "port": port, "group": group, "ttl": ttl, "key_file": key_file}
    given = gather(
        SourceSettings, {k: v for k, v in flags.items() if v is not None}, os.environ, config
    )
    settings: dict[str, Any] = defaults(SourceSettings)
    settings |= {name: each.value for name, each in given.items()}
    destination = Destination(settings["port"], settings["group"], settings["ttl"] or 1)
    usable, findings = checks.check_link(settings["interface"], destination)
    findings += [
        checks.check_buffers(),
        checks.check_key(
            settings["key_file"],
            required=settings["require_key"],
            open_network=settings["open_network"],
        ),
        checks.check_kernel(),
    ]
    if not json:
        _print_findings(findings)
    survey = None
    if probe:
        survey, probed = _probe(None if _has_problem(findings) else usable, destination, settings)
        findings += probed
        if not json:
            _print_findings(probed)
    if json:
        print_json(
            {
                "status": "problem" if _has_problem(findings) else "ok",
                "findings": [asdict(finding) for finding in findings],
                "probe": survey and asdict(survey),
            }
        )
    elif survey:
        _print_survey(survey)
    raise typer.Exit(int(_has_problem(findings)))


def _has_problem(findings: list[Finding]) -> bool:
    return any(finding.status == "problem" for finding in findings)


def _probe(
    interface: Interface | None, destination: Destination, settings: dict[str, Any]
) -> tuple["Survey | None", list[Finding]]:
    from batsnode.daemon.diagnosis.air import probe_link
    from batsnode.daemon.diagnosis.reach import judge_survey

    if interface is None:
        return None, [Finding("peers", "problem", "not probed", "cure the problems above first")]
    say("probing the peers, for about 12 s")
    key = read_key(settings["key_file"]) if settings["key_file"] else None
    survey = probe_link(interface, destination, key)
    findings = judge_survey(
        survey,
        destination.port,
        settings["rate"] if math.isfinite(settings["rate"]) else None,
        in_cell=interface.adhoc or interface.name in joined_cards(),
        wireless=interface.wireless,
    )
    return survey, list(findings)


def _print_findings(findings: list[Finding]) -> None:
    from rich.text import Text

    out = console()
    for finding in findings:
        status = (f"{finding.status:<9}", _COLOURS[finding.status])
        out.print(
            Text.assemble(status, f"{finding.check:<14}", escape(finding.detail)), soft_wrap=True
        )
        if finding.cure:
            out.print(f"{'':<23}cure: {escape(finding.cure)}", soft_wrap=True)


def _print_survey(survey: "Survey") -> None:
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    senders = [peer.name for peer in survey.peers] if len(survey.peers) <= _WIDEST_MATRIX else []
    table.add_column("lost at \\ from", overflow="fold")
    for name in ["this host", *senders]:
        table.add_column(escape(name), justify="right", overflow="fold")
    if senders:
        table.add_row("this host", "-", *(format_share(peer.loss_to_here) for peer in survey.peers))
    for peer in survey.peers:
        losses = [peer.loss_from_here, *(peer.loss_from.get(name) for name in senders)]
        table.add_row(escape(peer.name), *map(format_share, losses))
    out = console()
    out.print()
    out.print(table)
    out.print()
    measured = {"p0": survey.p0, "p1": survey.p1, "p2": survey.p2}
    channel = " ".join(
        f"--{name} {loss:.2f}" for name, loss in measured.items() if loss is not None
    )
    out.print(f"measured channel: --peers {len(survey.peers)} {channel}", soft_wrap=True)
    if survey.rate:
        out.print(f"the link carries: {format_rate(survey.rate)}")
