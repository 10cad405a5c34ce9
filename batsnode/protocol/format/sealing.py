"""Authenticated encryption of frames under the group's key. docs/wire-format.md has the format.

Every node draws a random session id when it starts and derives its own subkey from it. The nonce
is a counter under that subkey, so it cannot repeat across nodes or restarts, and nothing needs to
be stored.
"""

import struct
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from batsnode.errors import BatsnodeError, UsageError
from batsnode.protocol.limits import KNOWN_PEERS

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

KEY_BYTES = 32
SEALED = 0x80
"""Set in the second byte of a sealed frame."""

REPLAY_WINDOW = 1_024
"""A frame may be overtaken by fewer than this many later ones of its sender."""

SESSIONS = 2 * KNOWN_PEERS
"""Senders whose replay windows are kept. The one silent for longest makes room."""

_HEADER = struct.Struct("!BB2s10sI")
_SESSION_ID_BYTES = 10
_TAG_BYTES = 16
_LAST_COUNTER = 2**32 - 1
_NONCE_PADDING = bytes(8)
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1

Cause = Literal["other_key", "forged", "replayed", "own"]


class SealError(BatsnodeError):
    """A datagram that must not be parsed further."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(cause)
        self.cause = cause


class _Session:
    """Another node's subkey, and which of its recent counters have been seen."""

    __slots__ = ("cipher", "newest", "seen")

    def __init__(self, cipher: "ChaCha20Poly1305") -> None:
        self.cipher = cipher
        self.newest = 0
        self.seen = 0  # Bit i stands for the counter `newest - i`.

    def admit(self, counter: int) -> bool:
        """Note an authentic frame. False if it was seen before, or is too old to tell."""
        age = self.newest - counter
        if age < 0:
            self.seen = (self.seen << min(-age, REPLAY_WINDOW) | 1) & _WINDOW_MASK
            self.newest = counter
            return True
        if age >= REPLAY_WINDOW or self.seen >> age & 1:
            return False
        self.seen |= 1 << age
        return True


class Sealer:
    """Seals one node's frames and opens everyone else's.

    `entropy(n)` returns n unpredictable bytes: `os.urandom`, outside simulations.
    """

    def __init__(self, key: bytes, entropy: Callable[[int], bytes]) -> None:
        from cryptography.exceptions import InvalidTag

        if len(key) != KEY_BYTES:
            raise UsageError(f"a key has {KEY_BYTES} bytes: make one with `batsnode keygen FILE`")
        self._invalid_tag = InvalidTag
        self._key = key
        self._key_id = _derive(key, b"batsnode 1 key id", 2)
        self._entropy = entropy
        self._sessions: OrderedDict[bytes, _Session] = OrderedDict()
        self._own_ids: list[bytes] = []
        self._start_session()

    def seal(self, frame: bytes) -> bytes:
        """The frame, 32 bytes longer, with all but its two-byte preamble encrypted."""
        if self._counter > _LAST_COUNTER:
            self._start_session()
        header = _HEADER.pack(
            frame[0], frame[1] | SEALED, self._key_id, self._own_ids[-1], self._counter
        )
        self._counter += 1
        return header + self._cipher.encrypt(_nonce(header), frame[2:], header)

    def open(self, datagram: bytes) -> bytes:
        """The frame that was sealed, preamble included. Raises `SealError`."""
        if len(datagram) < _HEADER.size + _TAG_BYTES:
            raise SealError("forged")
        magic, version, key_id, session_id, counter = _HEADER.unpack_from(datagram)
        if session_id in self._own_ids:
            raise SealError("own")
        if key_id != self._key_id:
            # A known sender has our key, so its key id was damaged.
            raise SealError("forged" if session_id in self._sessions else "other_key")
        session = self._sessions.get(session_id) or _Session(self._cipher_for(session_id))
        header = datagram[: _HEADER.size]
        try:
            body = session.cipher.decrypt(_nonce(header), datagram[_HEADER.size :], header)
        except self._invalid_tag:
            raise SealError("forged") from None
        if not session.admit(counter):
            raise SealError("replayed")
        self._remember(session_id, session)
        return bytes((magic, version & ~SEALED)) + body

    def _start_session(self) -> None:
        session_id = self._entropy(_SESSION_ID_BYTES)
        # Echoes of the session before may still be on their way.
        self._own_ids = [*self._own_ids[-1:], session_id]
        self._cipher = self._cipher_for(session_id)
        self._counter = 0

    def _cipher_for(self, session_id: bytes) -> "ChaCha20Poly1305":
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        return ChaCha20Poly1305(_derive(self._key, b"batsnode 1 session" + session_id, KEY_BYTES))

    def _remember(self, session_id: bytes, session: _Session) -> None:
        self._sessions[session_id] = session
        self._sessions.move_to_end(session_id)
        if len(self._sessions) > SESSIONS:
            self._sessions.popitem(last=False)


def _nonce(header: bytes) -> bytes:
    return _NONCE_PADDING + header[-4:]


def _derive(key: bytes, purpose: bytes, length: int) -> bytes:
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(SHA256(), length, salt=None, info=purpose).derive(key)
