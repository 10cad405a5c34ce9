"""`--help` for every command: each option's allowed values and unit, then its default.

The allowed values come from the parser that checks them. A command's module names its parsers in a
function `option_parsers`, which is called only for help. Options that are settings need not.
"""

import re
from collections.abc import Mapping
from typing import Any

from batsnode.settings.layers import ROLES
from batsnode.settings.nodes import describe
from batsnode.settings.values import Parser, accepted

_DEFAULT = re.compile(r" *\bDefault: .*")
_SWITCHES = "Every switch is off by default."


def complete_help(command: Any, context: Any, parsers: Mapping[str, Parser[Any]] | None) -> None:
    if parsers is None:
        parsers = {n: each.parser for kind in ROLES.values() for n, each in describe(kind).items()}
    for parameter in command.get_params(context):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""  # Typer shows '<bool>', as if a switch took a value.
        elif parameter.param_type_name == "option":
            _explain(parameter, parsers.get(parameter.name))
        else:
            parameter.display_type_rich = lambda ctx: None  # Or it would show '<list[str]>'.
    if any(getattr(parameter, "is_flag", False) for parameter in command.params):
        command.epilog = _SWITCHES
    for subcommand in getattr(command, "commands", {}).values():
        complete_help(subcommand, context, parsers)


def _explain(option: Any, parser: Parser[Any] | None) -> None:
    text = option.help or ""
    default = stated[0].strip() if (stated := _DEFAULT.search(text)) else ""
    if not default and option.default is not None:
        default = f"Default: {option.default}."
    parts = _DEFAULT.sub("", text), parser and accepted(parser), default
    option.help, option.show_default = " ".join(filter(None, parts)), False
