"""`source` and `peer` as typer commands, for `--help`, completion and usage errors."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from batsnode.cli.flags import Flags, repeatable, switches
from batsnode.cli.node import run_node
from batsnode.errors import UsageError
from batsnode.settings import nodes
from batsnode.settings.layers import ROLES, flag
from batsnode.settings.values import spell

_GROUPS = (
    nodes.TRANSFER,
    nodes.NETWORK,
    nodes.PLANNING,
    nodes.OUTPUT,
    nodes.SERVICE,
    nodes.EXPERIMENT,
)
_CHOICES = {"scheduler": ("informed", "usefulness"), "objective": ("total", "source")}
_ORIGINS = """
A flag beats BATSNODE_* in the environment, which beats the file of --config."""


def node_command(role: str, summary: str, example: str) -> Callable[..., None]:
    """A command function with one option for each setting of the role."""
    bare = {"switch" + name.replace("-", "_"): meaning for name, meaning in switches(role).items()}

    def command(paths: list[str] | None = None, **given: Any) -> None:
        flags: Flags = {}
        for name, value in given.items():
            if value is True:
                flags[bare[name][0]] = bare[name][1]
            elif value or value == "":
                for text in [value] if isinstance(value, str) else value:
                    if text.startswith("--"):
                        raise UsageError(f"{flag(name)} needs a value before {text}")
                flags[name] = value if isinstance(value, str) else list(value)
        if paths:
            flags["file"] = [*flags.get("file", ()), *paths]
        raise typer.Exit(run_node(role, flags))

    command.__doc__ = f"{inspect.cleandoc(summary)}\n{_ORIGINS}\n\nExample: {example}"
    command.__signature__ = inspect.Signature(_parameters(role))  # type: ignore[attr-defined]
    return command


def _parameters(role: str) -> list[inspect.Parameter]:
    settings, defaults = nodes.describe(ROLES[role]), nodes.defaults(ROLES[role])
    config = typer.Option(
        "--config",
        metavar="FILE",
        help="Read settings from this YAML file. Default: $BATSNODE_CONFIG, or none.",
    )
    parameters = [_parameter("config", str | None, config, None)]
    if role == "source":
        paths = typer.Argument(
            metavar="PATH",
            help="Files and directories to send, or - for stdin.",
            show_default=False,
        )
        parameters.append(_parameter("paths", list[str] | None, paths, None))
    for name, setting in sorted(settings.items(), key=lambda each: _GROUPS.index(each[1].group)):
        shown: dict[str, Any] = {"rich_help_panel": setting.group}
        if setting.metavar:
            usual = defaults.get(name)
            usual = "none" if usual in (None, ()) else spell(setting.parser, usual)
            default = "" if "Default" in setting.help else f" Default: {usual}."
            option = _option(
                flag(name),
                help=setting.help + default,
                metavar=setting.metavar,
                autocompletion=_completer(name),
                **shown,
            )
            kind = list[str] if name in repeatable(role) else str
            parameters.append(_parameter(name, kind | None, option, None))
            continue
        for spelling, (switched, value) in switches(role).items():
            if switched == name:
                looks = shown if value == "true" else {"hidden": True}
                option = _option(spelling, help=setting.help, **looks)
                parameters.append(
                    _parameter("switch" + spelling.replace("-", "_"), bool, option, False)
                )
    return parameters


def _option(spelling: str, **attributes: Any) -> Any:
    return typer.Option(spelling, show_default=False, **attributes)


def _parameter(name: str, kind: Any, option: Any, default: object) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def _completer(name: str) -> Callable[[], list[str]] | None:
    if name == "interface":
        return _interfaces
    return (lambda: list(_CHOICES[name])) if name in _CHOICES else None


def _interfaces() -> list[str]:
    import socket

    return [name for _, name in socket.if_nameindex()]
