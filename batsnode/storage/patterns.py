"""The shell patterns of `--exclude` and `--only`."""

import fnmatch
import re
from collections.abc import Iterable

_IDLE = ("", ".")


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def matches_any(name: bytes, patterns: Iterable[str]) -> bool:
    return any(fnmatch.fnmatchcase(_text(name), pattern) for pattern in patterns)


class Exclusions:
    """A pattern matches the end of a path, part by part: `*.o`, `build/cache`.

    A leading `/` or `./` ties it to the top of the directory, and a trailing `/` to folders.
    """

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        self._rules = [
            (
                [re.compile(fnmatch.translate(p)) for p in pattern.split("/") if p not in _IDLE],
                pattern.startswith(("/", "./")),
                pattern.endswith("/"),
            )
            for pattern in patterns
        ]

    def cover(self, path: bytes, is_folder: bool) -> bool:
        """`path` starts with the name of what the user gave."""
        if not self._rules:
            return False
        parts = _text(path).split("/")
        return any(
            (is_folder or not folders_only)
            and (len(parts) == len(rule) + 1 if is_tied else len(parts) >= len(rule))
            and all(map(re.Pattern.match, reversed(rule), reversed(parts)))
            for rule, is_tied, folders_only in self._rules
            if rule
        )
