"""One run of a scenario, from a seed to its counts and logs."""

import json
from pathlib import Path
from random import Random
from statistics import fmean

from batsnode.daemon.logfile import LOG_VERSION, level_of
from batsnode.errors import StorageError
from batsnode.experiment.simulator import baselines
from batsnode.experiment.simulator.results import Outcome
from batsnode.experiment.simulator.scenario import Scenario
from batsnode.experiment.simulator.world import Host, World
from batsnode.protocol.events import Decodable, Delivered
from batsnode.protocol.options import PeerOptions
from batsnode.storage.memory import MemoryContent

_FILE_NAME = b"simulated.bin"


def run_once(scenario: Scenario, seed: int, log_dir: Path | None = None) -> Outcome:
    """Only the two-phase scheme has nodes, and so logs."""
    if scenario.scheme == "single-phase":
        return baselines.single_phase(scenario, seed)
    if scenario.scheme == "pie":
        return baselines.pie(scenario, seed)
    data = Random(seed).randbytes(scenario.packets * scenario.packet_size)
    content = MemoryContent(_FILE_NAME, data, scenario.packet_size, scenario.packets_in_batch)
    world = scenario.world(seed)
    peers = [world.add_peer(PeerOptions(name=name, once=True)) for name in scenario.peer_names]
    source = world.add_source(content, scenario.source_options())
    if scenario.no_uplink:
        world.on_receive = lambda sender, receiver, frame: () if receiver is source else None
    ending = world.run(until=_time_limit(scenario))
    if log_dir is not None:
        _write_logs(world, log_dir)

    failure = _failure(source, peers, data)
    if failure is None and ending != "finished":
        failure = "every peer has the file, but a node never ended"
    repair = sum(peer.data_frames_sent for peer in peers)
    decoded = [event for peer in peers for event in peer.events_of(Decodable)]
    results = [peer.result for peer in peers if peer.result]
    rank_counts = [sum(column) for column in zip(*(e.rank_counts for e in decoded), strict=True)]
    return Outcome(
        failure=failure,
        source=source.data_frames_sent,
        repair=repair,
        control=world.frames_sent - source.data_frames_sent - repair,
        redundant=sum(r.phase1.redundant + r.phase2.redundant for r in results) / len(peers),
        overhead=fmean([event.overhead for event in decoded] or [0]),
        seconds=max((e.time for peer in peers for e in peer.events_of(Delivered)), default=0),
        ranks=tuple(count / sum(rank_counts) for count in rank_counts),
        dropped=world.frames_dropped,
        sent={host.name: host.frames_sent for host in (source, *peers)},
    )


def _time_limit(scenario: Scenario) -> float:
    """Far beyond any working transfer. The nodes' own time-outs end a failing one before it."""
    channel = scenario.mean_channel
    frames = max(scenario.packets / channel.direct_share, (scenario.batches or 0) * 64)
    slowness = max(1, scenario.full_rate / (scenario.capacity or scenario.rate))
    return 600 + 20 * channel.peers * frames * scenario.frame_seconds * slowness


def _failure(source: Host, peers: list[Host], data: bytes) -> str | None:
    for peer in peers:
        if peer.inbox.files.get(_FILE_NAME) != data:
            reasons = [host.result.reason for host in (peer, source) if host.result]
            return next(filter(None, reasons), "a peer never got the file")
    return None


def _write_logs(world: World, log_dir: Path) -> None:
    try:
        log_dir.mkdir(parents=True, exist_ok=True)
        for host in world.hosts:
            role = "source" if host.is_source else "peer"
            context = {"node": host.name, "role": role, "log_version": LOG_VERSION}
            with (log_dir / f"{host.name}.jsonl").open("w") as log:
                for event in host.events:
                    log.write(json.dumps(context | event.record() | {"level": level_of(event)}))
                    log.write("\n")
    except OSError as error:
        raise StorageError(f"cannot write logs to {log_dir}: {error.strerror}") from None
