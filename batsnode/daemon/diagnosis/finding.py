"""One line of what `batsnode doctor` says. Each finding that is not good has a cure."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    check: str
    status: Literal["ok", "warning", "problem"]
    """A warning costs speed or safety. A problem stops a transfer."""
    detail: str
    cure: str | None = None


def problem(check: str, message: object) -> Finding:
    """From an error's one line, which gives the cause and then the cure."""
    text = str(message)
    cause, _, cure = text.partition("; ") if "; " in text else text.rpartition(": ")
    return Finding(check, "problem", cause or cure, cure if cause else None)
