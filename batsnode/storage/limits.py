"""The stated limits of what is stored. The protocol's own are in `batsnode.protocol.limits`."""

MAX_PATHS = 10_000
"""Files and directories named to one source."""

MAX_ENTRIES = 1_000_000
"""Files and folders in one directory, at all levels."""

MAX_DEPTH = 100
MAX_PATH_BYTES = 4_095
"""Of a path inside a directory."""

MAX_NAMES_BYTES = 64 << 20
"""Of all the names and link targets in a directory together."""

MAX_INDEX_BYTES = MAX_NAMES_BYTES + 24 * MAX_ENTRIES

MAX_JOURNAL_BYTES = 96 << 20
"""For one segment: more than twice the largest."""

MAX_ALTERNATIVE_NAMES = 9_999
MAX_LEDGER_NAMES = 32_768
"""Rows. A name takes two: its time, and its contents."""

MAX_RECEIPTS = 64

MAX_WORKSPACES = 32
"""Peer processes that receive one transfer into one directory."""
