"""What the source makes of its roster: beacons for the peers, and the last word for the user."""

from dataclasses import replace
from typing import Final

from batsnode.protocol.events import PeerResult
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format.messages import (
    MAX_BODY,
    MAX_LISTED,
    Beacon,
    State,
    clip_text,
    pack_message,
)
from batsnode.protocol.limits import KNOWN_PEERS, MAX_REASON_BYTES
from batsnode.protocol.roster import Record, result_of

NOBODY_CURE: Final = (
    "check that `batsnode peer` runs on the same network, port and key, and that no firewall "
    "drops its frames; if the source cannot hear the peers, use --no-uplink"
)
_NAMED_FAULTS: Final = 5
_SLACK_BYTES: Final = 4


def write_beacon(exchange: Exchange, reason: str) -> Beacon:
    roster, rng = exchange.roster, exchange.station.rng
    ended = [record for record in roster.records.values() if record.entry.is_final]
    ended.sort(key=lambda record: -record.updated_at)
    beacon = Beacon(
        exchange.terms.run,
        exchange.is_closed,
        [record.entry.node for record in ended[:MAX_LISTED]],
        rng.sample(list(roster.unfinished), min(len(roster.unfinished), MAX_LISTED)),
        clip_text(reason, MAX_REASON_BYTES),
    )
    room, stalled = MAX_BODY - len(pack_message(beacon)) - _SLACK_BYTES, roster.stalled()
    for entry in rng.sample(stalled, len(stalled)):
        room -= len(pack_message(entry))
        if room >= 0:
            beacon.stalled.append(entry)
    return beacon


def final_results(exchange: Exchange, now: float) -> list[PeerResult]:
    """A peer that has not confirmed by now has failed."""

    def final(record: Record) -> PeerResult:
        result = result_of(record, exchange.started_at)
        if result.status != "receiving":
            return result
        silent = now - record.updated_at
        if record.entry.state == State.ASKING:
            reason = "it never got the announcement"
        elif silent > min(3 * exchange.heartbeat, exchange.station.timeout / 2):
            reason = f"not heard for {silent:.0f} s"
        else:
            reason = "it had not finished"
        return replace(result, status="failed", reason=reason)

    return [final(record) for record in exchange.roster.peers()]


def shortfall(
    exchange: Exchange, peers: list[PeerResult], expected: int | None, mismatch: str | None
) -> str | None:
    """Why the transfer is no success, if it is none."""
    if not exchange.terms.uplink:
        return None
    if not peers:
        return f"no peer answered: {mismatch or NOBODY_CURE}"
    failed = [peer for peer in peers if peer.status != "complete"]
    faults = [f"{peer.name} did not get it ({peer.reason})" for peer in failed[:_NAMED_FAULTS]]
    if len(failed) > _NAMED_FAULTS:
        faults.append(f"nor did {len(failed) - _NAMED_FAULTS} more")
    if exchange.roster.is_full:
        faults.append(f"the limit of {KNOWN_PEERS} peers was reached; split the group by --port")
    if expected and len(peers) < expected:
        faults.append(f"only {len(peers)} of the {expected} expected peers answered")
    return "; ".join(faults) or None
