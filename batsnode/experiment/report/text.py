"""Names in a log come from the network. These keep them text."""

import re


def printable(text: str, longest: int | None = None) -> str:
    """The text with control characters, direction marks and undecodable bytes spelt out."""
    spelt = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return spelt if longest is None or len(spelt) <= longest else spelt[: longest - 1] + "…"


def csv_cell(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula."""
    spelt = printable(text)
    return "'" + spelt if spelt.lstrip().startswith(("=", "+", "-", "@")) else spelt


def natural(name: str) -> str:
    """A key that sorts peer-10 after peer-9."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name)
