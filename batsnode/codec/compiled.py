"""Swaps a hot Python function for its twin in the extension `_loops` of its package.

The Python function is the definition. The twin has the same name and gives the same results,
which the tests check, and runs whenever the field's compiled kernel does.
"""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

from batsnode.gf256 import is_compiled

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def compiled(definition: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @cache
    def choose() -> Callable[_Arguments, _Result]:
        if not is_compiled():
            return definition
        loops = import_module(".._loops", definition.__module__)
        twin: Callable[_Arguments, _Result] = getattr(loops, definition.__name__)
        return twin

    @wraps(definition)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return choose()(*args, **kwargs)

    return call
