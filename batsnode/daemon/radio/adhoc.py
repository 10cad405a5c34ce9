"""Joins a card to an ad-hoc cell, and gives it back as it was found.

A record under /run holds the card's earlier state. It is written before the first change, so a
join that was cut short can still be undone, and it vanishes at a reboot as the changes do.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import msgspec

from batsnode.daemon.commands import CommandError, Step, perform, step
from batsnode.daemon.radio.card import Card, joined_bssid, wireless_names
from batsnode.daemon.radio.cell import Cell
from batsnode.errors import UsageError

RECORDS = Path("/run/batsnode-adhoc")

_ATTEMPTS = 3
_JOIN_POLLS = 40
_POLL_SECONDS = 0.25
_MODE_ARGUMENTS = {"IBSS": "ibss", "monitor": "monitor", "mesh point": "mp"}


@dataclass(frozen=True, kw_only=True)
class Membership:
    version: Literal[1] = 1
    cell: Cell
    before: Card


def joined_cards() -> list[str]:
    """Of the cards that are plugged in, those that `join` has set up."""
    return [name for name in wireless_names() if (RECORDS / f"{name}.json").exists()]


def read_membership(name: str) -> Membership | None:
    """How `join` set this card up, if it did."""
    path = RECORDS / f"{Path(name).name}.json"
    try:
        return msgspec.json.decode(path.read_bytes(), type=Membership)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.DecodeError) as error:
        raise UsageError(f"cannot read {path} ({error}): remove it, then join again") from error


def join_steps(card: Card, cell: Cell) -> list[Step]:
    if not card.can_join:
        raise UsageError(f"the driver of {card.name} has no ad-hoc (IBSS) mode: use another card")
    if card.blocked:
        raise UsageError(
            f"{card.name} is switched off: run `sudo rfkill unblock wifi`, or use its switch"
        )
    return _release_steps(card) + _cell_steps(card.name, cell)


def _release_steps(card: Card) -> list[Step]:
    steps = []
    if card.network_manager:
        steps.append(step("nmcli", "device", "set", card.name, "managed", "no"))
    for supplicant in card.supplicants:
        if supplicant.unit:
            steps.append(step("systemctl", "stop", supplicant.unit))
        else:
            steps.append(step("kill", str(supplicant.pid)))
    return steps


def _cell_steps(name: str, cell: Cell) -> list[Step]:
    place = (cell.ssid, str(cell.frequency), "fixed-freq", cell.bssid)
    return [
        step("ip", "link", "set", "dev", name, "down"),
        step("iw", "dev", name, "set", "type", "ibss"),
        step("ip", "-4", "address", "flush", "dev", name),
        step("ip", "link", "set", "dev", name, "up"),
        step("iw", "dev", name, "ibss", "join", *place, "mcast-rate", f"{cell.broadcast_rate:g}"),
        step("ip", "address", "add", cell.address, "broadcast", "+", "dev", name),
        # Many drivers have no power saving in ad-hoc mode, and refuse to be told so.
        step("iw", "dev", name, "set", "power_save", "off", optional=True),
    ]


def leave_steps(before: Card) -> list[Step]:
    name = before.name
    steps = [
        step("ip", "-4", "address", "flush", "dev", name),
        step("ip", "link", "set", "dev", name, "down"),
        step("iw", "dev", name, "set", "type", _MODE_ARGUMENTS.get(before.mode, "managed")),
    ]
    if before.up:
        # Fails if the radio has been switched off since.
        steps.append(step("ip", "link", "set", "dev", name, "up", optional=True))
    if before.power_save:
        steps.append(step("iw", "dev", name, "set", "power_save", "on", optional=True))
    if before.network_manager:
        steps.append(step("nmcli", "device", "set", name, "managed", "yes"))
    else:
        for address in before.static_addresses:
            steps.append(step("ip", "address", "add", address, "broadcast", "+", "dev", name))
    for supplicant in before.supplicants:
        if supplicant.unit:
            steps.append(step("systemctl", "start", "--no-block", supplicant.unit))
        else:
            steps.append(step(*supplicant.command, "-B"))
    return steps


def join(card: Card, cell: Cell, show: Callable[[Step], None]) -> None:
    """Returns once the kernel reports the card in the cell. A failure puts the card back."""
    steps = join_steps(card, cell)
    before = _state_to_restore(card)
    _write_membership(Membership(cell=cell, before=before))
    for planned in steps:
        show(planned)
    try:
        for planned in _release_steps(card):
            perform(planned)
        if card.network_manager or card.supplicants:
            time.sleep(1)  # They reset the card on their way out, after the command has returned.
        _enter(card.name, cell)
    except (CommandError, UsageError) as error:
        try:
            leave(before, show)
        except CommandError as second:
            raise CommandError(f"{error}; and while undoing it, {second}") from error
        raise CommandError(
            f"{error}; {card.name} is back as it was. Try another --channel "
            "(`iw reg get` shows those allowed), and stop any other program that drives the card"
        ) from error


def leave(before: Card, show: Callable[[Step], None]) -> None:
    """Tries every step, so that one failure does not keep the card from its earlier owner."""
    failures = []
    for planned in leave_steps(before):
        show(planned)
        try:
            perform(planned)
        except (CommandError, UsageError) as error:
            failures.append(str(error))
    forget(before.name)
    if failures:
        raise CommandError("; ".join(failures))


def forget(name: str) -> None:
    (RECORDS / f"{name}.json").unlink(missing_ok=True)


def _state_to_restore(card: Card) -> Card:
    """After a second join, leaving still returns to the state before the first."""
    earlier = read_membership(card.name)
    if earlier is None:
        return card
    return replace(
        earlier.before,
        network_manager=earlier.before.network_manager or card.network_manager,
        supplicants=earlier.before.supplicants or card.supplicants,
    )


def _write_membership(membership: Membership) -> None:
    RECORDS.mkdir(exist_ok=True)
    RECORDS.chmod(0o755)  # Doctor reads it without root.
    draft = RECORDS / f"{membership.before.name}.new"
    draft.write_bytes(msgspec.json.encode(membership))
    draft.chmod(0o644)
    draft.replace(draft.with_suffix(".json"))


def _enter(name: str, cell: Cell) -> None:
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            for planned in _cell_steps(name, cell):
                perform(planned)
            return _await_cell(name, cell)
        except CommandError:
            if not attempts_left:
                raise
            time.sleep(_POLL_SECONDS)
    return None


def _await_cell(name: str, cell: Cell) -> None:
    for _ in range(_JOIN_POLLS):
        if joined_bssid(name) == cell.bssid:
            return
        time.sleep(_POLL_SECONDS)
    raise CommandError(f"{name} did not enter the cell {cell.bssid}")
