"""`batsnode peer`."""

from batsnode.cli.node_command import node_command

peer = node_command(
    "peer",
    """Receive files and help the other peers, until stopped.

    A file appears under its name only when it is whole and verified.""",
    "batsnode peer --output-dir inbox --key-file group.key",
)
