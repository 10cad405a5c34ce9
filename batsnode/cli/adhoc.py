"""`batsnode adhoc`: join a cell in ad-hoc or 802.11s mode, or leave it."""

import time
from collections.abc import Callable
from typing import Annotated

import typer

from batsnode.cli.console import say
from batsnode.daemon.commands import Step, require_root
from batsnode.daemon.radio import adhoc as membership
from batsnode.daemon.radio import plan
from batsnode.daemon.radio.abilities import Abilities
from batsnode.daemon.radio.card import (
    Card,
    bare_radios,
    choose_card,
    is_interface_name,
    read_card,
    wireless_names,
)
from batsnode.daemon.radio.cell import (
    DEFAULT_BROADCAST_RATE,
    DEFAULT_CHANNEL,
    DEFAULT_SSID,
    Cell,
    describe_cell,
)
from batsnode.daemon.radio.keeper import Keeper
from batsnode.daemon.systemd import notify, notify_status
from batsnode.errors import UsageError

adhoc = typer.Typer(help="Join or leave a Wi-Fi cell that needs no access point.")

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
    mesh: Annotated[
        bool, typer.Option("--mesh", help="Use 802.11s, for cards that have no ad-hoc mode.")
    ] = False,
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep running, and rejoin after suspend or rfkill.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Take the card from its present Wi-Fi and join the cell. 'adhoc leave' gives it back.

    Run it on every host, with the same options. Example: sudo batsnode adhoc join --channel 6
    """

    def cell_for(mac: str) -> Cell:
        return describe_cell(
            mac,
            ssid=ssid,
            channel=channel,
            bssid=bssid,
            broadcast_rate=broadcast_rate,
            address=address,
            mesh=mesh,
        )

    cell_for("")  # Wrong options are refused even while the card is away.
    if stay and not dry_run:
        require_root("joining a cell")
        _stay(
            interface if interface and is_interface_name(interface) else choose_card(interface),
            cell_for,
        )
        return
    card = _card(interface, dry_run)
    cell = cell_for(card.mac)
    steps = plan.join_steps(card, cell)
    if not dry_run:
        require_root("joining a cell")
    _warn(plan.departure_warning(card), plan.rate_warning(card))
    if dry_run:
        print(*steps, sep="\n")
        return
    with membership.exclusively():
        membership.join(card, cell, _show)
    _warn(plan.split_warning(read_card(card.name), cell))
    say(f"{card.name} is in {cell}; `sudo batsnode adhoc leave` undoes this")


def _stay(name: str, cell_for: Callable[[str], Cell]) -> None:
    if name not in membership.joined_cards():
        _warn(plan.departure_warning(Card(name=name, mac="", up=False, mode="managed")))
    keeper, said = Keeper(name, lambda card: cell_for(card.mac), _show), ""
    while True:
        pause = keeper.turn()
        if keeper.state != said:
            say(said := keeper.state)
            notify_status(said)
            notify("READY=1")  # Also without a card, which must not hold up the boot.
        if pause is None:
            return
        time.sleep(pause)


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
        print(*plan.leave_steps(record.before), sep="\n")
    else:
        require_root("leaving a cell")
        with membership.exclusively():
            membership.leave(record.before, _show)
        gone = "" if name in wireless_names() else "was unplugged, and "
        say(f"{name} {gone}has left the cell {record.cell.ssid}")


def _card(interface: str | None, dry_run: bool) -> Card:
    if dry_run and interface and not wireless_names() and not bare_radios():
        say(f"this host has no wireless card; these are the commands for an idle {interface}")
        return Card(
            name=interface, mac="", up=False, mode="managed", abilities=Abilities(mesh=True)
        )
    return read_card(choose_card(interface))


def _warn(*warnings: str | None) -> None:
    for warning in filter(None, warnings):
        say(f"warning: {warning}")


def _show(step: Step) -> None:
    say(f"+ {step}")
