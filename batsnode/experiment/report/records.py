"""A transfer's figures for other programs: a row of CSV, or an object of JSON."""

from dataclasses import asdict

from batsnode.experiment.report.transfer import Transfer


def figures(number: int, transfer: Transfer) -> dict[str, object]:
    """One row of the table of transfers."""
    started = transfer.started
    measures = {
        "bound": transfer.bound,
        "seconds": transfer.seconds,
        "source_loss": transfer.source_loss,
        "peer_loss": transfer.peer_loss,
        "against_bound": transfer.against_bound,
    }
    return {
        "number": number,
        "run": transfer.run,
        "file": started.file,
        "scheduler": started.scheduler,
        "packets": started.packets,
        "peers": transfer.group_size,
        "delivered": transfer.delivered,
        "logs_whole": int(transfer.is_whole),
        "source_frames": transfer.source_frames,
        "frames": transfer.frames,
        **{name: value and round(value, 4) for name, value in measures.items()},
        "unmeasured_links": transfer.network.count("unmeasured", "unlogged"),
    }


def record(number: int, transfer: Transfer) -> dict[str, object]:
    """The row, with each node's share and the map of links."""
    network = transfer.network
    links = [
        {"from": sender.name, "to": receiver.name, **asdict(link)}
        for receiver, row in zip(network.members, network.rows, strict=True)
        for sender, link in zip(network.members, row, strict=True)
        if link
    ]
    return figures(number, transfer) | {
        "bound_exact": network.optimum.exact if transfer.bound and network.optimum else None,
        "missing_logs": [member.name for member in network.members if member.frames is None],
        "nodes": [asdict(share) for share in transfer.shares],
        "links": links,
    }
