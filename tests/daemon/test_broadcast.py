import os
import random
import select
import socket
import time
from contextlib import ExitStack, closing

import pytest

from batsnode.daemon.broadcast import BroadcastSocket
from batsnode.daemon.datagrams import BATCH, SLOT_BYTES
from batsnode.daemon.destination import Destination
from batsnode.daemon.interfaces import choose_interface
from batsnode.errors import UsageError
from batsnode.protocol.limits import MAX_PACKET_SIZE
from batsnode.protocol.options import HEADER_BYTES, SEAL_BYTES
from batsnode.settings.nodes import MAX_BATCH_SIZE
from tests.support.processes import free_port, wait_until

LARGEST_FRAME = MAX_PACKET_SIZE + HEADER_BYTES + MAX_BATCH_SIZE + SEAL_BYTES


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def join(port):
    with ExitStack() as stack:
        yield lambda group=None: stack.enter_context(
            closing(BroadcastSocket(choose_interface("lo"), Destination(port, group)))
        )


def hear(listener, count):
    heard = []
    wait_until(lambda: heard.extend(listener.receive()) or len(heard) >= count)
    return heard


def test_every_socket_on_the_port_hears_each_frame_unchanged(join):
    sender, listener = join(), join()
    frames = [random.Random(size).randbytes(size) for size in (0, 1, 1000, LARGEST_FRAME, 7)]
    assert sender.send(frames) == len(frames)
    assert hear(listener, len(frames)) == hear(sender, len(frames)) == frames
    assert listener.receive() == []


def test_groups_on_one_port_hear_neither_each_other_nor_broadcasts(join):
    groups = [None, "239.255.77.1", "239.255.77.2"]
    links = {group: join(group) for group in groups}
    for group, link in links.items():
        link.send([str(group).encode()])
    for group, link in links.items():
        link.send([b"end"])
        assert hear(link, 2) == [str(group).encode(), b"end"]


def test_a_socket_knows_how_long_a_datagram_lay_in_it(join):
    link = join()

    def knows():
        began = time.monotonic()
        link.send([b"x"])
        select.select([link], [], [], 30)
        time.sleep(0.05)
        link.receive()
        return 0.05 <= link.waited <= time.monotonic() - began

    wait_until(knows)  # The kernel takes a moment to turn its stamps on.


def test_one_call_moves_a_bounded_number(join):
    link = join()
    assert 3 < link.send([b"x"] * (BATCH + 1)) <= BATCH
    select.select([link], [], [], 30)
    assert 0 < len(link.receive(3)) <= 3


def test_an_oversized_datagram_is_cut_and_spares_the_next(join, port):
    listener = join()
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        for datagram in (b"a" * 60_000, b"next"):
            stranger.sendto(datagram, ("127.0.0.1", port))
    assert hear(listener, 2) == [b"a" * SLOT_BYTES, b"next"]


def test_what_the_buffer_drops_is_counted(join):
    link = join()
    with socket.socket(fileno=os.dup(link.fileno())) as same:
        same.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    sent = link.send([bytes(1000)] * 50)
    heard = []
    wait_until(lambda: heard.extend(link.receive()) or len(heard) + link.overflows == sent)
    assert 0 < link.overflows < sent


def test_a_port_that_another_program_holds_is_refused(join, port):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", port))
        with pytest.raises(
            UsageError, match=f"port {port} on lo: Address already in use; .*--port"
        ):
            join()
