"""Tells of a changed control message at once, with no tshark."""

import re
from pathlib import Path

from batsnode.protocol.format import messages, rows

DISSECTOR = Path(__file__).parents[2] / "wireshark/batsnode.lua"


def test_the_dissector_lists_each_messages_fields_in_order():
    table = re.search(r"^local MESSAGES = \{(.*?)^\}", DISSECTOR.read_text(), re.M | re.S)[1]
    parts = re.split(r"(\w+) = ", table)[1:]
    listed = {
        name: tuple(re.findall(r"(\w+):", fields))
        for name, fields in zip(parts[::2], parts[1::2], strict=True)
    }
    del listed["survey"]  # Only release 1 writes it.
    del listed["absentee"]  # A plain pair.
    shapes = [*vars(messages).values(), *vars(rows).values()]
    assert listed == {
        shape.__name__.lower(): shape.__struct_fields__
        for shape in shapes
        if shape in messages.Message.__subclasses__()
    }
