"""`batsnode adhoc`: join an 802.11 ad-hoc cell, or leave it."""

from typing import Annotated

import typer

from batsnode.cli.console import say
from batsnode.daemon.commands import Step, require_root
from batsnode.daemon.radio import adhoc as membership
from batsnode.daemon.radio.card import Card, choose_card, read_card, wireless_names
from batsnode.daemon.radio.cell import (
    DEFAULT_BROADCAST_RATE,
    DEFAULT_CHANNEL,
    DEFAULT_SSID,
    describe_cell,
)
from batsnode.errors import UsageError

adhoc = typer.Typer(help="Join or leave an 802.11 ad-hoc cell.")

Interface = Annotated[
    str | None, typer.Option(metavar="NAME", help="Default: the one wireless card.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the commands and change nothing.")]


@adhoc.command()
def join(
    interface: Interface = None,
    ssid: Annotated[str, typer.Option(metavar="NAME", help="The cell's name.")] = DEFAULT_SSID,
    channel: Annotated[
        int, typer.Option(metavar="N", help="1 to 13, or 36 and up at 5 GHz.")
    ] = DEFAULT_CHANNEL,
    broadcast_rate: Annotated[
        float, typer.Option(metavar="MBIT/S", help="Lower reaches further; at most 54.")
    ] = DEFAULT_BROADCAST_RATE,
    address: Annotated[
        str | None,
        typer.Option(metavar="IP/PREFIX", help="Default: 169.254.x.y/16, from the card's MAC."),
    ] = None,
    bssid: Annotated[
        str | None, typer.Option(metavar="MAC", help="Default: derived from the cell's name.")
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Take the card from its present network and join the cell.

    Run it on every host, with the same options. Example: sudo batsnode adhoc join --channel 6
    """
    card = _card(interface, dry_run)
    cell = describe_cell(
        card.mac,
        ssid=ssid,
        channel=channel,
        bssid=bssid,
        broadcast_rate=broadcast_rate,
        address=address,
    )
    if dry_run:
        print(*membership.join_steps(card, cell), sep="\n")
        return
    require_root("joining a cell")
    membership.join(card, cell, _show)
    say(
        f"{card.name} is in the cell {cell.ssid} on channel {cell.channel} as {cell.address}; "
        "`sudo batsnode adhoc leave` undoes this"
    )


@adhoc.command()
def leave(interface: Interface = None, dry_run: DryRun = False) -> None:
    """Leave the cell and give the card back as it was.

    Example: sudo batsnode adhoc leave
    """
    joined = membership.joined_cards()
    if interface is None and len(joined) > 1:
        raise UsageError(f"several cards are joined; choose with --interface: {', '.join(joined)}")
    name = interface or next(iter(joined), None)
    record = membership.read_membership(name) if name else None
    if record is None:
        if interface is not None:
            choose_card(interface)
        say(f"nothing to undo: `batsnode adhoc join` has not set up {interface or 'any card'}")
    elif dry_run:
        print(*membership.leave_steps(record.before), sep="\n")
    else:
        require_root("leaving a cell")
        if name in wireless_names():
            membership.leave(record.before, _show)
            say(f"{name} has left the cell {record.cell.ssid}")
        else:
            membership.forget(record.before.name)
            say(f"nothing to undo: {name} has been unplugged")


def _card(interface: str | None, dry_run: bool) -> Card:
    if dry_run and interface and not wireless_names():
        say(f"this host has no wireless card; these are the commands for an idle {interface}")
        return Card(name=interface, mac="", up=False, mode="managed")
    return read_card(choose_card(interface))


def _show(step: Step) -> None:
    say(f"+ {step}")
