"""Print batsnode(1), made from the help of every command."""

import inspect
from collections.abc import Iterator
from typing import Any

import typer

from batsnode import __version__
from batsnode.cli.app import app

CLOSING = r""".SH FILES
.TP
.I /etc/batsnode/
The settings and the key of the services.
.TP
.I /var/lib/batsnode/inbox/
Where the peer service delivers files.
.TP
.I /var/spool/batsnode/outbox/
What is put here, the source service sends.
.SH SEE ALSO
The manual, which begins at
.IR /usr/share/doc/batsnode/README.md ."""


def roff(text: str) -> str:
    """One line of text that no formatter takes for a command."""
    return r"\&" + " ".join(text.split()).replace("\\", r"\e").replace("-", r"\-")


def paragraphs(text: str | None) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text or "").replace("\b", "").split("\n\n"):
        yield f".PP\n{roff(paragraph)}"


def options(command: Any, context: Any) -> Iterator[str]:
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            yield f".TP\n.B {roff(record[0])}\n{roff(record[1])}"


def subcommands(group: Any, parent: Any) -> Iterator[str]:
    for name in list(getattr(group, "commands", ())):
        _, command, _ = group.resolve_command(parent, [name])
        context = typer.Context(command, parent, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield f".SS {roff(usage)}"
        yield from paragraphs(command.help)
        yield from options(command, context)
        if command.epilog:
            yield from paragraphs(command.epilog)
        yield from subcommands(command, context)


def page() -> Iterator[str]:
    group = typer.main.get_command(app)
    context = typer.Context(group, info_name="batsnode")
    yield f'.TH BATSNODE 1 "" "batsnode {__version__}" "User Commands"\n.nh\n.ad l'
    yield ".SH NAME\nbatsnode \\- broadcast a file to nearby machines over bad Wi-Fi"
    yield ".SH SYNOPSIS\n.B batsnode\n.I COMMAND\n.RI [ OPTIONS ]"
    yield ".SH DESCRIPTION"
    yield from paragraphs(group.help)
    yield from options(group, context)
    yield ".SH COMMANDS"
    yield from subcommands(group, context)
    yield CLOSING


if __name__ == "__main__":
    print(*page(), sep="\n")
