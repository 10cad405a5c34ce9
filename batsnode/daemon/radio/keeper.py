"""Keeps a card in its cell. The kernel leaves it on suspend, rfkill and link down, for good."""

from collections.abc import Callable

from batsnode.daemon.commands import CommandError, Step
from batsnode.daemon.radio import adhoc
from batsnode.daemon.radio.card import Card, choose_card, is_in_cell, read_card
from batsnode.daemon.radio.cell import Cell
from batsnode.errors import UsageError

_LOOK_SECONDS = 2.0
_LONGEST_PAUSE = 60.0


class Keeper:
    """`describe` gives the cell to join. Once there is a record, that names the cell."""

    def __init__(
        self, name: str, describe: Callable[[Card], Cell], show: Callable[[Step], None]
    ) -> None:
        self.state = ""
        """One line on where the card is, or why it is not in the cell."""
        self._name, self._describe, self._show = name, describe, show
        self._has_joined = False
        self._pause = _LOOK_SECONDS

    def turn(self) -> float | None:
        """Joins if need be. The seconds until the next turn; None after `batsnode adhoc leave`."""
        with adhoc.exclusively():
            record = adhoc.read_membership(self._name)
            if self._has_joined and record is None:
                self.state = f"{self._name} has left its cell"
                return None
            try:
                cell = (
                    self._rejoin(record.cell) if self._has_joined and record else self._join(record)
                )
            except UsageError as error:  # Nothing was touched, so looking again costs nothing.
                self.state = f"waiting, as {error}"
                return _LOOK_SECONDS
            except CommandError as error:
                self.state = f"will try again, as {error}"
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
                return self._pause
        self._has_joined, self._pause = True, _LOOK_SECONDS
        self.state = f"{self._name} is in {cell}"
        return _LOOK_SECONDS

    def _join(self, record: adhoc.Membership | None) -> Cell:
        card = read_card(choose_card(self._name))
        cell = self._describe(card)
        if not (record and record.cell == cell and is_in_cell(self._name, cell.mesh)):
            adhoc.join(card, cell, self._show)
        return cell

    def _rejoin(self, cell: Cell) -> Cell:
        if not is_in_cell(self._name, cell.mesh):
            adhoc.enter(read_card(choose_card(self._name)), cell, self._show)
        return cell
