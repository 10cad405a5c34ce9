"""Settings from their three origins: a flag beats `BATSNODE_*`, which beats the YAML file."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from batsnode.errors import UsageError
from batsnode.settings.nodes import NodeSettings, PeerSettings, SourceSettings, describe, key
from batsnode.settings.values import LIST_PARSERS, Parser, parse_path, parse_paths, suggest
from batsnode.storage.names import STANDARD_STREAM

if TYPE_CHECKING:
    from batsnode.settings.yaml_file import Entry

S = TypeVar("S", bound=NodeSettings)

ROLES: dict[str, type[NodeSettings]] = {"source": SourceSettings, "peer": PeerSettings}
PREFIX = "BATSNODE_"

_ALL = describe(SourceSettings) | describe(PeerSettings)
_OTHER_VARIABLES = ("BATSNODE_CONFIG", "BATSNODE_FIELD")


class Given(NamedTuple):
    value: Any
    origin: str
    """The flag, the variable, or the file and line."""


def flag(name: str) -> str:
    return "--" + key(name).replace("_", "-")


def load(
    kind: type[S], flags: Mapping[str, object], environ: Mapping[str, str], config: Path | None
) -> S:
    """The settings that apply. `flags` holds those given on the command line, by name."""
    values = {name: given.value for name, given in gather(kind, flags, environ, config).items()}
    if kind is SourceSettings and "file" not in values:
        raise UsageError(
            "nothing to send: name files or directories, as arguments or with --file PATH"
        )
    return kind(**values)


def gather(
    kind: type[NodeSettings],
    flags: Mapping[str, object],
    environ: Mapping[str, str],
    config: Path | None,
) -> dict[str, Given]:
    """Each setting of this role that was given anywhere, parsed, with its origin."""
    if config is None and environ.get("BATSNODE_CONFIG"):
        config = parse_path(environ["BATSNODE_CONFIG"])
    given: dict[str, Given] = {}
    if config is not None:
        from batsnode.settings.yaml_file import read_yaml

        given |= from_yaml(kind, read_yaml(config))
    given |= _from_environment(environ)
    given |= {name: _parse(_ALL[name].parser, text, flag(name)) for name, text in flags.items()}
    return {name: given[name] for name in describe(kind) if name in given}


def from_yaml(kind: type[NodeSettings], top: "Entry") -> dict[str, Given]:
    """One role's settings from a mapping that may serve both.

    A `source:` or `peer:` section beats the keys around it. The other role's settings are checked
    too, so that a mistake shows on the first machine that reads the file.
    """
    entries = _filled_in(top, [*_ALL, *ROLES])
    given = {name: _from_entry(name, entry) for name, entry in entries.items() if name in _ALL}
    for role, role_kind in ROLES.items():
        if role not in entries:
            continue
        if not entries[role].is_mapping:
            raise entries[role].error(
                f"is a section for the {role}'s settings; indent them below it"
                + (", or did you mean peers?" if role == "peer" else "")
            )
        for name, entry in _filled_in(entries[role], [*_ALL]).items():
            if name not in describe(role_kind):
                raise entry.error(f"is not a setting of a {role}; move it out of this section")
            value = _from_entry(name, entry)
            if role_kind is kind:
                given[name] = value
    return {name: given[name] for name in describe(kind) if name in given}


def _filled_in(mapping: "Entry", known: list[str]) -> dict[str, "Entry"]:
    names = {key(name): name for name in known}
    entries = {names[written]: entry for written, entry in mapping.fields(names).items()}
    # A bare 'key_file:' is more likely a slip than a wish for the default.
    for written, entry in mapping.pairs().items():
        if entry.is_blank and written.lower() not in ROLES:
            raise entry.error("has no value; give one, or remove the line")
    return entries


def _from_entry(name: str, entry: "Entry") -> Given:
    parser = _ALL[name].parser
    if parser is parse_paths:
        paths = [
            STANDARD_STREAM if item.text() == STANDARD_STREAM else item.path()
            for item in entry.items()
        ]
        return _parse(parser, paths, entry.where)
    return Given(entry.path() if parser is parse_path else entry.parse(parser), entry.where)


def _from_environment(environ: Mapping[str, str]) -> dict[str, Given]:
    names = {PREFIX + key(name).upper(): name for name in _ALL}
    given = {}
    for variable, text in environ.items():
        if not variable.startswith(PREFIX) or variable in _OTHER_VARIABLES or not text:
            continue
        if variable not in names:
            known = [each.removeprefix(PREFIX) for each in (*names, *_OTHER_VARIABLES)]
            cure = suggest(variable.removeprefix(PREFIX), known)
            cure = cure.replace("mean ", "mean " + PREFIX) if cure.endswith("?") else "unset it"
            raise UsageError(f"unknown setting {variable} in the environment; {cure}")
        parser = _ALL[names[variable]].parser
        value = _list_or_text(text) if parser in LIST_PARSERS else text
        given[names[variable]] = _parse(parser, value, variable)
    return given


def _list_or_text(text: str) -> list[str] | str:
    """Any separator could be part of a path, so several values are written as a JSON list."""
    with suppress(ValueError, RecursionError):
        if isinstance(items := json.loads(text), list) and all(isinstance(i, str) for i in items):
            return items
    return text


def _parse(parser: Parser[Any], text: object, origin: str) -> Given:
    try:
        return Given(parser(text), origin)
    except UsageError as error:
        raise UsageError(f"{origin}: {error}") from None
