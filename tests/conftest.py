"""Fixtures for all tests."""

import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from tests.support.command import Outcome
from tests.support.processes import Nodes


@pytest.fixture(scope="session", autouse=True)
def _no_settings_of_the_user(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("BATSNODE_") and name != "BATSNODE_FIELD":
                patch.delenv(name)
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def nodes(tmp_path: Path) -> Iterator[Nodes]:
    """Real processes on loopback."""
    folder = tmp_path / "nodes"
    folder.mkdir()
    with Nodes(folder) as group:
        yield group


@pytest.fixture
def batsnode(capsys: pytest.CaptureFixture[str]) -> Iterator[Callable[..., Outcome]]:
    """Runs a command line in this process."""
    from batsnode.cli import main

    def run(*arguments: object) -> Outcome:
        code = main([str(word) for word in arguments])
        return Outcome(code, *capsys.readouterr())

    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    handlers = {number: signal.getsignal(number) for number in numbers}
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)
