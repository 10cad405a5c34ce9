"""A node's events, told to the person who started it."""

import os
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import PurePath

from batsnode.cli.console import count, format_duration, format_rate, format_size
from batsnode.cli.progress import Forecast, Row, Thinning, stream_row, transfer_row
from batsnode.cli.screen import Screen
from batsnode.cli.tables import peers_table
from batsnode.daemon.events import Hashing, Listening
from batsnode.protocol.events import (
    Delivered,
    Event,
    Finished,
    Notice,
    PeerChanged,
    Planned,
    Progress,
    Started,
)
from batsnode.storage.names import STANDARD_STREAM

RESUMES = "run the same command again to resume"

_HASHING = "hashing"
_LISTED_PATHS = 20


@dataclass
class _Watched:
    thinning: Thinning
    row: Row
    stream_packet_size: int = 0
    """0 unless it is a stream. An empty file passes for one, and is over at once."""
    forecast: Forecast = field(default_factory=Forecast)
    delivered: int = 0


class Narrator:
    def __init__(self, screen: Screen, *, json: bool) -> None:
        self._screen = screen
        self._json = json
        self._watched: dict[str, _Watched] = {}

    def tell(self, event: Event) -> None:
        say = self._screen.say
        match event:
            case Progress():
                self._progress(event)
            case Listening():
                say(_listening(event))
            case Hashing():
                self._hashing(event)
            case Started():
                self._watched.pop(_HASHING, None)
                state = "waiting for peers" if event.role == "source" else "starting"
                row = Row(event.file, 0.0 if event.size else None, (state,))
                packet_size = 0 if event.size else event.packet_size
                self._watched[event.transfer] = _Watched(Thinning(event.time), row, packet_size)
                say(_started(event))
            case Planned():
                say(_planned(event))
                if event.repair_frames is None:
                    self._screen.warn("by the plan, that may be too few to decode; raise --batches")
            case PeerChanged():
                say(_peer_changed(event))
            case Delivered():
                if not self._delivered(event):
                    return
            case Notice():
                self._screen.warn(event.message)
            case Finished():
                self._watched.pop(event.transfer, None)
                say(*(_source_ended(event) if event.role == "source" else _peer_ended(event)))
                if self._json:
                    self._screen.summarise(event.summary())
        self._screen.show([watched.row for watched in self._watched.values()])

    def is_stream(self, transfer: str) -> bool:
        return transfer in self._watched and self._watched[transfer].stream_packet_size > 0

    def say_how_to_resume(self) -> None:
        self._screen.say(f"interrupted: {RESUMES}")

    def _delivered(self, event: Delivered) -> bool:
        """Whether it got a line. Of many paths, only the first and the remarkable ones do."""
        if watched := self._watched.get(event.transfer):
            watched.delivered += 1
            if watched.delivered == 1:
                watched.row = Row(event.file, 1.0, ("helping others",))
            if watched.delivered > _LISTED_PATHS and not (event.kept or _is_renamed(event)):
                return False
        self._screen.say(_delivered(event))
        return True

    def _progress(self, event: Progress) -> None:
        if (watched := self._watched.get(event.transfer)) is None:
            return
        if watched.delivered:
            watched.row = Row(event.file, 1.0, ("helping others", format_rate(event.rate)))
        elif watched.stream_packet_size:
            if event.transmissions:
                watched.row = stream_row(event, watched.stream_packet_size)
                self._print_if_due(watched, event.time, 0)
        elif event.transmissions or event.done:
            watched.row = transfer_row(event.file, event, watched.forecast)
            self._print_if_due(watched, event.time, event.phase)

    def _hashing(self, event: Hashing) -> None:
        watched = self._watched.setdefault(_HASHING, _Watched(Thinning(event.time), Row("", 0)))
        done = event.hashed / max(event.size, 1)
        watched.row = Row(event.file, done, ("reading", watched.forecast.left(event.time, done)))
        self._print_if_due(watched, event.time, 0)

    def _print_if_due(self, watched: _Watched, now: float, phase: int) -> None:
        if not self._screen.is_live and watched.thinning.due(now, watched.row.done, phase):
            self._screen.say(watched.row.line())


def _listening(event: Listening) -> str:
    key = ", with a key" if event.sealed else ""
    group = f", group {event.broadcast}" if ip_address(event.broadcast).is_multicast else ""
    return (
        f"{event.role} {event.name} is listening on {event.interface}, "
        f"{event.address}{group}, port {event.port}{key}"
    )


def _started(event: Started) -> str:
    verb = "sending" if event.role == "source" else "receiving"
    resumed = f", {count(event.resumed, 'packet')} kept from before" if event.resumed else ""
    size = f": {format_size(event.size)} in {count(event.packets, 'packet')}" if event.size else ""
    return f"{verb} {event.file}{size}{resumed}"


def _planned(event: Planned) -> str:
    return (
        f"plan: {count(event.batches, 'batch', 'batches')} for {count(event.peers, 'peer')} with "
        f"p0 {event.common_loss:.3g}, p1 {event.source_loss:.3g}, p2 {event.peer_loss:.3g}"
    )


def _peer_changed(event: PeerChanged) -> str:
    peer = event.peer
    if peer.status == "receiving":
        return f"peer {peer.name} is receiving"
    if peer.status == "complete":
        return f"peer {peer.name} has the file"
    return f"peer {peer.name} failed: {peer.reason or 'no reason given'}"


def _delivered(event: Delivered) -> str:
    verb = "already have" if event.already_present else "received and verified"
    kept = f"; the version that it replaced is {event.kept}" if event.kept else ""
    if event.path == STANDARD_STREAM:
        return f"{verb} {event.file}: {format_size(event.size)} on standard output"
    if _is_renamed(event):
        return f"{verb} {event.file}, under another name: {event.path}{kept}"
    return f"{verb} {event.path}{kept}"


def _is_renamed(event: Delivered) -> bool:
    """Compares bytes: `path` is spelt in the locale's encoding, and `file` in UTF-8."""
    return os.fsencode(PurePath(event.path).name) != event.file.encode(errors="surrogateescape")


def _sent(event: Finished) -> str:
    return f"{event.sent.data:,} data and {event.sent.control:,} control frames"


def _source_ended(event: Finished) -> list[str]:
    table = ["", *peers_table(event.peers), ""] if event.peers else []
    took = format_duration(event.seconds)
    verdict = {
        "complete": f"delivered {event.file} to {count(len(event.peers), 'peer')} in {took}",
        "unconfirmed": f"sent {event.file} in {took}; with no uplink, delivery is unconfirmed",
        "failed": f"failed to deliver {event.file}: {event.reason}",
    }
    return [*table, f"the source sent {_sent(event)}", verdict[event.status]]


def _peer_ended(event: Finished) -> list[str]:
    if event.status == "failed":
        return [f"failed to receive {event.file or 'a file'}: {event.reason}"]
    first, second = event.phase1, event.phase2
    several = f": {len(event.paths):,} paths in {event.path}" if len(event.paths) > 1 else ""
    return [
        f"finished {event.file} in {format_duration(event.seconds)}{several}",
        f"  heard {count(first.innovative, 'useful packet')} in phase 1, {second.innovative:,} in "
        f"phase 2, and {first.redundant + second.redundant:,} redundant",
        f"  sent {_sent(event)}",
    ]
