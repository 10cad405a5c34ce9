"""Drives the product's own nodes on a virtual clock, over one shared medium.

The world stands where the daemon stands: it hands the nodes datagrams and the time, broadcasts
what they return and runs their jobs. The medium decides when a frame is on the air, and the channel
who hears it. The defaults are those of the namespace lab. One seed gives one history.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import count
from math import inf
from random import Random
from typing import Any, Literal, TypeVar, cast

from batsnode.experiment.simulator.channels import LossModel, SizedLossModel
from batsnode.experiment.simulator.media import Medium, Radios, SharedQueue
from batsnode.protocol.events import Event, Finished
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.node import Node
from batsnode.protocol.options import IP_UDP_BYTES, PeerOptions, SourceOptions
from batsnode.protocol.peer import Peer
from batsnode.protocol.ports import Content, Inbox, Job
from batsnode.protocol.source import Source
from batsnode.storage.memory import MemoryInbox

E = TypeVar("E", bound=Event)
Ending = Literal["finished", "idle", "stopped", "time"]

HEADROOM = 1.06
"""The medium's capacity over the rate that the nodes are told to keep."""
QUEUE_BYTES = 256 << 10
LATENCY = 0.001

_BLOCKED_SECONDS = 0.025
"""How often the daemon runs a node's timers while its frames wait for room."""
_STEPS_PER_INSTANT = 2_000
"""A node that is due this often at one instant will never let the clock advance."""


class SpinError(RuntimeError):
    """A node stays due without end: under the daemon it would burn a core."""


class Host:
    """A node's place in the world, and the record of what it did there."""

    def __init__(self, name: str, is_source: bool, inbox: Any = None) -> None:
        self.name = name
        self.is_source = is_source
        self.inbox = inbox
        self.events: list[Event] = []
        self.frames_sent = 0
        self.bytes_sent = 0
        """From the IP header on."""
        self.frames_dropped = 0
        """Sent, and counted as such, but lost to a full queue."""
        self.last_sent = -inf
        """When it last handed a frame to the medium."""
        self.running = False
        self.node: Node
        """Set once the host has started."""
        self._wake = self._due = inf
        self._worker_free = 0.0
        self._instant = -inf
        self._steps = 0

    def __repr__(self) -> str:
        return f"<Host {self.name}>"

    @property
    def data_frames_sent(self) -> int:
        return self.node.status(self._instant).sent.data if self.frames_sent else 0

    @property
    def result(self) -> Finished | None:
        """The node's last word on its latest transfer."""
        return next(reversed(self.events_of(Finished)), None)

    def events_of(self, kind: type[E]) -> list[E]:
        """By the name in the log, so that it finds those of another release too."""
        return [cast(E, event) for event in self.events if event.kind == kind.kind]


