"""Sends what is dropped into SPOOL/outbox, oldest first. batsnode-source.service runs it as

    python -m batsnode.daemon.service.outbox SPOOL COMMAND...

and each entry is sent by `COMMAND... --file=/proc/self/fd/N`. The source inherits the descriptor
that was checked: by its name it might find a link to the key, put there since.

An entry stays in the outbox until its transfer has ended, so a stop or a power cut only means that
it is sent again. Then it moves to sent/ or failed/; nothing is deleted. The path unit starts the
service whenever the outbox shows an entry, so this ends only when it shows none.
"""

import fcntl
import os
import signal
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from batsnode.daemon.service.supervisor import Supervisor
from batsnode.storage.limits import MAX_DEPTH
from batsnode.storage.system import FOLDER, READ, opened

SETTLE_SECONDS = 5.0
_UNFINISHED_SUFFIXES = (".part", ".partial", ".tmp", ".crdownload", ".filepart")

Snapshot = frozenset[tuple[tuple[bytes, ...], int, int, int]]
Send = Callable[[int], str | None]
"""Sends the file or directory that a descriptor holds open. Returns why that failed, or None."""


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
        failure = self._send_checked(entry)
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

    def _send_checked(self, entry: Path) -> str | None:
        try:
            # O_PATH opens a link as a link, and wakes neither a pipe nor a device.
            descriptor = os.open(entry, os.O_PATH | os.O_NOFOLLOW)
        except OSError as error:
            return f"it cannot be opened: {error.strerror}"
        try:
            if stat.S_IFMT(os.fstat(descriptor).st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
                return "only files and directories are sent"
            self._say(f"sending {entry.name!r}")
            return self._send(descriptor)
        finally:
            os.close(descriptor)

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
        with suppress(OSError), folder.with_suffix(".txt").open("x") as note:
            print(failure or "it was replaced at the end of its transfer", file=note)
        return folder


def _age(item: tuple[Path, tuple[Snapshot, float]]) -> tuple[float, Path]:
    entry, (_, since) = item
    return since, entry


def _walk(
    name: bytes, folder: int | None = None, trail: tuple[bytes, ...] = ()
) -> Iterator[tuple[tuple[bytes, ...], os.stat_result, bytes, int | None]]:
    """All at and below a name, through no link: its trail, status, name and open folder."""
    with suppress(OSError), ExitStack() as stack:
        status = os.stat(name, dir_fd=folder, follow_symlinks=False)
        yield trail, status, name, folder
        if stat.S_ISDIR(status.st_mode) and len(trail) <= MAX_DEPTH:
            inside = stack.enter_context(opened(name, FOLDER, folder))
            for child in map(os.fsencode, os.listdir(inside)):  # noqa: PTH208 - a descriptor
                yield from _walk(child, inside, (*trail, child))


def _snapshot(entry: Path) -> Snapshot:
    return frozenset(
        (trail, status.st_ino, status.st_size, status.st_mtime_ns)
        for trail, status, _, _ in _walk(bytes(entry))
    )


def _is_whole(entry: Path) -> bool:
    return not entry.name.endswith(_UNFINISHED_SUFFIXES) and not any(
        stat.S_ISREG(status.st_mode) and _has_writer(name, folder)
        for _, status, name, folder in _walk(bytes(entry))
    )


def _has_writer(name: bytes, folder: int | None) -> bool:
    """The kernel refuses a read lease on a file that any process holds open for writing."""
    try:
        descriptor = os.open(name, READ, dir_fd=folder)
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


def main(arguments: list[str]) -> None:
    if len(arguments) < 2:
        raise SystemExit("usage: python -m batsnode.daemon.service.outbox SPOOL COMMAND...")
    spool, *command = arguments
    with Supervisor() as supervisor:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: supervisor.stop())

        def send(descriptor: int) -> str | None:
            return supervisor.run([*command, f"--file=/proc/self/fd/{descriptor}"], descriptor)

        outbox = Outbox(Path(spool), send, supervisor.say)
        try:
            while outbox.turn(time.monotonic()):
                supervisor.pause()
        except OSError as error:
            raise SystemExit(f"{error}: run `sudo batsnode install source` again") from error


if __name__ == "__main__":
    main(sys.argv[1:])
