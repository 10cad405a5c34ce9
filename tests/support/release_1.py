"""Release 1, taken from the repository's history: as a command, and as modules in this process.

It is unpacked and compiled once for each version of this file, into the temporary directory.
"""

import fcntl
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zlib
from functools import cache
from pathlib import Path

import pytest

from batsnode.experiment.simulator.world import Host

COMMIT = "64687f3"
PACKAGE = "batsnode_release_1"
"""Its name in this process."""

_REPOSITORY = Path(__file__).parents[2]


@cache
def checkout():
    """The folder that holds release 1's files, with its C modules built if there is a compiler."""
    folder = Path(tempfile.gettempdir(), f"batsnode-{COMMIT}-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        pytest.fail(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    tree = folder / f"tree-{zlib.crc32(Path(__file__).read_bytes()):08x}"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                _unpack(Path(scratch, "tree"))
                Path(scratch, "tree").rename(tree)
    return tree


def _unpack(tree):
    words = ["git", "-C", _REPOSITORY, "archive", COMMIT]
    archive = subprocess.run(words, capture_output=True) if shutil.which("git") else None
    if archive is None or archive.returncode:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"release 1 is commit {COMMIT}, which git cannot find; use a clone with all history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tree)

    renamed = shutil.copytree(tree / "batsnode", tree / "renamed" / PACKAGE, symlinks=True)
    # The C modules import by name too.
    imports = re.compile(r'(\bfrom |\bimport |(?:import_module|import_from)\(f?")batsnode\b')
    for file in [*renamed.rglob("*.py"), *renamed.rglob("*.[ch]")]:
        file.write_text(imports.sub(rf"\1{PACKAGE}", file.read_text()))
    if shutil.which("cc"):  # Without its C modules, release 1 runs on numpy.
        for package in (tree / "batsnode", renamed):
            _compile(package, "gf256/_native")
            _compile(package, "codec/_loops", "codec/generator", "codec/peeling")


def _compile(package, module, *parts):
    options = ["-shared", "-fPIC", "-O2", "-DPy_LIMITED_API=0x030B0000"]
    options += ["-I", sysconfig.get_path("include"), "-o", f"{module}.abi3.so"]
    sources = [f"{name}.c" for name in (module, *parts, "gf256/kernel")]
    subprocess.run(["cc", *options, *sources], cwd=package, capture_output=True)


def environment():
    """With these variables, `python -m batsnode` is release 1, outside the repository's root."""
    return {"PYTHONPATH": str(checkout())}


def command():
    """The words that stand for release 1's `batsnode`, in any directory."""
    return ["env", f"PYTHONPATH={checkout()}", sys.executable, "-P", "-m", "batsnode"]


def module(name):
    """One of its modules, such as `protocol.source`. Its classes are distinct from today's."""
    if (folder := str(checkout() / "renamed")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(f"{PACKAGE}.{name}")


def add_source(
    world, data, *, file=b"file", packet_size=1000, batch_size=None, at=0.0, sealer=None, **options
):
    """Put its source in a world. `options` are those of its `SourceOptions`."""
    settings = module("protocol.options").SourceOptions(**{"name": "source", **options})
    batch_size = batch_size or module("protocol.options").default_batch_size(settings.scheduler)
    content = module("storage.memory").MemoryContent(file, data, packet_size, batch_size)
    source = module("protocol.source").Source
    host = Host(settings.name, is_source=True)
    return world.add(host, lambda rng, now: source(content, settings, rng, now, sealer), at)


def add_peer(world, name, *, inbox=None, at=0.0, sealer=None, **options):
    """Put one of its peers in a world. `options` are those of its `PeerOptions`."""
    settings = module("protocol.options").PeerOptions(name=name, **options)
    host = Host(name, is_source=False, inbox=inbox or module("storage.memory").MemoryInbox())
    peer = module("protocol.peer").Peer
    return world.add(host, lambda rng, now: peer(host.inbox, settings, rng, now, sealer), at)
