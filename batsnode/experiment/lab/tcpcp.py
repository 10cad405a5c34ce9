"""A plain TCP copy to each peer, all at once. It runs by itself, with the standard library alone.

tcpcp.py send FILE ADDRESS...
tcpcp.py receive FILE
"""

import shutil
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

_PORT = 22872


def send(file: Path, address: str) -> None:
    with socket.create_connection((address, _PORT)) as connection, file.open("rb") as data:
        connection.sendfile(data)
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)  # The peer closes once it has stored the file.


def receive(file: Path) -> None:
    draft = file.with_suffix(".part")
    with socket.create_server(("", _PORT)) as server, server.accept()[0] as connection:
        with connection.makefile("rb") as data, draft.open("wb") as copy:
            shutil.copyfileobj(data, copy)
        draft.rename(file)


if __name__ == "__main__":
    role, path, *addresses = sys.argv[1:]
    if role == "receive":
        receive(Path(path))
    else:
        with ThreadPoolExecutor(len(addresses)) as threads:
            list(threads.map(partial(send, Path(path)), addresses))
