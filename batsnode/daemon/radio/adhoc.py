"""Joins a card to a cell, and gives it back as it was found.

A record under /run holds the card's earlier state. It is written before the first change, so a
join that was cut short can still be undone, and it vanishes at a reboot as the changes do.
"""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import msgspec

from batsnode.daemon.commands import CommandError, Step, perform
from batsnode.daemon.radio import plan
from batsnode.daemon.radio.card import Card, is_in_cell, wireless_names
from batsnode.daemon.radio.cell import Cell
from batsnode.errors import UsageError
from batsnode.storage.system import UPDATE, opened

RECORDS = Path("/run/batsnode-adhoc")

_ATTEMPTS = 3
_JOIN_POLLS = 40
_POLL_SECONDS = 0.25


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


@contextmanager
def exclusively() -> Iterator[None]:
    """Around a change of any card, so that a rejoin cannot cross a user's join or leave."""
    RECORDS.mkdir(exist_ok=True)
    RECORDS.chmod(0o755)  # Doctor reads it without root.
    with opened(RECORDS / "lock", UPDATE, mode=0o600) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def join(card: Card, cell: Cell, show: Callable[[Step], None]) -> None:
    """Returns once the kernel reports the card in the cell. A failure puts the card back."""
    try:
        enter(card, cell, show)
    except CommandError as error:
        try:
            leave(_state_to_restore(card), show)
        except CommandError as second:
            raise CommandError(f"{error}; and while undoing it, {second}") from error
        raise CommandError(
            f"{error}; {card.name} is back as it was. Try another --channel "
            "(`iw reg get` shows those allowed), and stop any other program that drives the card"
        ) from error


def enter(card: Card, cell: Cell, show: Callable[[Step], None]) -> None:
    """Like `join`, but a `CommandError` leaves the card and its record as they then are."""
    steps = plan.join_steps(card, cell)
    _write_membership(Membership(cell=cell, before=_state_to_restore(card)))
    for planned in steps:
        show(planned)
    try:
        for planned in plan.release_steps(card):
            perform(planned)
        if card.network_manager or card.supplicants:
            time.sleep(1)  # They reset the card on their way out, after the command has returned.
        _enter_cell(card, cell)
    except UsageError as error:  # A tool is missing.
        raise CommandError(str(error)) from error


def leave(before: Card, show: Callable[[Step], None]) -> None:
    """Tries every step, so that one failure does not keep the card from its earlier owner."""
    failures = []
    present = before.name in wireless_names()
    for planned in plan.leave_steps(before) if present else plan.unplugged_steps(before):
        show(planned)
        try:
            perform(planned)
        except (CommandError, UsageError) as error:
            failures.append(str(error))
    (RECORDS / f"{before.name}.json").unlink(missing_ok=True)
    if failures:
        raise CommandError("; ".join(failures))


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
    draft = RECORDS / f"{membership.before.name}.new"
    draft.write_bytes(msgspec.json.encode(membership))
    draft.chmod(0o644)
    draft.replace(draft.with_suffix(".json"))


def _enter_cell(card: Card, cell: Cell) -> None:
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            for planned in plan.cell_steps(card, cell):
                perform(planned)
            return _await_cell(card.name, cell)
        except CommandError:
            if not attempts_left:
                raise
            time.sleep(_POLL_SECONDS)
    return None


def _await_cell(name: str, cell: Cell) -> None:
    for _ in range(_JOIN_POLLS):
        if is_in_cell(name, cell.mesh):
            return
        time.sleep(_POLL_SECONDS)
    raise CommandError(f"{name} did not enter the cell {cell.ssid}")
