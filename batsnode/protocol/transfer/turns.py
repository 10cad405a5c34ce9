"""Whose turn it is. One node at a time sends data, so the group follows one plan at one rate.

The node that holds the turn makes the plan, since reports are carried to it. When the plan names
another sender, it offers the turn to that node. Every change raises the turn's number, and the
highest number stands, so two nodes that both think they hold it agree once news passes.

    WAITING  --offered the turn, or its holder does not answer or gets nowhere-->  HOLDING
    HOLDING  --the plan names another-->  OFFERING  --it accepts-->  WAITING
    OFFERING --it does not answer-->  HOLDING
    any      --a higher number is heard of-->  WAITING
"""

import math
from collections import Counter
from enum import Enum, auto
from typing import Final

from msgspec.structs import replace

from batsnode.protocol.format.messages import State, pack_message, unpack
from batsnode.protocol.format.rows import MAX_ABSENT, Turn
from batsnode.protocol.group.voice import Voice
from batsnode.protocol.plan.choice import Plan, make_plan
from batsnode.protocol.plan.senders import SLOWER, Choice, Situation
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.transfer import Transfer

_TRIES: Final = 6
"""Unanswered errands after which a node counts as gone."""
_TRIES_BEFORE_HANDING_ON: Final = 3
"""To hear whether a listener has enough. Coming back for a few packets costs more."""
_ASKED_AT_ONCE: Final = 16
_PASSES: Final = 2
"""Two maps may each name the other's node. After so many empty turns the holder sends if it can."""
_BACK_OFF: Final = 1.45
_POLLS_A_TIMEOUT: Final = 40
"""A peer that loses 90 % both ways answers one poll in thirty or so."""
_QUIET_ROW_FRAMES: Final = 150
"""For so long the row of a quiet peer in a crowd counts."""
_POOR_LINK: Final = 0.3
_SURVEYS: Final = 10
_SURVEY_FRAMES: Final = 30
"""For each node. Ten surveys miss a link of 35 % once in seventy times."""
_SILENT_BEATS: Final = 2.0
_FADE_SECONDS: Final = 0.6
"""A sender that was not heard for longer is asked whether it is there."""
_FREE_SECONDS: Final = 0.4
"""How long nodes of release 1 may take to notice that the air is theirs."""


class Role(Enum):
    WAITING = auto()
    HOLDING = auto()
    OFFERING = auto()


