"""The index at the head of a directory's stream. docs/wire-format.md has the format.

Each entry is written as its difference from the one before. No general compressor is used, since
their output varies between builds: a peer recognises a directory by making the same bytes again.
"""

from collections import Counter
from collections.abc import Collection

from batsnode.errors import StorageError
from batsnode.protocol.ports import Bytes
from batsnode.storage.tree import BUNDLE, PERMISSIONS, PRESERVE, ROOT, Kind, Tree

VERSION = 1
PRESERVING_VERSION = 2
"""Adds modes and links."""

_KIND_MASK = 0b0011
_NEW_TIME = 0b0100
_NEW_SHAPE = 0b1000
_NEW_MODE = 0b1_0000
_FLAG_BITS = {VERSION: 4, PRESERVING_VERSION: 5}
_SECOND_NS = 10**9
_LONGEST_NUMBER = 10


def encode_index(tree: Tree) -> bytes:
    children = Counter(tree.parents)
    version = VERSION if tree.top_mode is None else PRESERVING_VERSION
    index = bytearray([version])
    if tree.top_mode is not None:
        index += _number(tree.top_mode)
    index += _number(children[ROOT])
    last_name, last_shape, last_time, last_mode = b"", (0, 0, 0), 0, 0
    for entry, name in enumerate(tree.names):
        kind, time = tree.kinds[entry], tree.modified_ns[entry]
        mode, target = tree.mode(entry) or 0, tree.targets.get(entry, b"")
        amount = children[entry] if kind == Kind.FOLDER else len(target) or tree.size(entry)
        shape = head, fresh, _ = _shape(name, last_name)
        flags = kind | _NEW_TIME * (time != last_time) | _NEW_SHAPE * (shape != last_shape)
        flags |= _NEW_MODE * (mode != last_mode)
        index += _number(amount << _FLAG_BITS[version] | flags)
        if flags & _NEW_SHAPE:
            index += bytes(shape)
        index += name[head : head + fresh]
        if flags & _NEW_TIME:
            index += _number(_pack_step(time - last_time))
        if flags & _NEW_MODE:
            index += _number(mode)
        index += target
        last_name, last_shape, last_time, last_mode = name, shape, time, mode
    return bytes(index)


def decode_index(index: Bytes, entries: int, features: Collection[str] = ()) -> Tree:
    """The tree of exactly `entries` entries that the index lists. Raises `StorageError`."""
    reader = _Reader(index)
    if (version := reader.take(1)[0]) != (PRESERVING_VERSION if PRESERVE in features else VERSION):
        raise StorageError(f"the directory's index has version {version}: update this peer")
    top_mode = reader.number() if version == PRESERVING_VERSION else None
    if top_mode and top_mode > PERMISSIONS:
        raise _damaged()
    tree = Tree(is_bundle=BUNDLE in features, top_mode=top_mode)
    unfinished = [(ROOT, reader.number())]  # Folders, and how many children each still lacks.
    name, (head, fresh, tail), time, mode = b"", (0, 0, 0), 0, 0
    while unfinished:
        parent, lacking = unfinished.pop()
        if not lacking:
            continue
        unfinished.append((parent, lacking - 1))
        amount, flags = divmod(reader.number(), 1 << _FLAG_BITS[version])
        if flags & _NEW_SHAPE:
            head, fresh, tail = reader.take(3)
        if len(tree) == entries or head + tail > len(name):
            raise _damaged()
        name = name[:head] + reader.take(fresh) + name[len(name) - tail :]
        if flags & _NEW_TIME:
            time += _unpack_step(reader.number())
        if flags & _NEW_MODE:
            mode = reader.number()
        kind = Kind(flags & _KIND_MASK)
        target = reader.take(amount) if kind == Kind.LINK else b""
        size = 0 if kind in (Kind.FOLDER, Kind.LINK) else amount
        entry = tree.add(parent, name, kind, size, time, mode, target)
        if kind == Kind.FOLDER:
            unfinished.append((entry, amount))
    if len(tree) != entries or reader.position != len(index):
        raise _damaged()
    return tree


class _Reader:
    def __init__(self, data: Bytes) -> None:
        self._data = data
        self.position = 0

    def take(self, count: int) -> bytes:
        start, self.position = self.position, self.position + count
        if self.position > len(self._data):
            raise _damaged()
        return bytes(self._data[start : self.position])

    def number(self) -> int:
        value = 0
        for place in range(_LONGEST_NUMBER):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                return value
        raise _damaged()


def _damaged() -> StorageError:
    return StorageError("the directory's index is malformed")


def _number(value: int) -> bytearray:
    """Unsigned LEB128."""
    digits = bytearray()
    while value >= 0x80:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return digits


def _shape(name: bytes, last: bytes) -> tuple[int, int, int]:
    """How many bytes are the last name's head, how many are new, and how many are its tail."""
    most = min(len(name), len(last))
    head = tail = 0
    while head < most and name[head] == last[head]:
        head += 1
    while head + tail < most and name[-1 - tail] == last[-1 - tail]:
        tail += 1
    return head, len(name) - head - tail, tail


def _pack_step(step_ns: int) -> int:
    seconds, fraction = divmod(abs(step_ns), _SECOND_NS)
    return (abs(step_ns) if fraction else seconds) << 2 | (not fraction) << 1 | (step_ns < 0)


def _unpack_step(packed: int) -> int:
    return (packed >> 2) * (_SECOND_NS if packed & 2 else 1) * (-1 if packed & 1 else 1)
