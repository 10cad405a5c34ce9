"""`batsnode source`."""

from batsnode.cli.node_command import node_command

source = node_command(
    "source",
    """Broadcast files, directories or a stream, then report on each peer.

    Exits 0 when every peer has verified its copy, 1 if not, and 2 on wrong usage.""",
    "batsnode source a.jpg album/ --peers 3 --key-file group.key",
)
