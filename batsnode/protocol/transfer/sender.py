"""Data frames: fresh ones from a node that holds the segment, and otherwise recoded ones."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.rows import Burst
from batsnode.protocol.group.voice import Voice
from batsnode.protocol.plan.informed import InformedQueue
from batsnode.protocol.plan.standings import LEAST_CHANCE, Standing, credit, unreported
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer.fountain import Fountain, Recipe
from batsnode.protocol.transfer.recipes import Recipes
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer

_BURSTS: Final = 3
_LONGEST_BURST: Final = 0x4000
_WORTH_TELLING: Final = 0.85
"""A recoder has the plan made anew when its packets have fallen to this share of their worth."""
_FAINT: Final = 0.1
"""A link that is worse, or leads through others, counts as this when a question is timed."""
_NEARLY_DONE: Final = 0.12
"""A listener is asked for its need when this share of the frames since its last report is left."""


@dataclass
class Stint:
    """Frames that this node is to send, unless the plan changes."""

    segment: int
    frames: int
    peers: Sequence[Standing] = ()
    recipe: Recipe | None = None
    """Set if the paper prescribes these frames. No plan changes them then."""
    queue: InformedQueue | None = field(default=None, init=False)


class Sender:
    def __init__(self, transfer: Transfer, voice: Voice) -> None:
        self.stint: Stint | None = None
        self.bursts: deque[Burst] = deque(maxlen=_BURSTS)
        self._transfer, self._voice = transfer, voice
        self._recipes, self._recipe = Recipes(transfer), Recipe()
        self._first: int | None = None
        """The listener that should be the first to have enough."""
        self._question: tuple[int | None, int] = None, 0
        """Whom to ask for a report, and at how many frames left."""
        self._asking: tuple[int, int] = 0, 0
        """A tag, and in how many more frames to name it."""

    def begin(self, stint: Stint, now: float) -> None:
        transfer, me = self._transfer, self._transfer.station.id
        self.stint = stint
        listeners = [peer for peer in stint.peers if me in peer.hears]
        first = min(listeners, key=lambda peer: peer.need / peer.hears[me], default=None)
        self._first = first.node if first else None
        self._recipe = stint.recipe or self._recipes.choose(stint.segment, listeners)
        if self._recipe.is_plain:
            stint.frames = min(stint.frames, self._recipes.uncoded_left)
        self._question = None, 0
        if listeners:
            self._plan_question(stint, listeners)
        transfer.timers.set(Timer.SEND, max(now, transfer.air.free_at))

    def _plan_question(self, stint: Stint, listeners: Sequence[Standing]) -> None:
        """Have a report come before the last one runs out, and one shortly before the end."""
        station, links = self._transfer.station, self._transfer.members.links
        inbound = [links[peer.node][station.id] for peer in listeners]
        ages = [unreported(link, station.sequence) for link in inbound]
        left = max(credit(link) - age for link, age in zip(inbound, ages, strict=True))
        if left < stint.frames:
            stint.frames = max(left + 1, 1)
            self._question = self._best_listener(listeners), stint.frames // 2
        elif (
            self._first
            and not self._recipe.is_plain
            and all(p.node != station.id for p in stint.peers)
        ):
            frames = stint.frames + unreported(links[self._first][station.id], station.sequence)
            if 2 / _NEARLY_DONE < _NEARLY_DONE * frames < stint.frames:
                self._question = self._first, math.ceil(_NEARLY_DONE * frames)

    def stop(self) -> None:
        self.stint = None
        self._transfer.air.rest()
        self._transfer.timers.clear(Timer.SEND)

    def set_pace(self, now: float) -> None:
        """Transfers that are on the air at once share a ceiling equally."""
        transfer, control = self._transfer, self._transfer.control
        sharers = transfer.station.sharers(transfer.id, now)
        transfer.air.set_rate(min(control.pace(now), control.ceiling / sharers))

    def allowance(self, now: float, room: int) -> int:
        """The frames to send now. If there are none, the timer is set for later."""
        assert self.stint
        transfer, air = self._transfer, self._transfer.air
        self.set_pace(now)
        count = max(min(air.allowance(now), room, self.stint.frames), 0)
        if room <= 0:
            air.rest()
        if not count:
            transfer.timers.set(Timer.SEND, max(now, air.free_at))
        return count

    def send_fresh(self, fountain: Fountain, count: int, now: float) -> None:
        assert self.stint
        transfer, station, stint = self._transfer, self._transfer.station, self.stint
        if not fountain.prepare(stint.segment, self._recipe):
            transfer.air.rest()
            return  # The end of its job wakes this node.
        frame = self._blank(wire.FRESH, stint.segment)
        counts_down = station.is_source and (stint.recipe is not None or transfer.terms.informed)
        frame.worth = wire.PHASE_ONE_WORTH if counts_down else wire.MOST_WORTH
        named = wire.tag_of(self._first) if self._first else 0
        if (node := self._whom_to_ask(count, now)) is not None:
            loss = 1 - max(transfer.members.links[node][station.id].quality, _FAINT)
            self._asking = wire.tag_of(node), math.ceil(math.log(0.1, loss + 0.001))
        tag, times = self._asking
        unasking = max(count - times, 0)
        frame.left, frame.asked = stint.frames * counts_down, named
        self._send_drawn(fountain, frame, unasking)
        frame.asked, frame.report_now = tag, True
        self._send_drawn(fountain, frame, count - unasking)
        self._asking = tag, max(times - count, 0)
        if self._recipe.is_plain:
            self._recipes.on_uncoded(count)
        self._sent(count, count * transfer.air.frame_bytes, True, now)
        following = stint.segment + 1
        if station.is_source and following in transfer.catalogue:
            is_near_the_end = stint.frames * transfer.air.tick < 1.0
            if is_near_the_end and not self._recipe.known_share:
                fountain.prepare(following, self._recipe)

    def _send_drawn(self, fountain: Fountain, frame: wire.Data, count: int) -> None:
        transfer, size = self._transfer, self._transfer.manifest.packet_size
        for packets in fountain.draw(frame.segment, count):
            frame.batch, frame.degree, frame.index, payloads = packets
            transfer.station.send_fresh(transfer.id, frame, payloads, size, transfer.tally)
            frame.left = max(frame.left - len(payloads) // size, 0)

    def _whom_to_ask(self, count: int, now: float) -> int | None:
        assert self.stint
        transfer, (node, at) = self._transfer, self._question
        if node is not None and self.stint.frames - count < at:
            self._question = (node, at // 3) if at > 3 / _NEARLY_DONE else (None, 0)
        elif transfer.terms.uplink and transfer.control.wants_echo(now):
            if (node := self._best_listener(self.stint.peers)) is not None:
                tries = self._voice.round_trip_frames(node) / max(self._way_back(node), _FAINT)
                transfer.control.on_question(tries, now)
        else:
            return None
        return node if transfer.station.id in transfer.members.links.get(node or 0, ()) else None

    def _best_listener(self, peers: Sequence[Standing]) -> int | None:
        """One that hears this node and is heard by it, if possible."""
        transfer, me = self._transfer, self._transfer.station.id
        links = transfer.members.links

        def both_ways(node: int) -> float:
            back = self._way_back(node) + _FAINT
            back *= 1 + (node == transfer.control.listener)
            return links[node][me].quality * back * transfer.station.rng.uniform(0.7, 1)

        nodes = [peer.node for peer in peers] or transfer.roster.unfinished
        return max((n for n in nodes if me in links.get(n, ())), key=both_ways, default=None)

    def _way_back(self, node: int) -> float:
        link = self._transfer.station.links.get(node)
        return link.quality if link and node in self._transfer.neighbours else 0.0

    def send_recoded(self, segment: OpenSegment, count: int, now: float) -> None:
        assert self.stint
        stint, me = self.stint, self._transfer.station.id
        if all(peer.node != me for peer in stint.peers):
            self._end(now)  # The plan took it for a holder, but the segment has failed its hash.
            return
        if stint.queue is None or stint.queue.reports != segment.neighbours.reports:
            stint.queue = InformedQueue(
                segment.neighbours, segment.decoder.ranks(), me, stint.peers
            )
        assumed = next((peer.useful for peer in stint.peers if peer.node == me), 1.0)
        frame, sent = self._blank(wire.RECODED, segment.index), 0
        frame.worth, frame.need = wire.MOST_WORTH, segment.need
        while sent < count and stint.queue.chance >= max(_WORTH_TELLING * assumed, LEAST_CHANCE):
            self.recode(segment, stint.queue.take(), frame)
            sent += 1
        if sent:
            # A recoded frame has no room for a name.
            if (node := self._whom_to_ask(sent, now)) is not None:
                self._voice.ask(node, 0, now)
            self._sent(sent, sent * self.recoded_bytes, False, now)
        if sent < count:
            segment.note_useful(stint.queue.chance * (stint.queue.chance >= LEAST_CHANCE))
            self._end(now)

    def _blank(self, kind: int, segment: int) -> wire.Data:
        station = self._transfer.station
        return wire.Data(kind, station.is_source, station.id, segment, 0, 0, b"")

    @property
    def recoded_bytes(self) -> int:
        longer = wire.RECODED_HEADER.size + self._transfer.manifest.batch_size
        return self._transfer.air.frame_bytes - wire.FRESH_HEADER.size + longer

    def recode(self, segment: OpenSegment, batch: int, frame: wire.Data) -> None:
        transfer = self._transfer
        mix = transfer.station.rng.randbytes(transfer.manifest.batch_size)
        frame.batch, frame.rank = batch, segment.decoder.rank(batch)
        frame.degree, frame.body = segment.decoder.recode(batch, mix)
        transfer.station.send_data(transfer.id, frame, transfer.tally)

    def _sent(self, frames: int, octets: int, is_fresh: bool, now: float) -> None:
        assert self.stint
        transfer, stint = self._transfer, self.stint
        last, burst = (transfer.station.sequence - 1) & 0xFFFF, frames
        if self.bursts and (self.bursts[-1].segment, self.bursts[-1].is_fresh) == (
            stint.segment,
            is_fresh,
        ):
            burst += self.bursts.pop().frames
        self.bursts.append(Burst(stint.segment, last, min(burst, _LONGEST_BURST), is_fresh))
        while (last - self.bursts[0].last) & 0xFFFF > _LONGEST_BURST:
            self.bursts.popleft()  # Its sequence numbers would soon seem new again.
        transfer.air.sent(frames, octets, now)
        transfer.control.on_sent(last, frames, now)
        stint.frames -= frames
        if stint.frames:
            transfer.timers.set(Timer.SEND, transfer.air.free_at)
        else:
            self._end(now)

    def _end(self, now: float) -> None:
        self.stop()
        self._transfer.timers.set(Timer.TURN, now)
