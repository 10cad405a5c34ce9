"""Release 1's own nodes beside today's, on the virtual clock."""

import subprocess
import sys
from random import Random

from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.experiment.simulator.world import World
from batsnode.protocol.options import PeerOptions
from batsnode.protocol.peer import Peer
from tests.support import release_1


def test_its_source_serves_peers_of_both_releases():
    data, world = Random(1).randbytes(100_000), World(PaperChannel(0.05, 0.5, 0.2))
    old = release_1.add_peer(world, "old", once=True)
    new = world.add_peer(PeerOptions(name="new", once=True))
    source = release_1.add_source(world, data)
    assert world.run() == "finished"
    assert not isinstance(old.node, Peer)
    assert old.inbox.files == new.inbox.files == {b"file": data}
    assert source.result.status == "complete"


def test_it_borrows_nothing_from_todays_package():
    renamed = release_1.checkout() / "renamed"
    program = (
        f"import sys; sys.modules['batsnode'] = None; import {release_1.PACKAGE}.cli as cli; "
        "sys.exit(cli.main('simulate --packets 50 --runs 1'.split()))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=renamed, capture_output=True)
    assert done.returncode == 0, done.stderr
