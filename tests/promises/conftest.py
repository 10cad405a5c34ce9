"""Two promises to the users of release 1, tested against its own code.

1. A program written against it keeps working, and its nodes still exchange files with ours.
2. What users stored with it opens whole.
"""

import os
import signal

import pytest

from tests.support import release_1
from tests.support.command import Outcome


@pytest.fixture
def old_batsnode(capsys):
    """Like the fixture `batsnode`, but release 1."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def run(*arguments):
        handlers = {number: signal.getsignal(number) for number in numbers}
        try:
            code = release_1.module("cli").main([str(word) for word in arguments])
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def album(tmp_path):
    """A directory with everything that release 1 keeps."""
    top = tmp_path / "album"
    (top / "empty").mkdir(parents=True)
    (top / "2024/été").mkdir(parents=True)
    (top / "2024/été/beach.jpg").write_bytes(os.urandom(60_000))
    (top / os.fsdecode(b"caf\xe9.txt")).write_bytes(b"")
    (top / "show").write_text("#!/bin/sh\n")
    (top / "show").chmod(0o755)
    return top
