"""The status socket: a node answers each connection with one JSON object and hangs up."""

import asyncio
import json
import os
import re
import socket
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from batsnode.errors import BatsnodeError, UsageError
from batsnode.protocol.events import NodeStatus, Role

STATUS_VERSION = 1
_PATIENCE_SECONDS = 5.0
_LARGEST_REPORT = 64 << 20
_DEFAULT_NAME = re.compile(r"(?:peer|source)-(\d{1,9})-[0-9a-f]{4}\.sock")


class NoAnswer(BatsnodeError):
    """A node seems to be there, but its status could not be read."""


@dataclass(frozen=True, kw_only=True)
class Report:
    status_version: int = STATUS_VERSION
    version: str
    pid: int
    uptime: float
    interface: str
    address: str
    port: int
    link_up: bool
    sealed: bool
    completed: int
    failed: int
    """Transfers that have ended so, since the node started."""
    node: NodeStatus
    streams: list[str] = field(default_factory=list)
    """The transfers whose length is not known yet."""

    def record(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self))


def socket_directories() -> list[Path]:
    """Where a node of this user may put its socket, best first."""
    service = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    session = os.environ.get("XDG_RUNTIME_DIR", "")
    # Not plain "batsnode", which `python -m` in that directory would take for the package.
    own = f"batsnode-{os.geteuid()}"
    return [
        *([Path(service)] if service else []),
        *([Path(session, own)] if session else []),
        Path(os.environ.get("TMPDIR") or "/tmp", own),
    ]


def find_sockets() -> list[Path]:
    """The sockets of this user's nodes, and of the services that this user may look into."""
    directories = [each for each in socket_directories() if _is_private(each)]
    with suppress(OSError):
        directories += [*Path("/run").glob("batsnode*/"), *Path("/run").glob("batsnode*/*/")]
    found: set[Path] = set()
    for directory in directories:
        with suppress(OSError):
            found.update(each.resolve() for each in directory.glob("*.sock") if each.is_socket())
    return sorted(found)


def read_report(path: Path) -> Report | None:
    """The report of the node at `path`, or None if no node is there."""
    answer = bytearray()
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(_PATIENCE_SECONDS)
        try:
            client.connect(os.fsencode(path))
            while len(answer) < _LARGEST_REPORT and (piece := client.recv(1 << 16)):
                answer += piece
        except (FileNotFoundError, ConnectionError):
            return None
        except PermissionError:
            raise NoAnswer(f"{path} is for its owner and group only; try sudo") from None
        except OSError as error:
            raise NoAnswer(f"no answer from {path}: {error.strerror or error}") from None
    if not answer:
        return None
    with suppress(ValueError, msgspec.ValidationError):
        report = msgspec.convert(json.loads(answer), Report)
        if report.status_version == STATUS_VERSION:
            return report
    raise NoAnswer(f"{path} does not answer as this version of batsnode does; restart that node")


def default_socket(role: Role) -> Path:
    """A new name in the first directory that nobody else can write to."""
    for directory in socket_directories():
        with suppress(OSError):
            directory.mkdir(mode=0o750, exist_ok=True)
            if _is_private(directory):
                _remove_abandoned(directory)
                path = directory / f"{role}-{os.getpid()}-{os.urandom(2).hex()}.sock"
                if len(os.fsencode(path)) < 108:  # sockaddr_un holds no more.
                    return path
    raise UsageError("found no private directory for the status socket; set status_socket")


@asynccontextmanager
async def serve_status(path: Path, report: Callable[[], Report | None]) -> AsyncIterator[None]:
    class Answer(asyncio.Protocol):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            assert isinstance(transport, asyncio.Transport)
            if current := report():
                # Not msgspec's encoder, which refuses file names that are not UTF-8.
                transport.write(json.dumps(current.record()).encode() + b"\n")
            if transport.get_write_buffer_size():
                loop.call_later(_PATIENCE_SECONDS, _give_up, transport)
            transport.close()

    loop = asyncio.get_running_loop()
    listener = _listen(path)
    try:
        server = await loop.create_unix_server(Answer, sock=listener)
        try:
            yield
        finally:
            server.close()
    finally:
        listener.close()
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _give_up(transport: asyncio.Transport) -> None:
    if transport.get_write_buffer_size():
        transport.abort()


def _listen(path: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        if _is_abandoned(path):
            path.unlink()
        os.fchmod(listener.fileno(), 0o660)  # Before it has a name, so it is never open to others.
        listener.bind(os.fsencode(path))
        path.chmod(0o660)  # The umask may have shut the group out.
        listener.listen()
    except OSError as error:
        listener.close()
        raise UsageError(
            f"cannot make the status socket {path}: {error.strerror or error}; "
            "give each node a status_socket of its own, in a directory that exists"
        ) from error
    return listener


def _is_private(directory: Path) -> bool:
    try:
        found = directory.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o2


def _is_abandoned(path: Path) -> bool:
    if not path.is_socket():
        return False
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as client:
        try:
            client.connect(os.fsencode(path))
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
    return False


def _remove_abandoned(directory: Path) -> None:
    """Remove the sockets that killed nodes left."""
    for path in directory.iterdir():
        named = _DEFAULT_NAME.fullmatch(path.name)
        if named and not Path("/proc", named[1]).exists() and _is_abandoned(path):
            _remove(path)
