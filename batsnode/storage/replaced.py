"""What `--replace` displaces is kept, because a peer cannot tell a live source from a recording.

    .batsnode-replaced/pic.jpg/1-pic.jpg, 2-pic.jpg, ...

A kept version is deleted only when the next one joins it, and only if it is still exactly what a
source once delivered.
"""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from batsnode.storage import system
from batsnode.storage.fingerprints import fingerprint
from batsnode.storage.ledger import Ledger
from batsnode.storage.names import REPLACED, shorten, split_extension
from batsnode.storage.system import FOLDER, list_folder, opened

_NUMBERED = re.compile(rb"([0-9]+)-.*", re.DOTALL)
_STEM_BYTES = 80


def replace_and_keep(source: bytes, folder: int, name: bytes, output: int, ledger: Ledger) -> Path:
    """Give `source` the name. Returns where the old version is, within the output directory."""
    with _made(REPLACED, output) as store, _made(name, store) as versions:
        matches = map(_NUMBERED.fullmatch, list_folder(versions))
        number, previous = max(((int(m[1]), m[0]) for m in matches if m), default=(0, b""))
        stem, extension = split_extension(name)
        kept = b"%d-%b%b" % (number + 1, shorten(stem, _STEM_BYTES), extension)
        _make_movable(name, output)
        system.swap_in(source, folder, name, output, (kept, versions))
        contents = previous and fingerprint(previous, versions)
        if contents and ledger.has_contents(name, contents):
            system.remove(previous, versions)
    return Path(*map(os.fsdecode, (REPLACED, name, kept)))


@contextmanager
def _made(name: bytes, folder: int) -> Iterator[int]:
    with suppress(FileExistsError):
        os.mkdir(name, dir_fd=folder)
    with opened(name, FOLDER, folder) as descriptor:
        yield descriptor


def _make_movable(name: bytes, output: int) -> None:
    """Only a folder that can be written to can be given another parent."""
    with suppress(OSError), opened(name, FOLDER, output) as folder:
        if not (mode := os.fstat(folder).st_mode) & stat.S_IWUSR:
            os.fchmod(folder, mode | stat.S_IWUSR)
