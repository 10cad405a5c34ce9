"""Tells of a changed control message at once, with no tshark."""

import re
from pathlib import Path

from batsnode.protocol.format.messages import Message

DISSECTOR = Path(__file__).parents[2] / "wireshark/batsnode.lua"


def test_the_dissector_lists_each_messages_fields_in_order():
    table = re.search(r"^local MESSAGES = \{(.*?)^\}", DISSECTOR.read_text(), re.M | re.S)[1]
    parts = re.split(r"(\w+) = ", table)[1:]
    listed = {
        name: tuple(re.findall(r"(\w+):", fields))
        for name, fields in zip(parts[::2], parts[1::2], strict=True)
    }
    assert listed == {
        shape.__name__.lower(): shape.__struct_fields__ for shape in Message.__subclasses__()
    }
