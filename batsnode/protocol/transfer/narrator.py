"""The events that a source and a peer emit alike."""

from collections.abc import Sequence
from typing import Final

from batsnode.protocol import events
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer.transfer import Transfer

_PROGRESS_EVENTS: Final = 100
"""For as many frames as the transfer has packets."""
_PROGRESS_SECONDS: Final = 0.5
_REMEMBERED_SEGMENTS: Final = 64


class Narrator:
    def __init__(self, transfer: Transfer) -> None:
        self.progress_frames = 0
        """The group's count of frames at which the next progress is due."""
        self._transfer = transfer
        self._phases: dict[int, int] = {}

    def started(self, now: float, resumed: int = 0) -> None:
        transfer, manifest = self._transfer, self._transfer.manifest
        transfer.station.events.append(
            events.Started(
                time=now,
                transfer=transfer.label,
                role="source" if transfer.station.is_source else "peer",
                file=manifest.display_name,
                size=manifest.size,
                packets=manifest.layout.packets,
                segments=manifest.layout.segments,
                packet_size=manifest.packet_size,
                batch_size=manifest.batch_size,
                scheduler="informed" if transfer.terms.informed else "usefulness",
                rate=transfer.terms.rate,
                resumed=resumed,
            )
        )

    def enter_phase(self, segment: int, phase: int, now: float) -> None:
        if self._phases.get(segment, 0) >= phase:
            return
        transfer = self._transfer
        self._phases[segment] = phase
        if len(self._phases) > _REMEMBERED_SEGMENTS:
            del self._phases[next(iter(self._phases))]
        transfer.station.events.append(
            events.PhaseChanged(
                time=now,
                transfer=transfer.label,
                segment=segment,
                phase=phase,
                transmissions=transfer.air.frames,
            )
        )

    def progress(
        self, now: float, done: float, loss: float | None, received: Sequence[events.Received] = ()
    ) -> events.Progress:
        transfer = self._transfer
        phase1, phase2 = received or (events.Received(), events.Received())
        return events.Progress(
            time=now,
            transfer=transfer.label,
            file=transfer.manifest.display_name,
            phase=next(reversed(self._phases.values()), 1),
            packets=transfer.catalogue.packets,
            done=done,
            transmissions=transfer.air.frames,
            rate=transfer.air.measured_rate(now),
            loss=loss,
            phase1=phase1,
            phase2=phase2,
            sent=transfer.tally.sent(),
            rate_limit=transfer.control.limit,
        )

    def emit(self, progress: events.Progress) -> None:
        transfer = self._transfer
        step = max(16, transfer.catalogue.packets // _PROGRESS_EVENTS)
        self.progress_frames = transfer.air.frames + step
        transfer.timers.set(Timer.PROGRESS, progress.time + _PROGRESS_SECONDS)
        transfer.station.events.append(progress)

    def links(self) -> list[events.Link]:
        transfer, found = self._transfer, []
        for node, link in transfer.station.links.items():
            record = transfer.roster.records.get(node)
            if record or (link.is_source and node in transfer.neighbours):
                name = record.entry.name if record else transfer.terms.source_name
                frames = link.sent if link.is_measured else link.sent + link.control_sent
                found.append(events.Link(name, link.loss, frames, link.is_source))
        return found
