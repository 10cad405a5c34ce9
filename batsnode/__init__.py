"""Cooperative file broadcast over lossy wireless links, with BATS codes."""

__version__ = "2.0.0"
