"""Sends what is dropped into SPOOL/outbox, oldest first. batsnode-source.service runs it as

    python -m batsnode.daemon.service.outbox SPOOL COMMAND...

and each entry is sent by `COMMAND... --file=ENTRY`. An entry stays in the outbox until its
transfer has ended, so a stop or a power cut only means that it is sent again. Then it moves to
sent/ or failed/; nothing is deleted. The path unit starts the service whenever the outbox shows an
entry, so this ends only when it shows none.
"""

import fcntl
import os
import signal
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FrameType

from batsnode.daemon.service.supervisor import Supervisor

SETTLE_SECONDS = 5.0
_UNFINISHED_SUFFIXES = (".part", ".partial", ".tmp", ".crdownload", ".filepart")

Snapshot = frozenset[tuple[str, int, int, int]]
Send = Callable[[Path], str | None]
"""Sends one entry. Returns why that failed, or None."""


class Outbox:
    def __init__(self, spool: Path, send: Send, say: Callable[[str], None]) -> None:
        self._spool = spool
        self._send = send
        self._say = say
        self._watched: dict[Path, tuple[Snapshot, float]] = {}
        self._immovable: dict[Path, Snapshot] = {}

    def turn(self, now: float) -> bool:
        """Sends the oldest entry that is whole, if there is one. False if the outbox is empty."""
        entries = [
            entry for entry in (self._spool / "outbox").iterdir() if not entry.name.startswith(".")
        ]
        self._watch(entries, now)
        for entry, (snapshot, since) in sorted(self._watched.items(), key=_age):
            settled = snapshot and now - since >= SETTLE_SECONDS
            if settled and self._immovable.get(entry) != snapshot and _is_whole(entry):
                self._dispatch(entry, snapshot)
                break
        return bool(entries)

    def _watch(self, entries: list[Path], now: float) -> None:
        earlier, self._watched = self._watched, {}
        for entry in entries:
            snapshot = _snapshot(entry)
            unchanged = entry in earlier and earlier[entry][0] == snapshot
            self._watched[entry] = earlier[entry] if unchanged else (snapshot, now)

    def _dispatch(self, entry: Path, snapshot: Snapshot) -> None:
        # A link could point at the key, or at anything else that only the service may read.
        if entry.is_symlink() or not (entry.is_file() or entry.is_dir()):
            failure: str | None = "only files and directories are sent"
        else:
            self._say(f"sending {entry.name!r}")
            failure = self._send(entry)
        if _snapshot(entry) != snapshot:
            self._say(f"{entry.name!r} changed while it was sent; what is there now will follow")
            return
        try:
            place = self._file_away(entry, snapshot, failure)
        except OSError as error:
            self._immovable[entry] = snapshot
            self._say(f"cannot move {entry.name!r} ({error.strerror}): take it out of the outbox")
            return
        outcome = f"was not delivered ({failure})" if failure else "was sent"
        self._say(f"{entry.name!r} {outcome}; it is now in {str(place)!r}")

    def _file_away(self, entry: Path, snapshot: Snapshot, failure: str | None) -> Path:
        """Each entry gets a new folder, so none replaces an earlier one of its name."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime())
        folder = Path(tempfile.mkdtemp(prefix=stamp, dir=self._spool / "failed"))
        folder.chmod(0o770)
        try:
            entry.rename(folder / entry.name)
        except PermissionError:
            # Another user's directory cannot be given a new parent, but it can be given a new name.
            folder.rmdir()
            label = f".{'failed' if failure else 'sent'}-{folder.name}-{entry.name[:48]}"
            return entry.rename(entry.with_name(label))
        # Compared again, because a new version may have taken the name just before the move.
        if failure is None and _snapshot(folder / entry.name) == snapshot:
            return folder.rename(self._spool / "sent" / folder.name)
        with suppress(OSError):
            reason = failure or "it was replaced at the end of its transfer"
            folder.with_suffix(".txt").write_text(reason + "\n")
        return folder


def _age(item: tuple[Path, tuple[Snapshot, float]]) -> tuple[float, Path]:
    entry, (_, since) = item
    return since, entry


def _tree(entry: Path) -> Iterator[tuple[Path, os.stat_result]]:
    paths = [entry]
    if not entry.is_symlink():
        for folder, folders, files in os.walk(entry):
            paths += [Path(folder, name) for name in folders + files]
    for path in paths:
        with suppress(OSError):
            yield path, path.lstat()


def _snapshot(entry: Path) -> Snapshot:
    return frozenset(
        (str(path.relative_to(entry)), status.st_ino, status.st_size, status.st_mtime_ns)
        for path, status in _tree(entry)
    )


def _is_whole(entry: Path) -> bool:
    if entry.name.endswith(_UNFINISHED_SUFFIXES):
        return False
    files = (path for path, status in _tree(entry) if stat.S_ISREG(status.st_mode))
    return not any(map(_has_writer, files))


def _has_writer(path: Path) -> bool:
    """The kernel refuses a read lease on a file that any process holds open for writing."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError:
        return False  # The source will say why it cannot be read.
    try:
        # A writer that arrives during the lease would otherwise kill us with SIGIO.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


def _stop(_signal: int, _frame: FrameType | None) -> None:
    raise SystemExit(0)


def main(arguments: list[str]) -> None:
    if len(arguments) < 2:
        raise SystemExit("usage: python -m batsnode.daemon.service.outbox SPOOL COMMAND...")
    spool, *command = arguments
    signal.signal(signal.SIGTERM, _stop)
    signal.signal(signal.SIGINT, _stop)
    with Supervisor() as supervisor:
        outbox = Outbox(
            Path(spool), lambda entry: supervisor.run([*command, f"--file={entry}"]), supervisor.say
        )
        try:
            while outbox.turn(time.monotonic()):
                supervisor.pause()
        except OSError as error:
            raise SystemExit(f"{error}: run `sudo batsnode install source` again") from error


if __name__ == "__main__":
    main(sys.argv[1:])
