"""`batsnode config check`."""

import json
import math
import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from batsnode.cli.console import print_json
from batsnode.cli.tables import aligned
from batsnode.settings.layers import ROLES, Given, gather
from batsnode.settings.nodes import Setting, defaults, describe, key
from batsnode.settings.values import LIST_PARSERS, spell

config = typer.Typer(help="Work with settings files.")


@config.command()
def check(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="FILE", help="A YAML file. Default: $BATSNODE_CONFIG, or none."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check a settings file, and print what would apply to each role with where it comes from.

    Example: batsnode config check group.yaml
    """
    roles = {role: _applying(role, file) for role in ROLES}
    if as_json:
        print_json(
            {
                role: {key(name): _as_json(given.value) for name, given in applying.items()}
                for role, applying in roles.items()
            }
        )
        return
    for role, applying in roles.items():
        settings = describe(ROLES[role])
        rows = [
            (f"  {key(name)}: {_as_yaml(settings[name], given.value)}", f"# {given.origin}")
            for name, given in applying.items()
        ]
        print(f"{role}:", *aligned(rows, "<<"), sep="\n")


def _applying(role: str, file: Path | None) -> dict[str, Given]:
    kind = ROLES[role]
    given = gather(kind, {}, os.environ, file)
    # Building the settings applies the rules that span several. --file may come later.
    stand_in: dict[str, Any] = {"file": Path()} if role == "source" else {}
    built = kind(**(stand_in | {name: each.value for name, each in given.items()}))
    usual = {name: getattr(built, name) for name in defaults(kind)}
    return {name: given.get(name, Given(usual.get(name), "default")) for name in describe(kind)}


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_as_json, value))
    if value == math.inf:
        return "auto"
    return str(value) if isinstance(value, Path) else value


def _as_yaml(setting: Setting, value: Any) -> str:
    if value is None:
        return "null"
    text = spell(setting.parser, value)
    if setting.parser in LIST_PARSERS and isinstance(value, tuple):
        return text
    is_plain = re.fullmatch(r"[\w./][\w./,:-]*(?<!:)", text) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=False)
