"""The real medium of a link probe: a broadcast socket, with the group's key."""

import os
import secrets
import select
import time
from contextlib import closing

from batsnode.daemon.broadcast import BroadcastSocket
from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis.survey import Survey, survey
from batsnode.daemon.interfaces import Interface
from batsnode.errors import BatsnodeError
from batsnode.protocol import probe
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.node import Framer
from batsnode.protocol.options import IP_UDP_BYTES

_QUEUE_BYTES = 64 << 10
"""Short, so that the burst runs at the device's pace and is soon drained."""
_STUCK_SECONDS = 1.0


def probe_link(interface: Interface, destination: Destination, key: bytes | None) -> Survey | None:
    """Surveys the peers that run on this interface and port. None if none answers."""
    with closing(BroadcastSocket(interface, destination)) as socket:
        socket.limit_queue(_QUEUE_BYTES)
        sealer = Sealer(key, os.urandom) if key else None
        framer = Framer(1 + secrets.randbelow(0xFFFF_FFFF), sealer)
        try:
            return survey(_SocketAir(socket, framer), secrets.randbits(32))
        except OSError as error:
            raise BatsnodeError(
                f"cannot send on {interface.name}: {error.strerror}; "
                f"check that it is up and that the firewall lets UDP port {destination.port} out"
            ) from error


class _SocketAir:
    def __init__(self, socket: BroadcastSocket, framer: Framer) -> None:
        self._socket = socket
        self._framer = framer
        self.test_frame_bytes = IP_UDP_BYTES + len(framer.pack_probe(bytes(probe.TEST_BODY_BYTES)))

    def now(self) -> float:
        return time.monotonic()

    def send(self, body: bytes) -> bool:
        frame = self._framer.pack_probe(body)
        give_up = self.now() + _STUCK_SECONDS
        while not self._socket.send([frame]):
            if self.now() > give_up:
                return False
            time.sleep(0.001)
        return True

    def listen(self, seconds: float) -> list[tuple[int, bytes]]:
        end = self.now() + seconds
        heard: list[tuple[int, bytes]] = []
        while select.select([self._socket], [], [], max(end - self.now(), 0))[0]:
            datagrams = self._socket.receive()
            if not datagrams:
                self._socket.clear_errors()
            heard += filter(None, map(self._framer.unpack_probe, datagrams))
            if self.now() >= end:
                break
        return heard