class World:
    """`channel`, `capacity`, the delays and the hooks may be replaced at any time.

    By default all frames pass one queue, which drops them when it is full and tells nobody. With
    `back_pressure` or `hidden_terminals` each host has a radio and a queue of its own.
    """

    def __init__(
        self,
        channel: LossModel,
        rate: float = 5e6,
        seed: int = 0,
        *,
        capacity: float | None = None,
        back_pressure: bool = False,
        hidden_terminals: bool = False,
    ) -> None:
        self.channel = channel
        self.capacity = rate * HEADROOM if capacity is None else capacity
        """Bit/s of the medium. The nodes are not told."""
        self.queue_bytes: float = QUEUE_BYTES
        self.latency = LATENCY
        """From the end of a frame until its hearers act on it."""
        self.lateness = 0.001
        """The mean time by which a node wakes after its deadline. Each delay is drawn anew."""
        self.job_seconds = 0.005
        self.on_send: Callable[[Host, bytes], Iterable[bytes] | None] | None = None
        """Sees each frame as it is sent. Returns what goes on the air instead, or None."""
        self.on_receive: Callable[[Host, Host, bytes], Iterable[bytes] | None] | None = None
        """The same for (sender, receiver, frame), after the channel has let the frame pass."""
        self.now = 0.0
        self.hosts: list[Host] = []
        self._running: list[Host] = []
        self._node_seeds = Random(f"nodes {seed}")
        self._air = Random(f"air {seed}")
        self._timers = Random(f"timers {seed}")
        self._medium: Medium[Host] = SharedQueue(self, self._schedule, self._carried)
        if back_pressure or hidden_terminals:
            self._medium = Radios(
                self,
                self._schedule,
                self._carried,
                Random(f"turns {seed}"),
                on_room=self._on_room if back_pressure else None,
                senses=self._senses if hidden_terminals else None,
            )
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._scripted = 0

    @property
    def frames_sent(self) -> int:
        return sum(host.frames_sent for host in self.hosts)

    @property
    def frames_dropped(self) -> int:
        return sum(host.frames_dropped for host in self.hosts)

    @property
    def data_frames_sent(self) -> int:
        return sum(host.data_frames_sent for host in self.hosts)

    def add_source(
        self,
        content: Content,
        options: SourceOptions,
        at: float = 0.0,
        sealer: Sealer | None = None,
    ) -> Host:
        host = Host(options.name, is_source=True)
        return self.add(host, lambda rng, now: Source(content, options, rng, now, sealer), at)

    def add_peer(
        self,
        options: PeerOptions,
        inbox: Inbox | None = None,
        at: float = 0.0,
        sealer: Sealer | None = None,
    ) -> Host:
        host = Host(options.name, is_source=False, inbox=MemoryInbox() if inbox is None else inbox)
        return self.add(host, lambda rng, now: Peer(host.inbox, options, rng, now, sealer), at)

    def add(self, host: Host, make_node: Callable[[Random, float], Node], at: float = 0.0) -> Host:
        """Run any object with a node's methods. It is made at its start, from (generator, time)."""
        rng = Random(self._node_seeds.getrandbits(64))

        def start() -> None:
            host.node = make_node(rng, self.now)
            host.running = True
            self._running = [*self._running, host]
            self._attend(host)

        self.hosts.append(host)
        self._now_or_at(at, start)
        return host

    def remove(self, host: Host, at: float = 0.0) -> None:
        """Kill a host: it says no goodbye, and its unfinished jobs never run."""
        self._now_or_at(at, partial(self._retire, host))

    def stop(self, host: Host, at: float = 0.0, reason: str = "stopped") -> None:
        """End a host as a signal does."""
        self.at(at, lambda: host.node.stop(self.now, reason) if host.running else None)

    def inject(self, host: Host, datagram: bytes, at: float = 0.0) -> None:
        """Hand a host a datagram, past the medium and the channel."""
        self._now_or_at(at, partial(self._hand_over, host, datagram))

    def at(self, time: float, action: Callable[[], object]) -> None:
        """Call `action` at that time. It may change the world and call the nodes."""

        def act() -> None:
            self._scripted -= 1
            action()
            self._attend_all()

        self._scripted += 1
        self._schedule(time, act)

    def run(self, until: float = 600.0, stop_when: Callable[[], object] | None = None) -> Ending:
        """Advance the clock, at most to `until`, and say why it stopped. May be called again.

        `finished`: no node is left. `idle`: nodes are left, but nothing will ever happen.
        """
        agenda = self._agenda
        self._attend_all()
        while self._running or self._scripted:
            if stop_when is not None and stop_when():
                return "stopped"
            if not agenda:
                return "idle"
            if agenda[0][0] > until:
                self.now = max(self.now, until)
                return "time"
            self.now, _, step = heapq.heappop(agenda)
            step()
        return "finished"

    def _schedule(self, time: float, step: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (max(time, self.now), next(self._order), step))

    def _now_or_at(self, time: float, action: Callable[[], None]) -> None:
        if time <= self.now:
            action()
        else:
            self.at(time, action)

    def _retire(self, host: Host) -> None:
        host.running = False
        self._running = [other for other in self._running if other is not host]

    def _attend_all(self) -> None:
        for host in self._running:
            self._attend(host)

    def _attend(self, host: Host) -> None:
        """Collect what a node has for its driver, after any call into it."""
        node = host.node
        host.events += node.take_events()
        for job in node.take_jobs():
            host._worker_free = max(host._worker_free, self.now) + self.job_seconds
            self._schedule(host._worker_free, partial(self._run_job, host, job))
        if node.finished:
            self._retire(host)
        elif (deadline := node.deadline()) < host._due and host._wake > self.now:
            # A deadline that moved later keeps its early entry, which is cheaper than a new one.
            late = 2 * self.lateness * self._timers.random() if deadline > self.now else 0.0
            self._wake_at(host, max(deadline, self.now), late)

    def _wake_at(self, host: Host, due: float, late: float = 0.0) -> None:
        host._due = due
        if due + late < host._wake:
            host._wake = due + late
            self._schedule(host._wake, partial(self._wake, host, host._wake))

    def _wake(self, host: Host, planned: float) -> None:
        if not host.running or planned != host._wake:
            return
        host._wake = host._due = inf
        if host.node.deadline() <= self.now:
            host._steps = host._steps + 1 if host._instant == self.now else 0
            host._instant = self.now
            if host._steps > _STEPS_PER_INSTANT:
                raise SpinError(
                    f"{host.name} stays due at {self.now!r} s (deadline {host.node.deadline()!r})"
                )
            for frame in host.node.poll(self.now, self._medium.room(host)):
                self._send(host, frame)
        self._attend(host)
        if host._wake <= self.now and not self._medium.room(host):
            host._wake = inf
            self._wake_at(host, self.now + _BLOCKED_SECONDS)

    def _on_room(self, host: Host) -> None:
        if host.running:
            self._attend(host)

    def _senses(self, one: Host, other: Host) -> bool:
        """On a channel that does not say, everybody senses everybody."""
        senses = getattr(self.channel, "senses", None)
        return senses is None or bool(senses(one.name, other.name))

    def _run_job(self, host: Host, job: Job) -> None:
        if host.running:
            job.run()
            host.node.finish_job(job, self.now)
            self._attend(host)

    def _send(self, sender: Host, frame: bytes) -> None:
        sender.frames_sent += 1
        sender.bytes_sent += len(frame) + IP_UDP_BYTES
        sender.last_sent = self.now
        instead = self.on_send(sender, frame) if self.on_send else None
        for datagram in (frame,) if instead is None else instead:
            sender.frames_dropped += not self._medium.offer(sender, datagram)

    def _carried(self, sender: Host, frame: bytes, overlaps: Sequence[Host]) -> None:
        self._schedule(self.now + self.latency, partial(self._arrive, sender, frame, overlaps))

    def _arrive(self, sender: Host, frame: bytes, overlaps: Sequence[Host]) -> None:
        channel, listeners = self.channel, self._running
        for other in overlaps:
            listeners = [h for h in listeners if h is not other and not self._senses(other, h)]
        if isinstance(channel, SizedLossModel):
            octets = len(frame) + IP_UDP_BYTES
            hearers = channel.hearers_of(octets, sender, listeners, self.now, self._air)
        else:
            hearers = channel.hearers(sender, listeners, self.now, self._air)
        for host in hearers:
            instead = self.on_receive(sender, host, frame) if self.on_receive else None
            for datagram in (frame,) if instead is None else instead:
                self._hand_over(host, datagram)

    def _hand_over(self, host: Host, datagram: bytes) -> None:
        if host.running:
            host.node.receive(datagram, self.now)
            self._attend(host)
