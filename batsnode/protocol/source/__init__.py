"""The source: it offers one transfer, and waits to hear how each peer ended."""

from batsnode.protocol.source.source import Source

__all__ = ["Source"]
