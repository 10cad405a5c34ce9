"""What `--help` owes a newcomer, for every command."""

import re
import shlex

import pytest
import typer

from batsnode.cli import app

NAMES = [name for group in app.COMMANDS.values() for name in group]
NUMERIC = {"N", "K", "M", "F", "P", "ETA", "SEED", "FRAMES", "BYTES", "SECONDS", "TIME"}
UNITS = {"BIT/S": "Bit/s", "BYTES": "Bytes", "SECONDS": "Seconds", "TIME": "Seconds"}


def leaves(name):
    """The command, or its subcommands, as `--help` shows them, by their words."""
    root = typer.main.get_command(app.app)
    command = root.resolve_command(root.context_class(root), [name, "--help"])[1]
    inner = getattr(command, "commands", {})
    return {f"{name} {word}": each for word, each in inner.items()} or {name: command}


@pytest.mark.parametrize("name", NAMES)
def test_each_option_states_its_default_unit_and_range(name):
    faults = []
    for command in leaves(name).values():
        for option in command.params:
            if option.param_type_name != "option" or option.is_flag or option.hidden:
                continue
            meaning, found, _ = option.help.partition("Default: ")
            if not found:
                faults.append(f"{option.opts[0]}: add 'Default: ...'")
            if UNITS.get(option.metavar, "") not in meaning:
                faults.append(f"{option.opts[0]}: no unit")
            is_numeric = option.metavar in NUMERIC or option.metavar.endswith("/S")
            if is_numeric and not re.search(r"\d\w? (to|or more)|(above|from|at most) \d", meaning):
                faults.append(f"{option.opts[0]}: no range")
    assert faults == []


@pytest.mark.parametrize("name", NAMES)
def test_each_command_has_an_example_that_parses(name):
    for words, command in leaves(name).items():
        example = re.search(rf"Example: (?:sudo )?batsnode {words}\b(.*)", command.help)
        assert example, words
        command.make_context(words, shlex.split(example[1]))


def test_the_printed_help_has_what_the_parser_allows(batsnode, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    text = " ".join(batsnode("source", "-h").stdout.replace("│", " ").split())
    assert "UDP port. A whole number from 1 to 65535. Default: 22870." in text
    assert "One of informed, usefulness. Default: informed." in text
