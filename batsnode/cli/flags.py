"""The flags of `source` and `peer`, derived from the settings."""

from batsnode.settings.layers import ROLES, flag
from batsnode.settings.nodes import describe
from batsnode.settings.values import LIST_PARSERS

Flags = dict[str, str | list[str]]
"""What a command line gave, as text, by the name of the setting. `config` is the YAML file."""


def switches(role: str) -> dict[str, tuple[str, str]]:
    """Each flag that takes no value, with the setting and the value that it stands for.

    Every switch has an opposite, or no flag could beat a `true` in the environment or the file.
    """
    found: dict[str, tuple[str, str]] = {}
    for name, setting in describe(ROLES[role]).items():
        if not setting.metavar:
            opposite = name.removeprefix("no_") if name.startswith("no_") else f"no_{name}"
            found |= {flag(name): (name, "true"), flag(opposite): (name, "false")}
    return found


def repeatable(role: str) -> set[str]:
    return {name for name, each in describe(ROLES[role]).items() if each.parser in LIST_PARSERS}


def read_plain(role: str, arguments: list[str]) -> Flags | None:
    """The flags of a line made of known options and paths alone; None for any other line."""
    bare = switches(role)
    valued = {flag(name): name for name in (*describe(ROLES[role]), "config")}
    flags: Flags = {}
    lists: dict[str, list[str]] = {name: [] for name in repeatable(role)}
    paths: list[str] = []
    words = iter(arguments)
    for word in words:
        option, equals, attached = word.partition("=")
        if word in bare:
            name, value = bare[word]
            flags[name] = value
        elif option in valued and option not in bare:
            given = attached if equals else next(words, None)
            if given is None or (not equals and given.startswith("--")):
                return None
            if valued[option] in lists:
                lists[valued[option]].append(given)
            else:
                flags[valued[option]] = given
        elif role == "source" and word == "--":
            paths += words
        elif role == "source" and (word == "-" or not word.startswith("-")):
            paths.append(word)
        else:
            return None
    if paths:
        lists["file"] += paths
    return flags | {name: given for name, given in lists.items() if given}
