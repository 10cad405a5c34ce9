"""Adds to a peer's events what only storage knows: each path of a delivery, and its warnings."""

from dataclasses import replace

from batsnode.protocol.events import Delivered, Event, Finished, Notice
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage.destination import Delivery
from batsnode.storage.tree import ROOT

_REMEMBERED = 64
_LISTED_WARNINGS = 20


class Arrivals:
    def __init__(self) -> None:
        self._deliveries: dict[str, Delivery] = {}

    def note(self, manifest: Manifest, delivery: Delivery) -> None:
        """Called on the worker thread, before the core learns of the delivery."""
        transfer = f"{manifest.transfer:08x}"
        self._deliveries.pop(transfer, None)
        self._deliveries[transfer] = replace(delivery, copy=None)
        for old in list(self._deliveries)[:-_REMEMBERED]:
            self._deliveries.pop(old, None)

    def retell(self, event: Event) -> list[Event]:
        """One `Delivered` for each path, in place of the core's one for the transfer."""
        if isinstance(event, Finished) and event.status == "complete":
            delivery = self._deliveries.pop(event.transfer, None)
            paths = [str(each.path) for each in delivery.arrivals] if delivery else []
            return [replace(event, paths=paths)]
        if not isinstance(event, Delivered) or not (
            delivery := self._deliveries.get(event.transfer)
        ):
            return [event]
        notices = [
            Notice(time=event.time, code="not_as_sent", message=warning)
            for warning in delivery.warnings[:_LISTED_WARNINGS]
        ]
        delivered = [
            replace(
                event,
                file=each.item.name.decode(errors="surrogateescape"),
                path=str(each.path),
                size=each.item.size,
                already_present=event.already_present
                if each.item.entry == ROOT
                else each.already_present,
                kept=str(each.kept) if each.kept else None,
            )
            for each in delivery.arrivals
        ]
        return [*delivered, *notices]