class Turns:
    _turn: Turn
    _packed: bytes

    def __init__(self, transfer: Transfer, voice: Voice, now: float) -> None:
        self.role = Role.WAITING
        self._transfer, self._voice = transfer, voice
        self._set(Turn(0, 0, 0, 1))
        self._alive_at = self._planned_at = now
        self._tries, self._try_at = 0, math.inf
        self._sent_before = self._surveys = self._surveyed_at = 0
        self._absent_until: dict[int, float] = {}
        self._refusals: Counter[int] = Counter()
        if transfer.station.is_source:
            self._pass_to(transfer.station.id, now)

    @property
    def holder(self) -> int | None:
        """The node that should hear the news."""
        return self._turn.holder or self._transfer.members.source

    def packed(self) -> bytes:
        """For a report that is being sent now."""
        if self.role is Role.HOLDING:
            self._set(replace(self._turn, beat=min(self._turn.beat + 1, 0xFFFFFFFF)))
        return self._packed

    def on_turn(self, packed: bytes, may_hold: bool, now: float) -> None:
        if packed == self._packed:
            return
        turn, old, transfer = unpack(Turn, packed), self._turn, self._transfer
        if (turn.number, turn.holder, turn.beat) <= (old.number, old.holder, old.beat):
            return
        self._turn, self._packed, self._alive_at = turn, packed, now
        if self.role is not Role.HOLDING or turn.holder != old.holder:
            transfer.control.adopt(turn.rate, turn.is_first_search)
            transfer.air.set_rate(transfer.control.rate)
        if turn.holder == transfer.station.id and may_hold:
            self._become(Role.HOLDING, now)
        else:
            self._refusals.pop(turn.holder, None)
            self._become(Role.WAITING, now)

    def on_data_from(self, sender: int, now: float) -> None:
        """Another node has begun to send."""
        self._refusals.pop(sender, None)
        if self.role is Role.OFFERING and sender == self._turn.holder:
            self._become(Role.WAITING, now)

    def on_news(self, now: float) -> None:
        transfer = self._transfer
        # Planning takes time, more so in a large group.
        pause = max(2 * transfer.air.tick, 0.003, 1e-4 * len(transfer.members.all))
        if self.role is Role.HOLDING or transfer.timers[Timer.TURN] == math.inf or self._is_free:
            transfer.timers.by(Timer.TURN, max(now, self._planned_at + pause))

    def advance(self, now: float) -> Choice | None:
        """Returns what this node is to send, if anything."""
        if now >= self._transfer.give_up_at:
            return None
        if self.role is Role.WAITING:
            self._watch(now)
        elif self.role is Role.OFFERING and self._is_time_to_ask(self._turn.holder, now):
            if self._tries > _TRIES:
                self._note_refusal(self._turn.holder, now)
                self._take(now)
            else:
                self._voice.ask(self._turn.holder, self._tries - 1, now)
        return self._lead(now) if self.role is Role.HOLDING else None

    @property
    def _sent(self) -> int:
        """Data frames in this turn."""
        return self._transfer.tally.data - self._sent_before

    def _set(self, turn: Turn) -> None:
        control = self._transfer.control
        turn.rate, turn.is_first_search = min(round(control.rate), 10**12), control.is_first_search
        self._turn, self._packed = turn, pack_message(turn)

    def _become(self, role: Role, now: float) -> None:
        if role is not self.role:
            self._transfer.control.on_pause()
            self._sent_before = self._transfer.tally.data
        self.role, self._tries, self._try_at = role, 0, math.inf
        self._transfer.timers.set(Timer.TURN, now)

    def _pass_to(self, node: int, now: float) -> None:
        transfer, me, old = self._transfer, self._transfer.station.id, self._turn
        turn = replace(old, number=min(old.number + 1, 0xFFFFFFFF), holder=node, beat=0)
        turn.decoded = self._decoded()
        turn.recodings = min(self._recodings() + (node in transfer.members.in_need), 255)
        turn.passes = 0 if self._sent or node == me else min(old.passes + 1, 255)
        self._set(turn)
        self._alive_at = now
        self._become({me: Role.HOLDING, 0: Role.WAITING}.get(node, Role.OFFERING), now)
        if self.role is Role.OFFERING:
            self._try_at = now

    def _decoded(self) -> int:
        count, members = self._transfer.catalogue.count, self._transfer.members.all.values()
        decoded = sum(min(member.lowest, count) for member in members)
        return min(max(decoded, self._turn.decoded), 0xFFFFFFFF)

    def _recodings(self) -> int:
        return self._turn.recodings if self._decoded() == self._turn.decoded else 0

    def _take(self, now: float) -> None:
        self._pass_to(self._transfer.station.id, now)
        self._voice.tell_all(now)

    def _note_refusal(self, node: int, now: float) -> None:
        self._refusals[node] += 1
        if self._transfer.members.takes_turns(node):
            absent = (node, self._transfer.members.all[node].row.version), *self._turn.absent
            self._turn = replace(self._turn, absent=absent[:MAX_ABSENT])
        self._absent_until[node] = now + self._transfer.heartbeat * 2 ** min(
            self._refusals[node], 9
        )

    def _is_time_to_ask(self, node: int, now: float, answers: int = 1) -> bool:
        """The first time, one round trip from now. Then ever more slowly."""
        transfer, is_time = self._transfer, now >= self._try_at
        self._tries += is_time
        if is_time or self._try_at == math.inf:
            wait = self._voice.round_trip(node) + 2 * min(answers - 1, 100) * transfer.air.tick
            slowest = max(transfer.station.timeout / _POLLS_A_TIMEOUT, wait)
            self._try_at = now + min(wait * _BACK_OFF ** min(self._tries, 30), slowest)
        transfer.timers.by(Timer.TURN, self._try_at)
        return is_time

    @property
    def _is_free(self) -> bool:
        transfer = self._transfer
        is_unborn = not self._turn.number and transfer.source_takes_turns and not transfer.is_closed
        has_left = transfer.is_closed and self._turn.holder == transfer.members.source
        record = transfer.roster.records.get(self._turn.holder)
        has_left |= record is not None and (
            record.is_replaced or record.entry.state == State.FAILED
        )
        return has_left or not (self._turn.holder or is_unborn)

    def _watch(self, now: float) -> None:
        """While somebody is in need, see to it that somebody holds the turn."""
        transfer, air, rng = self._transfer, self._transfer.air, self._transfer.station.rng
        if not self.wanted():
            return
        alive_at = max(self._alive_at, air.heard_at, transfer.liveness.progress_at)
        if not self._is_free:
            patience = _SILENT_BEATS * transfer.heartbeat * (1 + transfer.is_quiet)
            if air.heard_at >= alive_at - JITTER and not transfer.is_quiet:
                patience = min(patience, _FADE_SECONDS)  # Its data has stopped without a word.
        else:
            patience = _FREE_SECONDS if self._turn.holder == 0 < self._turn.number else JITTER
            patience += 4 * air.tick
        patience += 2 * air.queue_seconds
        if self._could_do_better(now):
            self._take(now)
        elif now < alive_at + patience:
            self._tries, self._try_at = 0, math.inf
            spread = rng.random() * (2 * len(transfer.neighbours) * air.tick + patience / 4)
            transfer.timers.set(Timer.TURN, min(alive_at + patience, self._doubt_at) + spread)
        elif self._is_free or self.holder is None:
            self._note_refusal(self._turn.holder, now)
            self._take(now)
        elif self._is_time_to_ask(self.holder, now):
            if self._tries > _TRIES:
                self._note_refusal(self.holder, now)
                self._take(now)
            else:
                self._voice.ask(self.holder, self._tries - 1, now)

    @property
    def _doubt_at(self) -> float:
        """A holder may be alive, and yet too far away to learn who can serve whom."""
        liveness = self._transfer.liveness
        return max(liveness.progress_at, self._planned_at) + liveness.longest_wait

    def _could_do_better(self, now: float) -> bool:
        """Than a holder that gets nowhere, or the nodes of release 1 that use the air meanwhile."""
        transfer = self._transfer
        is_left_to_release_1 = self._is_free and transfer.members.has_release_1
        if now < (self._planned_at + _FREE_SECONDS if is_left_to_release_1 else self._doubt_at):
            return False
        self._planned_at = now
        choice = make_plan(self._situation(now)).choice
        return choice is not None and choice.sender == transfer.station.id

    def _lead(self, now: float) -> Choice | None:
        transfer, me = self._transfer, self._transfer.station.id
        self._planned_at = now
        plan = make_plan(self._situation(now))
        choice = plan.choice
        awaited = self._awaited(plan)
        if choice and choice.sender == me:
            self._ask_those_left_behind(plan, choice, now)
            self._look_for_better_links(choice, now)
            return choice
        transfer.control.on_pause()
        if choice and self._turn.passes > 2 * _PASSES and now < self._alive_at + transfer.heartbeat:
            pass  # Nobody can send what the others expect of it. Wait for fresher rows.
        elif choice and (not awaited or self._tries >= _TRIES_BEFORE_HANDING_ON):
            self._hand_to(choice.sender, now)
        elif not self.wanted() and self._may_return_to_source(now):
            self._hand_to(transfer.members.source or 0, now)
        elif awaited and self._is_time_to_ask(awaited[0], now, len(awaited)):
            for node in transfer.station.rng.sample(awaited, min(len(awaited), _ASKED_AT_ONCE)):
                self._voice.ask(node, self._tries - 1, now)
        if transfer.roster.unfinished:
            # An absent node may be tried again by then, or a busy one asked.
            transfer.timers.by(Timer.TURN, now + transfer.heartbeat)
        return None

    def _ask_those_left_behind(self, plan: Plan, choice: Choice, now: float) -> None:
        """The plan has moved on from their segment, but they may be a packet short."""
        me = self._transfer.station.id
        nodes = [s.node for s in plan.awaited if me in s.hears and s.part.segment != choice.segment]
        if not nodes:
            self._tries, self._try_at = 0, math.inf
        elif self._tries < _TRIES_BEFORE_HANDING_ON and self._is_time_to_ask(nodes[0], now):
            for node in nodes[:_ASKED_AT_ONCE]:
                self._voice.ask(node, 0, now)

    def _look_for_better_links(self, choice: Choice, now: float) -> None:
        """Over a poor link, a frame from every node costs little, and may reveal a better one."""
        transfer, me = self._transfer, self._transfer.station.id
        listeners = [peer for peer in choice.peers if me in peer.hears]
        best = max(listeners, key=lambda peer: peer.hears[me], default=None)
        if best is None or best.hears[me] > _POOR_LINK or transfer.panel:
            return
        interval = _SURVEY_FRAMES * transfer.speakers
        choice.frames = min(choice.frames, interval)
        if self._surveys < _SURVEYS and transfer.tally.data >= self._surveyed_at + interval:
            self._surveys, self._surveyed_at = self._surveys + 1, transfer.tally.data
            self._voice.ask(best.node, 2, now)

    def _awaited(self, plan: Plan) -> list[int]:
        transfer, me = self._transfer, self._transfer.station.id
        nearly_done = [s.node for s in plan.awaited if me in s.hears and not s.need]
        if overdue := [s.node for s in plan.awaited if me in s.overdue]:
            # Word from one of them lets this node go on.
            overdue = transfer.station.rng.sample(overdue, min(len(overdue), 1 + self._tries))
        if plan.choice or (overdue and self._tries < _TRIES_BEFORE_HANDING_ON):
            return nearly_done + overdue
        if not transfer.terms.informed and transfer.air.heard_at > self._planned_at - _FREE_SECONDS:
            return []  # The paper's phase 2 is under way.
        catalogue = transfer.catalogue
        return [
            node
            for node, record in transfer.roster.unfinished.items()
            if catalogue.is_complete or catalogue.unwrap(record.entry.segment) < catalogue.count
            if not record.entry.busy or record.updated_at < self._planned_at - transfer.heartbeat
        ]

    def _may_return_to_source(self, now: float) -> bool:
        transfer, source = self._transfer, self._transfer.members.source
        is_listening = transfer.source_takes_turns and not transfer.is_closed
        return is_listening and source not in (None, transfer.station.id, *self._absent(now))

    def _hand_to(self, node: int, now: float) -> None:
        transfer = self._transfer
        if transfer.members.takes_turns(node):
            theirs = 1000 * transfer.members.all[node].row.carried
            if 0 < SLOWER * transfer.control.carried(False, now) < theirs:
                transfer.control.adopt(theirs, False)  # This node was slow, not the air.
            self._pass_to(node, now)
        else:
            # It bids for the air by itself. If it leaves the air unused, another node gets it.
            self._note_refusal(node, now + _FREE_SECONDS)
            self._pass_to(0, now)
            self._voice.speak(now)

    def wanted(self) -> set[int]:
        """The segments that somebody needs and that can be had."""
        members, catalogue = self._transfer.members, self._transfer.catalogue
        parts = (part for node in members.in_need for part in members.all[node].parts if part.need)
        return {
            p.segment for p in parts if p.segment in catalogue.available and p.segment in catalogue
        }

    def _absent(self, now: float) -> set[int]:
        """A node that was given up on stays so for a while here, and everywhere until it speaks."""
        transfer, members = self._transfer, self._transfer.members
        absent = {node for node in self._refusals if now < self._absent_until[node]}
        absent.update(
            node for node, version in self._turn.absent if self._version_of(node) == version
        )
        if transfer.is_closed and members.source is not None:
            absent.add(members.source)
        return absent - {transfer.station.id}

    def _version_of(self, node: int) -> int | None:
        member = self._transfer.members.all.get(node)
        return member.row.version if member else None

    def _situation(self, now: float) -> Situation:
        transfer, members = self._transfer, self._transfer.members
        recently = now - _QUIET_ROW_FRAMES * transfer.air.tick
        quiet = members.in_need - transfer.panel if transfer.panel else set()
        return Situation(
            members=members.all,
            planner=transfer.station.id,
            sent=self._sent,
            must_send=self._turn.passes >= _PASSES,
            recodings=self._recodings(),
            answer_frames=transfer.control.answer_frames,
            absent=self._absent(now),
            packets={segment: transfer.catalogue.packets_in(segment) for segment in self.wanted()},
            batch_size=transfer.manifest.batch_size,
            spare_source=transfer.terms.spare_source,
            alive_since=now - _SILENT_BEATS * transfer.heartbeat
            if transfer.terms.informed
            else math.inf,
            ignored={node for node in quiet if members.all[node].heard_at < recently},
            idle_frames=self._voice.idle_frames,
        )
