"""`batsnode keygen`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from batsnode.cli.console import say
from batsnode.storage.keys import write_key


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the key.")],
) -> None:
    """Write a new group key that only you can read. An existing file is never overwritten.

    Example: batsnode keygen group.key
    """
    write_key(file)
    say(f"wrote a new group key to {file}")
    say(f"copy it to every node, and start each with --key-file {shlex.quote(str(file))}")
