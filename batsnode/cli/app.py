"""The list of commands. Each is imported only when it is run."""

import importlib
from types import ModuleType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from batsnode import __version__
from batsnode.cli.help import complete_help
from batsnode.errors import UsageError
from batsnode.settings.layers import ROLES, flag
from batsnode.settings.nodes import describe
from batsnode.settings.values import suggest

# Module `batsnode.cli.NAME` holds NAME: a command function, or a typer.Typer with subcommands.
COMMANDS = {
    "Transfer": {
        "source": "Broadcast files or directories, then report on each peer.",
        "peer": "Receive files and help the other peers.",
        "demo": "Run a source and three peers on this machine.",
    },
    "Set-up and operation": {
        "adhoc": "Join or leave a Wi-Fi cell that needs no access point.",
        "keygen": "Write a new group key.",
        "config": "Check a settings file.",
        "doctor": "Check this machine and the link, and give the cures.",
        "install": "Install the systemd units.",
        "status": "Show what a running node is doing.",
    },
    "Research": {
        "plan": "Work out the paper's analysis for a channel.",
        "simulate": "Run the protocol on a virtual clock.",
        "sweep": "Simulate over ranges of parameters, into CSV.",
        "testbed": "Run one experiment on several hosts.",
        "report": "Make plots and tables from logs.",
    },
}


class _LazyGroup(TyperGroup):
    """Lists placeholders, and loads the one command that is asked for."""

    def __init__(self, **attributes: Any) -> None:
        super().__init__(**attributes)
        for panel, commands in COMMANDS.items():
            for name, summary in commands.items():
                self.add_command(TyperCommand(name, help=summary, rich_help_panel=panel))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name = args[0]
        if name in self.commands:
            self.add_command(_load(name), name)
            if {"--help", "-h"} & set(args):
                parsers = getattr(_module(name), "option_parsers", lambda: None)()
                complete_help(self.commands[name], ctx, parsers)
        elif not ctx.resilient_parsing and not name.startswith("-"):
            raise UsageError(f"unknown command {name!r}; {suggest(name, self.commands)}")
        return super().resolve_command(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        complete_help(self, ctx, {})
        super().format_help(ctx, formatter)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"batsnode.cli.{name}")


def _load(name: str) -> Any:
    command = getattr(_module(name), name)
    holder = typer.Typer(add_completion=False)
    if isinstance(command, typer.Typer):
        holder.add_typer(command, name=name)
    else:
        holder.command(name)(command)
    return typer.main.get_group(holder).commands[name]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"batsnode {__version__}")
        raise typer.Exit


app = typer.Typer(cls=_LazyGroup, context_settings={"help_option_names": ["--help", "-h"]})


@app.callback()
def _batsnode(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Get a file to a group of nearby machines over a bad wireless link.

    Start with 'batsnode demo'.
    """


def run(arguments: list[str]) -> int:
    """Run a command line through typer, whose complaints become one-line usage errors."""
    try:
        code = typer.main.get_command(app).main(
            arguments or ["--help"], prog_name="batsnode", standalone_mode=False
        )
    except typer.Abort:
        return 1
    except typer.TyperException as error:
        raise UsageError(_one_line(error)) from None
    return code if isinstance(code, int) else 0


def _one_line(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    message = " ".join(error.format_message().split()).rstrip(".") or "missing command"
    if context and hasattr(error, "possibilities"):
        option = getattr(error, "option_name", "")
        message = f"no such option: {option}"
        if context.info_name in ROLES:
            for role, kind in ROLES.items():
                if option in map(flag, describe(kind)):
                    return f"{option} is an option of 'batsnode {role}'; give it there"
        if error.possibilities:
            return f"{message}; {suggest(option, error.possibilities)}"
    if context and context.info_name == "demo" and "extra argument" in message:
        return f"{message.replace('Got ', '', 1)}; name one file or directory with --file PATH"
    path = context.command_path if context else "batsnode"
    return f"{message[0].lower()}{message[1:]}; see '{path} --help'"
