"""The protocol's stated limits. Each is set above real use and bounds memory."""

SEGMENT_PACKETS = 16_384
"""Packets in one segment. The paper's files fit in one."""

MAX_SEGMENTS = 65_535
MIN_PACKET_SIZE = 16
MAX_PACKET_SIZE = 2_200
"""About what an 802.11 frame can carry."""

MAX_TRANSFER_BYTES = 256 * 10**9
MAX_FILE_NAME_BYTES = 255
MAX_NODE_NAME_BYTES = 48
MAX_REASON_BYTES = 160

MIN_MTU = 1_280
"""Control frames fill up to this, from the IP header on."""

OPEN_SEGMENTS = 3
"""Segments of one transfer that a peer holds in memory."""

STREAM_SEGMENT_PACKETS = 4_096
STREAM_WINDOW = 4
"""The latest segments of a stream, which every node keeps. A peer that needs an older one fails."""

ACTIVE_TRANSFERS = 4
"""Transfers that a peer receives at once."""

OFFERED_TRANSFERS = 16
"""Finished transfers that a peer remembers and offers to latecomers."""

KNOWN_PEERS = 2_048
"""Peers that a node keeps track of in one transfer."""

EARLIER_LIVES = 4
"""Earlier node ids that a restarted peer names as its own."""

SOURCE_RUNS = 4
"""Runs of a source on one file that a peer answers at once."""

UNANNOUNCED_BYTES = 8 << 20
"""Data kept for transfers whose announcement has not arrived."""
