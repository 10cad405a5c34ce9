"""The one place that decides how a transfer has ended at the source, and says why."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Final

from batsnode.protocol.events import PeerResult
from batsnode.protocol.format.messages import WHOLE, State
from batsnode.protocol.group.roster import Record, Roster
from batsnode.protocol.limits import KNOWN_PEERS

_NAMED: Final = 5


@dataclass(frozen=True)
class Expectation:
    peers: int | None
    names: tuple[str, ...]

    def missing(self, roster: Roster) -> list[str]:
        present = Counter(record.entry.name for record in roster.peers())
        return list((Counter(self.names) - present).elements())

    def is_met(self, roster: Roster) -> bool:
        """Whether everybody is there. They may not have ended yet."""
        return len(roster.peers()) >= (self.peers or 1) and not self.missing(roster)


def firewall_cure(port: int | None) -> str:
    return f"sudo ufw allow {port or 'PORT'}/udp"


def result_of(record: Record, started_at: float) -> PeerResult:
    entry = record.entry
    loss = None if entry.loss is None else entry.loss / WHOLE
    if entry.state == State.COMPLETE:
        return PeerResult(entry.name, "complete", record.updated_at - started_at, loss, 1.0)
    if entry.state == State.FAILED:
        return PeerResult(entry.name, "failed", None, loss, entry.held / WHOLE, entry.reason)
    return PeerResult(entry.name, "receiving", None, loss, entry.held / WHOLE)


def table(roster: Roster, started_at: float) -> list[tuple[Record, PeerResult]]:
    """In the order of their names, p2 before p10. Peers of one name get their place added."""
    records = sorted(roster.peers(), key=lambda r: (_natural(r.entry.name), r.entry.place))
    names, rows = Counter(record.entry.name for record in records), []
    places = Counter((record.entry.name, record.entry.place) for record in records)
    for record in records:
        entry, result = record.entry, result_of(record, started_at)
        if names[entry.name] > 1:
            mark = entry.place if places[entry.name, entry.place] == 1 else entry.node
            result = replace(result, name=f"{entry.name} ({mark:08x})")
        rows.append((record, result))
    return rows


def _natural(name: str) -> list[tuple[str, int]]:
    return [(text, int(number or -1)) for text, number in re.findall(r"([^0-9]*)([0-9]*)", name)]


def final_results(
    roster: Roster, started_at: float, silent_since: float, port: int | None, now: float
) -> list[PeerResult]:
    """A peer that has not confirmed by now has failed."""

    def reason(record: Record) -> str:
        if record.entry.state == State.ASKING:
            return (
                "it asks but never hears the answer; "
                f"if it has a firewall, run there: {firewall_cure(port)}"
            )
        if record.updated_at < silent_since:
            return f"not heard for {now - record.updated_at:.0f} s"
        return record.entry.reason or "it had not finished"

    return [
        replace(row, status="failed", reason=reason(record)) if row.status == "receiving" else row
        for record, row in table(roster, started_at)
    ]


def shortfall(
    roster: Roster, peers: Sequence[PeerResult], expected: Expectation, clue: str | None
) -> str | None:
    """Why the transfer is no success, if it is none. `clue` is from unreadable frames."""
    missing = expected.missing(roster)
    if not peers and not missing:
        return f"no peer answered: {why_nobody(roster, clue)}"
    failed = [peer for peer in peers if peer.status != "complete"]
    faults = [f"{peer.name} did not get it ({peer.reason})" for peer in failed[:_NAMED]]
    if len(failed) > _NAMED:
        faults.append(f"nor did {len(failed) - _NAMED} more")
    if roster.is_full:
        faults.append(f"the limit of {KNOWN_PEERS} peers was reached; split the group by --port")
    absent = [f"{', '.join(missing)} never answered"] if missing else []
    if expected.peers and len(peers) < expected.peers:
        absent.append(f"only {len(peers)} of the {expected.peers} expected peers answered")
    if absent:
        faults.append(f"{'; '.join(absent)}: {why_nobody(roster, clue, bool(peers))}")
    return "; ".join(faults) or None


def why_nobody(roster: Roster, clue: str | None, hears_some: bool = False) -> str:
    declined = [record.entry for record in roster.records.values() if record.entry.declined]
    causes = [f"{entry.name} {entry.reason}" for entry in declined[:_NAMED]] + [clue] * bool(clue)
    return "; ".join(map(str, causes)) or (
        "check that `batsnode peer` runs on the same network, port and key, and that no firewall "
        "drops its frames"
        + "; if the source cannot hear the peers, use --no-uplink"
        * (not hears_some)
    )
