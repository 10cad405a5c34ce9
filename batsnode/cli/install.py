"""`batsnode install`: set up the systemd services, or remove them."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from batsnode.cli.console import escape, say
from batsnode.daemon.commands import require_root
from batsnode.daemon.radio.adhoc import joined_cards, read_membership
from batsnode.daemon.service import installer
from batsnode.errors import UsageError
from batsnode.settings import PeerSettings, SourceSettings
from batsnode.settings.layers import gather


class Role(StrEnum):
    peer = "peer"
    source = "source"


_OUTCOMES = {
    Role.peer: "the peer is running; files arrive in /var/lib/batsnode/inbox by default",
    Role.source: "whatever is dropped into /var/spool/batsnode/outbox will be sent",
}


def install(
    role: Annotated[Role, typer.Argument(help="Run a peer, or send an outbox.")] = Role.peer,
    key_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The group's key, which is copied. Default: none."),
    ] = None,
    open_network: Annotated[
        bool, typer.Option("--open-network", help="Run with no key, open to anyone in range.")
    ] = False,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the wireless one that is up.")
    ] = None,
    remove: Annotated[
        bool, typer.Option("--remove", help="Stop and remove all units; keep settings and files.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the steps and change nothing.")
    ] = False,
    root: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write the files, under this folder. Default: none."),
    ] = None,
) -> None:
    """Install the systemd units and start one role, now and at every boot.

    A cell joined with 'batsnode adhoc join' is joined again at every boot.

    Example: sudo batsnode install peer --key-file group.key
    """
    top = Path("/") if root is None else root.resolve()
    live = top == Path("/")
    if live and not dry_run:
        require_root("changing the services")
        installer.require_systemd()
    if remove:
        actions = installer.removal(top)
        outcome = "removed the units; the settings, the key and all files are kept"
    else:
        if obstacle := installer.unreachable_program():
            if live and not dry_run:
                raise UsageError(obstacle)
            say(f"warning: {obstacle}")
        actions = _installation(top, role, key_file, open_network, interface)
        outcome = _OUTCOMES[role] if live else f"wrote the files under {top}, and started nothing"
    if not actions:
        say("nothing to remove: no unit is installed")
    elif dry_run:
        print(*(escape(str(action)) for action in actions), sep="\n")
    else:
        installer.carry_out(actions, lambda action: say(f"+ {action}"))
        say(outcome)


def _installation(
    root: Path, role: Role, key_file: Path | None, open_network: bool, interface: str | None
) -> list[installer.Action]:
    if key_file and open_network:
        raise UsageError("--key-file and --open-network exclude each other; pass one")
    config = root / installer.CONFIG.relative_to("/")
    if config.exists():
        _check_kept_settings(config, role, key_file, open_network, interface)
    live = root == Path("/")
    cards = [card for card in joined_cards() if live and interface in (None, card)]
    cells = {card: record.cell for card in cards if (record := read_membership(card))}
    files = installer.install_files(
        root, key_file=key_file, open_network=open_network, interface=interface, cells=cells
    )
    return [*files, *(installer.start_steps(role.value, cards, files) if live else [])]


def _check_kept_settings(
    config: Path, role: Role, key_file: Path | None, open_network: bool, interface: str | None
) -> None:
    """An existing file is never rewritten, so it must already say what the options ask for."""
    given = gather(PeerSettings if role is Role.peer else SourceSettings, {}, {}, config)
    kept = {name: each.value for name, each in given.items()}
    if key_file and kept.get("key_file") != installer.KEY:
        change = f"set `key_file: {installer.KEY}`"
    elif open_network and (kept.get("key_file") or not kept.get("open_network")):
        change = "set `open_network: true` and no key_file"
    elif interface and kept.get("interface") != interface:
        change = f"set `interface: {interface}`"
    elif not kept.get("key_file") and not kept.get("open_network"):
        change = "set key_file or open_network"
    else:
        return
    raise UsageError(f"{config} exists and is kept; {change} in it, or move it away")
