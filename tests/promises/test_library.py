"""Promise 1 for programs in Python."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from inspect import Parameter

import pytest

from tests.support import release_1
from tests.support.processes import free_port

SHOWN_IN_THE_MANUAL = {
    "experiment.simulator.channels": ["PaperChannel"],
    "experiment.simulator.world": ["World", "Host"],
    "protocol.options": ["PeerOptions", "SourceOptions"],
    "protocol.events": ["Received", "Sent", "PeerResult", "Link"],
    "storage.memory": ["MemoryContent"],
}
NEW_DEFAULTS = {"rate"}
"""With no rate given, the group now finds one."""


def broken_arguments(old, new):
    """The arguments of a call to `old` that `new` would refuse or take differently."""
    before, after = (inspect.signature(each).parameters for each in (old, new))
    for place, (name, was) in enumerate(before.items()):
        now = after.get(name)
        if now is None or now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} is gone"
        elif was.kind <= Parameter.POSITIONAL_OR_KEYWORD and list(after).index(name) != place:
            yield f"{name} has moved"
        elif was.default is Parameter.empty:
            continue
        elif now.default is Parameter.empty:
            yield f"{name} is now required"
        elif repr(was.default) != repr(now.default) and name not in NEW_DEFAULTS:
            yield f"{name} has another default"
    for name, now in after.items():
        is_starred = now.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if name not in before and now.default is Parameter.empty and not is_starred:
            yield f"{name} is new and required"


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {name for name in [*dir(kind), *(f.name for f in fields)] if not name.startswith("_")}


def breaks(name, old, new):
    if inspect.isclass(old):
        if inspect.isfunction(old.__init__):
            yield from breaks(name, old.__init__, new.__init__)
        bases = {base.__name__ for base in new.__mro__}
        yield from (f"{name} is no {b.__name__}" for b in old.__mro__ if b.__name__ not in bases)
        yield from (f"{name}.{member} is gone" for member in members(old) - members(new))
        for member in members(old) & members(new):
            was = getattr(old, member, None)
            if member == "kind" or inspect.isfunction(was) or inspect.ismethod(was):
                yield from breaks(f"{name}.{member}", was, getattr(new, member))
    elif callable(old):
        yield from (f"{name}: {fault}" for fault in broken_arguments(old, new))
        if inspect.iscoroutinefunction(old) != inspect.iscoroutinefunction(new):
            yield f"{name} is awaited in one release only"
    elif old != new:
        yield f"{name} has another value"


@pytest.mark.parametrize("module", ["api", "codec", "model", *SHOWN_IN_THE_MANUAL])
def test_its_functions_classes_and_arguments_are_still_there(module):
    old, new = release_1.module(module), importlib.import_module(f"batsnode.{module}")
    names = SHOWN_IN_THE_MANUAL.get(module) or old.__all__
    assert [name for name in names if not hasattr(new, name)] == []
    assert [f for n in names for f in breaks(n, getattr(old, n), getattr(new, n))] == []


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a: 0, "b is gone"),
        (lambda a, c=0, b=1: 0, "b has moved"),
        (lambda a, b=2: 0, "b has another default"),
        (lambda a, b=1, *, c: 0, "c is new and required"),
    ],
)
def test_the_comparison_sees_a_break(new, fault):
    assert list(broken_arguments(lambda a, b=1: 0, new)) == [fault]


@pytest.mark.parametrize("page", ["api.md", "simulation.md"])
def test_the_programs_in_its_manual_still_run(page, tmp_path):
    text = (release_1.checkout() / "docs" / page).read_text()
    examples = re.findall(r"(?s)```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text)
    assert len(examples) >= 2
    for program, printed in examples:
        words = [sys.executable, "-c", program.replace("22871", str(free_port()))]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        assert done.stdout == printed or not printed
