"""Names that a disk takes. FAT, exFAT and shares each refuse others, so the disk is asked."""

import errno
import os
import re

from batsnode.storage.names import shorten, split_extension
from batsnode.storage.system import CREATE, DISK_FULL, list_folder, opened, status_of

_DOUBTFUL = re.compile(r"[^A-Za-z0-9 ._-]")
_SURE_LENGTH = 100
_NUMBER_ROOM = 5


class Spelling:
    """Tries each doubtful character once, on a file in a folder that is ours alone."""

    def __init__(self, scratch: int) -> None:
        self._scratch = scratch
        self._answers: dict[bytes, bool] = {}

    def fit(self, name: bytes) -> bytes:
        """The name with `_` for what the disk refuses. One disk always gives the same answer."""
        text = _DOUBTFUL.sub(self._character, name.decode(errors="surrogateescape"))
        name = text.encode(errors="surrogateescape")
        if name.endswith((b".", b" ")) and not self._takes(b"probe" + name[-1:]):
            name = name[:-1] + b"_"
        if len(name) > _SURE_LENGTH and not self._takes(b"p" * len(name)):
            stem, extension = split_extension(name)
            name = shorten(stem, _SURE_LENGTH - _NUMBER_ROOM - len(extension)) + (extension or b"_")
        return name

    def _character(self, match: re.Match[str]) -> str:
        probe = f"pro{match[0]}be".encode(errors="surrogateescape")
        return match[0] if self._takes(probe) else "_"

    def _takes(self, probe: bytes) -> bool:
        if probe not in self._answers:
            self._answers[probe] = self._try(probe)
        return self._answers[probe]

    def _try(self, probe: bytes) -> bool:
        try:
            with opened(probe, CREATE & ~os.O_EXCL, self._scratch):
                pass
        except OSError as error:
            # Drivers do not agree on the error for a bad name, so only the others are listed.
            if error.errno in (*DISK_FULL, errno.EIO, errno.EROFS, errno.EMFILE, errno.ENFILE):
                raise
            return False
        # Some change a name in silence: the kernel's FAT drops a dot at the end.
        is_kept = probe in list_folder(self._scratch)
        os.unlink(probe, dir_fd=self._scratch)
        return is_kept


def is_spelt_so(name: bytes, folder: int) -> bool:
    """Whether what stands under the name has this very name, and not one in another case."""
    other = name.decode(errors="surrogateescape").swapcase().encode(errors="surrogateescape")
    if other == name or status_of(other, folder) is None:
        return True
    return name in list_folder(folder)
