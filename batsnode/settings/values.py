"""Values as people write them: `5 Mbit/s`, `20%`, `10 min`, `2 GiB`.

Each parser takes text, or the value it would return, and raises UsageError with the cure. The
caller puts the setting's name and origin in front of the message.
"""

import difflib
import ipaddress
import json
import math
import os
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from batsnode.errors import StorageError, UsageError
from batsnode.protocol.limits import KNOWN_PEERS, MAX_NODE_NAME_BYTES
from batsnode.storage.limits import MAX_PATHS
from batsnode.storage.names import STANDARD_STREAM, check_delivered_name

T = TypeVar("T")
Parser = Callable[[object], T]

MIN_RATE = 10e3
MAX_RATE = 10e9

_QUANTITY = re.compile(r"([-+]?[.,]?[0-9](?:[0-9.,_']| (?=[0-9]))*(?:[eE][-+]?[0-9]+)?) *(.*)")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([,.' ])[0-9]{3}(\1[0-9]{3})*")
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BYTE_PREFIXES = _PREFIXES | {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SECONDS = {
    unit: seconds
    for units, seconds in (
        (("ms",), 1e-3),
        (("", "s", "sec", "secs", "second", "seconds"), 1),
        (("m", "min", "mins", "minute", "minutes"), 60),
        (("h", "hour", "hours"), 3600),
        (("d", "day", "days"), 86400),
    )
    for unit in units
}
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def accepts(sentence: str) -> Callable[[Parser[T]], Parser[T]]:
    """Gives a parser the sentence with which `--help` states its unit and its allowed values."""

    def mark(parser: Parser[T]) -> Parser[T]:
        vars(parser)["accepts"] = sentence
        return parser

    return mark


def accepted(parser: Parser[Any]) -> str:
    return getattr(parser, "accepts", "")


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for a misspelt word: the nearest known one, or all of them."""
    known = list(known)
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean {by_lower[nearest[0]]}?" if nearest else f"use one of {', '.join(known)}"


def _plain(value: object) -> str:
    # NFKC turns the no-break spaces and wide digits of pasted text into ordinary ones.
    return unicodedata.normalize("NFKC", str(value)).strip()


def _quantity(value: object, example: str) -> tuple[float, str]:
    """A finite number and the unit that follows it."""
    text = _plain(value)
    refusal = UsageError(f"{text!r} is not a number; write it like {example}")
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise refusal
    digits, unit = match.groups()
    if re.fullmatch(r"0[0-9]+", digits) and int(digits[-9:]) > 7:
        raise UsageError(f"{text!r} could be octal or decimal; leave out the leading zero")
    if grouped := _GROUPED.fullmatch(digits):
        separator, more_groups = grouped.groups()
        if separator in "' " or more_groups:
            digits = digits.replace(separator, "")
        elif isinstance(value, str) and (separator == "," or not unit):
            whole = digits.replace(separator, "")
            fraction = float(digits.replace(",", "."))
            spelt = f"{fraction:g}" if fraction == round(fraction, 2) else f"{fraction:.4f}"
            raise UsageError(f"{text!r} is ambiguous; write {whole}{unit} or {spelt}{unit}")
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        raise refusal from None
    if not math.isfinite(number):
        raise refusal
    return number, unit


def parse_number(value: object) -> float:
    number, unit = _quantity(value, "2.5")
    if unit:
        raise UsageError(f"{_plain(value)!r} is not a plain number; leave out {unit!r}")
    return number


def whole_number(low: int, high: int | None = None) -> Parser[int]:
    """A parser for the whole numbers from `low` to `high`."""
    wanted = f"of {low} or more" if high is None else f"from {low} to {high}"

    @accepts(f"A whole number {wanted}.".replace(str(2**64 - 1), "2^64 - 1"))
    def parse(value: object) -> int:
        text = _plain(value)
        exact = re.fullmatch(r"[1-9][0-9]{0,29}", text)  # A float would round a 64-bit seed.
        number, unit = (int(text), "") if exact else _quantity(value, str(max(low, 1)))
        if unit or number != int(number) or number < low or (high is not None and number > high):
            raise UsageError(f"{text!r} is not a whole number {wanted}")
        return int(number)

    return parse


@accepts("From 0 to below 1, like 0.2 or 20%.")
def parse_probability(value: object) -> float:
    """A loss: at least 0 and below 1, as `0.2` or `20%`."""
    number, unit = _quantity(value, "0.2 or 20%")
    text = _plain(value)
    if unit not in ("", "%"):
        raise UsageError(f"{text!r} is not a probability; write it like 0.2 or 20%")
    if not unit and 1 < number < 100:
        raise UsageError(f"{text} is not a probability; did you mean {number:g}%?")
    # Rounding makes 7% the very same float as 0.07.
    probability = round(number / 100, 15) if unit else number
    if not 0 <= probability < 1:
        raise UsageError(f"{text} is out of range; a loss is at least 0 and below 1 (100%)")
    return probability


@accepts("Three losses from 0 to 1, like 0,0.5,20%.")
def parse_losses(value: object) -> tuple[float, float, float]:
    """p0, p1 and p2. Here a loss may be total, which cuts a link."""
    parts: list[object]
    if isinstance(value, list | tuple):
        parts = list(value)
    else:
        text = _plain(value).replace(" %", "%")
        parts = list(re.split(r" *[;/] *" if re.search("[;/]", text) else " *, *| +", text))
    if len(parts) != 3:
        raise UsageError(f"needs three losses P0,P1,P2, not {len(parts)}; write it like 0,0.5,0.2")
    common, source, peer = (
        1.0 if re.fullmatch(r"1(\.0*)?|100 ?%", _plain(part)) else parse_probability(part)
        for part in parts
    )
    return common, source, peer


@accepts("Bit/s from 10k to 10G.")
def parse_rate(value: object) -> float:
    """Bit/s, as `5M`, `5 Mbit/s` or `500 kbps`."""
    number, unit = _quantity(value, "5M or 5 Mbit/s")
    text = _plain(value)
    match = re.fullmatch(r"(?i)([kmg]?) ?(|b|bits?|bytes?)(|/s|/sec|ps)", unit)
    if not match:
        raise UsageError(f"{text!r} is not a rate; write it like 5M or 5 Mbit/s")
    prefix, what, _ = match.groups()
    rate = round(number * _PREFIXES[prefix.lower()], 3)
    if what == "B" or what.lower().startswith("byte"):
        raise UsageError(
            f"{text!r} could mean bytes or bits; rates are in bit/s, so write "
            f"{number * 8:g}{prefix} for bytes or {number:g}{prefix} for bits"
        )
    if not prefix and 0 < rate < 1000:
        raise UsageError(f"{rate:g} bit/s is too slow to be meant; did you mean {number:g}M?")
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UsageError(f"{text!r} is out of range; give a rate from 10k to 10G")
    return float(rate)


@accepts("Bit/s from 10k to 10G, or auto.")
def parse_ceiling(value: object) -> float:
    """A rate, or `auto`, which is infinity."""
    return math.inf if value == math.inf or _plain(value).lower() == "auto" else parse_rate(value)


def byte_size(low: int, high: int | None = None) -> Parser[int]:
    """A parser for sizes from `low` to `high` bytes, as `1000`, `2M`, `2 MB` or `2 MiB`."""
    wanted = f"of {low} or more" if high is None else f"from {low} to {high}"

    @accepts(f"Bytes, {wanted.removeprefix('of ')}{'' if high else ', like 2MB or 2MiB'}.")
    def parse(value: object) -> int:
        number, unit = _quantity(value, "1000 or 2 MB")
        text = _plain(value)
        prefix = re.sub(r"b(ytes?)?$", "", unit.lower())
        if prefix not in _BYTE_PREFIXES:
            raise UsageError(f"{text!r} is not a size; write it like 1000, 2 MB or 2 MiB")
        size = number * _BYTE_PREFIXES[prefix]
        if not (low <= size <= (high or 2**63)) or (not prefix and size != int(size)):
            raise UsageError(f"{text!r} is not a whole number of bytes {wanted}")
        return round(size)

    return parse


parse_size = byte_size(0)


@accepts("Seconds from 0, or like 500ms, 10min, 2h, 7d.")
def parse_duration(value: object) -> float:
    """Seconds, as `30`, `30s`, `10 min`, `2h` or `7 days`. Zero is allowed."""
    number, unit = _quantity(value, "30, 30s or 10 min")
    text = _plain(value)
    if unit.lower() not in _SECONDS:
        raise UsageError(f"{text!r} is not a duration; write one number and unit, like 90s or 2h")
    seconds = number * _SECONDS[unit.lower()]
    if not 0 <= seconds <= 3650 * 86400:
        raise UsageError(f"{text!r} is out of range; give a duration from 0 to 3650 days")
    return float(seconds)


@accepts("Seconds above 0, or like 500ms, 10min, 2h, 7d.")
def parse_timeout(value: object) -> float:
    """A duration above zero."""
    if (seconds := parse_duration(value)) == 0:
        raise UsageError("must be longer than zero; write it like 30s")
    return seconds


def parse_switch(value: object) -> bool:
    text = _plain(value)
    if text.lower() not in _SWITCHES:
        raise UsageError(f"{text!r} is neither true nor false; write one of the two")
    return _SWITCHES[text.lower()]


def one_of(*choices: T) -> Parser[T]:
    """A parser for a few fixed words, in any case."""
    by_word = {str(choice).lower(): choice for choice in choices}

    @accepts(f"One of {', '.join(by_word)}.")
    def parse(value: object) -> T:
        text = _plain(value)
        if text.lower() not in by_word:
            raise UsageError(f"{text!r} is not known; {suggest(text, by_word)}")
        return by_word[text.lower()]

    return parse


def parse_text(value: object) -> str:
    """One line of printable text, not empty."""
    if not isinstance(value, str):
        raise UsageError(f"needs text, not {value!r}")
    if not (text := value.strip()):
        raise UsageError("is empty; give a value or leave the setting out")
    if not text.isprintable():
        raise UsageError(f"{text!r} has an unprintable character; take it out")
    return text


@accepts(f"Up to {MAX_NODE_NAME_BYTES} bytes.")
def parse_node_name(value: object) -> str:
    name = parse_text(value)
    if len(name.encode()) > MAX_NODE_NAME_BYTES:
        raise UsageError(f"{name!r} is over {MAX_NODE_NAME_BYTES} bytes; shorten it")
    return name


def parse_node_names(value: object) -> tuple[str, ...]:
    """Names with commas between them, or a list of such."""
    names: list[str] = []
    for text in map(parse_text, value if isinstance(value, list | tuple) else [value]):
        if not all(map(str.strip, parts := text.split(","))):
            raise UsageError(f"{text!r} has an empty name; write it like laptop-1,laptop-2")
        names += map(parse_node_name, parts)
    if len(names) > KNOWN_PEERS:
        raise UsageError(f"{len(names):,} names are more than the limit of {KNOWN_PEERS:,}")
    return tuple(dict.fromkeys(names))


def parse_path(value: object) -> Path:
    """A path. In text, a leading `~/` is the home directory."""
    if not isinstance(value, str | os.PathLike) or not (text := os.fsdecode(value)):
        raise UsageError(f"needs a path, not {value!r}")
    if "\0" in text:
        raise UsageError(f"{text!r} has a NUL character, which no path can hold")
    if isinstance(value, Path):
        return value
    at_home = isinstance(value, str) and text.split("/")[0] == "~"
    return Path(text).expanduser() if at_home else Path(text)


def parse_paths(value: object) -> Path | tuple[Path, ...]:
    """One path, or a list of them. A list of one is that path."""
    given = value if isinstance(value, list | tuple) else [value]
    if len(given) > MAX_PATHS:
        raise UsageError(
            f"{len(given):,} paths are more than the limit of {MAX_PATHS:,}; send their directory"
        )
    if not given:
        raise UsageError("needs at least one path")
    paths = tuple(map(_parse_sent_path, given))
    if paths.count(Path(STANDARD_STREAM)) > 1:
        raise UsageError("'-' is given twice, but standard input can be read only once")
    return paths if len(paths) > 1 else paths[0]


def _parse_sent_path(value: object) -> Path:
    """`./-` is a file, though `Path` would shorten it to `-`."""
    path = parse_path(value)
    return path.absolute() if str(path) == STANDARD_STREAM != str(value) else path


def parse_file_name(value: object) -> str:
    """The name of one entry of a directory."""
    name = _as_utf8(value)
    if "/" in name:
        raise UsageError(f"{name!r} has a slash; give a name, not a path")
    try:
        check_delivered_name(name.encode(errors="surrogateescape"))
    except StorageError as error:
        raise UsageError(str(error)) from None
    return name


def parse_patterns(value: object) -> tuple[str, ...]:
    """One shell pattern, or a list of them."""
    return tuple(map(_as_utf8, value if isinstance(value, list | tuple) else [value]))


def parse_name_patterns(value: object) -> tuple[str, ...]:
    """Patterns for the names under which things arrive. `album/` is `album`."""
    patterns = tuple(pattern.rstrip("/") or "/" for pattern in parse_patterns(value))
    if wrong := next((pattern for pattern in patterns if "/" in pattern), None):
        raise UsageError(f"{wrong!r} can match no name, since it has a slash; take that out")
    return patterns


LIST_PARSERS = (parse_paths, parse_patterns, parse_name_patterns, parse_node_names)
"""Their flags may be repeated, and their variables may hold a JSON list."""


def _as_utf8(value: object) -> str:
    """The same text under any locale. Under C, Python spells the bytes of an é as two escapes."""
    if not isinstance(value, str) or not value:
        raise UsageError(f"needs text that is not empty, not {value!r}")
    try:
        return value.encode(errors="surrogateescape").decode(errors="surrogateescape")
    except UnicodeError:
        raise UsageError(f"{value!r} is not valid text") from None


def parse_command(value: object) -> tuple[str, ...]:
    """A program and its arguments: a list, or a line with shell-like quotes. No shell runs it."""
    if isinstance(value, list | tuple):
        words = [str(word) for word in value]
    else:
        try:
            words = shlex.split(str(value))
        except ValueError:
            raise UsageError(f"{value!r} has an unclosed quote; close it") from None
        if operator := next((word for word in words if word in ("|", "&&", "||", ">", ">>")), None):
            raise UsageError(f"no shell runs this, so {operator!r} has no effect; use a script")
    if not words or not words[0] or any("\0" in word for word in words):
        raise UsageError("needs a program to run, like /usr/local/bin/unpack")
    return tuple(words)


parse_port = whole_number(1, 65535)


def parse_address(value: object) -> tuple[str, int]:
    """`PORT` on loopback, or `HOST:PORT`."""
    if isinstance(value, tuple) and len(value) == 2:
        host, port = value
    else:
        host, _, port = _plain(value).rpartition(":")
    try:
        return str(host).strip("[]") or "127.0.0.1", parse_port(port)
    except UsageError:
        raise UsageError(f"{value!r} is not an address; write 9464 or 127.0.0.1:9464") from None


def parse_group(value: object) -> str:
    """An IPv4 or IPv6 multicast address."""
    text = _plain(value)
    if "%" in text:
        raise UsageError(f"{text!r} names an interface; give that with --interface")
    try:
        address = ipaddress.ip_address(text.strip("[]"))
    except ValueError:
        address = None
    # An IPv6 group's scope is at least the link: 0 is reserved, and 1 never leaves the host.
    if (
        address is None
        or address.packed[0] not in (range(224, 240) if address.version == 4 else (0xFF,))
        or (address.version == 6 and address.packed[1] & 0xF < 2)
    ):
        raise UsageError(
            f"{text!r} is no multicast address for a network; write one like 239.255.77.1 "
            "or ff12::ba75, or leave it out to broadcast"
        )
    return str(address)


def spell(parser: Parser[Any], value: Any) -> str:
    """A parsed value as text that the same parser reads back."""
    if isinstance(value, bool):
        return str(value).lower()
    if value == math.inf:
        return "auto"
    if parser in (parse_rate, parse_ceiling):
        return f"{value / 1e6:.12g}M" if value >= 1e6 else f"{value / 1e3:.12g}k"
    if parser in (parse_duration, parse_timeout):
        units = (("d", 86400), ("h", 3600), ("min", 60))
        unit, seconds = next((each for each in units if value and not value % each[1]), ("s", 1))
        return f"{value / seconds:.12g}{unit}"
    if parser is parse_losses:
        return ",".join(f"{loss:.12g}" for loss in value)
    if parser in LIST_PARSERS and isinstance(value, tuple):
        return json.dumps([str(each) for each in value], ensure_ascii=False)
    if parser is parse_command:
        return shlex.join(value)
    if parser is parse_address:
        return f"[{value[0]}]:{value[1]}" if ":" in value[0] else f"{value[0]}:{value[1]}"
    return str(value)
