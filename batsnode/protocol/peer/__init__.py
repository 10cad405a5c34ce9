"""A peer: it takes up the transfers that it hears of, and offers the ones that it has finished."""

from batsnode.protocol.peer.peer import Peer

__all__ = ["Peer"]
