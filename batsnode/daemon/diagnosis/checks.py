"""What `batsnode doctor` looks at on this host."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from batsnode.daemon.broadcast import WANTED_RECEIVE_BUFFER, BroadcastSocket
from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis.finding import Finding, problem
from batsnode.daemon.diagnosis.firewall import check_firewall
from batsnode.daemon.diagnosis.survey import Survey
from batsnode.daemon.interfaces import Interface, find_interface
from batsnode.daemon.radio.adhoc import read_membership
from batsnode.daemon.radio.card import Card, read_card, wireless_names
from batsnode.daemon.radio.cell import Cell
from batsnode.daemon.reverse_path import find_filter
from batsnode.errors import BatsnodeError, UsageError
from batsnode.storage.keys import is_exposed, read_key

_RECEIVE_LIMIT = Path("/proc/sys/net/core/rmem_max")
_RATE_MARGIN = 0.9
"""A measured rate is good to about a tenth."""


def check_link(
    name: str | None, destination: Destination
) -> tuple[Interface | None, list[Finding]]:
    """The interface that a node would use, if it could broadcast there, and the findings."""
    try:
        interface = _locate(name)
    except UsageError as error:
        return None, [problem("interface", error)]
    findings = [_check_interface(interface)]
    cell = None
    if interface.wireless:
        try:
            membership = read_membership(interface.name)
            cell = membership.cell if membership else None
            findings += check_card(read_card(interface.name), cell)
        except BatsnodeError as error:
            findings.append(Finding("mode", "warning", "the card could not be asked", str(error)))
    findings.append(_check_address(interface, destination))
    if interface.obstacle() or destination.obstacle(interface):
        return None, findings
    if not destination.ipv6:
        findings.append(_check_reverse_path(interface, cell))
    try:
        with closing(BroadcastSocket(interface, destination)) as socket:
            findings.append(Finding("port", "ok", f"UDP {destination.port} can be bound"))
            return interface, [*findings, check_firewall(socket, interface.name, destination)]
    except UsageError as error:
        return None, [*findings, problem("port", error)]


def _locate(name: str | None) -> Interface:
    # Nodes pass over a card that is down. If it is the only one, it is the one to explain.
    cards = wireless_names()
    return find_interface(cards[0] if name is None and len(cards) == 1 else name)


def _join(name: str) -> str:
    return f"run `sudo batsnode adhoc join --interface {name}`"


def _check_interface(interface: Interface) -> Finding:
    name = interface.name
    if not interface.up:
        cure = _join(name) if interface.wireless else f"run `sudo ip link set {name} up`"
        return Finding("interface", "problem", f"{name} is down", cure)
    if not interface.running and not interface.wireless:
        return Finding("interface", "problem", f"{name} has no carrier", "plug its cable in")
    if obstacle := interface.obstacle():
        return problem("interface", obstacle)
    kind = "wireless" if interface.wireless else "loopback" if interface.loopback else "wired"
    return Finding("interface", "ok", f"{name} is up: {kind}, MTU {interface.mtu}")


def _check_address(interface: Interface, destination: Destination) -> Finding:
    if obstacle := destination.obstacle(interface):
        return problem("address", obstacle)
    target = f"{'group' if destination.group else 'broadcast'} {destination.address(interface)}"
    return Finding("address", "ok", f"{interface.shown_address}, {target}")


def _check_reverse_path(interface: Interface, cell: Cell | None) -> Finding:
    found = find_filter(interface)
    if found is None:
        return Finding("rp_filter", "ok", "hosts of any address are heard")
    if not found.heard:
        return Finding("rp_filter", "problem", str(found), found.cure)
    if cell and interface.address and interface.address.is_link_local:
        return Finding("rp_filter", "ok", f"{found}, where `adhoc join` puts every host")
    return Finding("rp_filter", "warning", str(found), f"if a host is outside, {found.cure}")


def check_card(card: Card, cell: Cell | None) -> Iterator[Finding]:
    """`cell` is what `batsnode adhoc join` set up on this card, if it did."""
    join = _join(card.name)
    if card.blocked:
        cure = "run `sudo rfkill unblock wifi`, or use its switch"
        yield Finding("radio", "problem", f"{card.name} is switched off", cure)
    if card.mode != "IBSS":
        yield from _check_other_mode(card, join)
        return
    yield Finding("mode", "ok", "ad-hoc")
    yield _check_cell(card, cell, join)
    drivers = ["NetworkManager"] * card.network_manager + ["wpa_supplicant"] * bool(
        card.supplicants
    )
    if drivers:
        detail = f"{' and '.join(drivers)} may scan with {card.name}, or take it away"
        yield Finding("control", "warning", detail, join)
    else:
        yield Finding("control", "ok", "NetworkManager and wpa_supplicant are off the card")
    if card.power_save:
        cure = f"run `sudo iw dev {card.name} set power_save off`"
        yield Finding("power saving", "warning", "on, so the card may sleep through frames", cure)
    else:
        yield Finding("power saving", "ok", "off")


def _check_other_mode(card: Card, join: str) -> Iterator[Finding]:
    cure = join if card.can_join else "use a card whose driver has an ad-hoc (IBSS) mode"
    if card.ssid:
        detail = f"{card.mode}, not ad-hoc: an access point repeats broadcasts slowly, if at all"
        yield Finding("mode", "warning", detail, cure)
    else:
        yield Finding("mode", "problem", f"{card.mode}, not ad-hoc", cure)
        yield Finding("cell", "problem", f"{card.name} is in no cell", cure)


def _check_cell(card: Card, cell: Cell | None, join: str) -> Finding:
    if card.bssid is None:
        return Finding("cell", "problem", f"{card.name} is in no cell", join)
    place = f"{card.ssid or 'unnamed'}, BSSID {card.bssid}, {card.frequency} MHz"
    if cell is None or (cell.bssid, cell.frequency) != (card.bssid, card.frequency):
        detail = f"{place}; joined by other means, so it may split, or broadcast at 1 Mbit/s"
        return Finding("cell", "warning", detail, join)
    return Finding("cell", "ok", f"{place}, broadcast rate set to {cell.broadcast_rate:g} Mbit/s")


def check_buffers(limit_file: Path = _RECEIVE_LIMIT) -> Finding:
    cure = (
        f"run `sudo sysctl -w net.core.rmem_max={WANTED_RECEIVE_BUFFER}`; "
        "`batsnode install` makes this setting permanent"
    )
    try:
        limit = int(limit_file.read_text())
    except OSError:
        return Finding("buffers", "warning", "net.core.rmem_max is not visible from here", cure)
    detail = f"a socket may queue {limit >> 10} KiB"
    if limit < WANTED_RECEIVE_BUFFER:
        return Finding("buffers", "warning", f"{detail}, so a busy node may drop frames", cure)
    return Finding("buffers", "ok", detail)


def check_key(path: Path | None, *, required: bool, open_network: bool) -> Finding:
    if path is None:
        if open_network:
            return Finding("key", "ok", "none: the settings say that the network is open")
        return Finding(
            "key",
            "problem" if required else "warning",
            "none, so anyone in range can read and send files",
            "run `batsnode keygen group.key`, and give that file to every node with --key-file",
        )
    try:
        read_key(path)
    except UsageError as error:
        return problem("key", error)
    if is_exposed(path):
        return Finding("key", "warning", f"every user can read {path}", f"run `chmod 600 {path}`")
    return Finding("key", "ok", f"{path} holds a key")


def check_kernel() -> Finding:
    from batsnode import gf256

    try:
        name, compiled = gf256.backend_name(), gf256.is_compiled()
    except UsageError as error:
        return problem("field kernel", error)
    if compiled:
        return Finding("field kernel", "ok", name)
    cure = (
        "unset BATSNODE_FIELD"
        if os.environ.get("BATSNODE_FIELD")
        else "install a C compiler and the Python headers, then install batsnode again"
    )
    return Finding("field kernel", "warning", f"{name}, much slower than the compiled one", cure)


def judge_survey(survey: Survey | None, port: int, rate: float) -> Iterator[Finding]:
    """What a probe means for a transfer at `rate` bit/s."""
    if survey is None:
        yield Finding(
            "peers",
            "problem",
            "none answered",
            "start `batsnode peer` on the other hosts, with the same cell, port and key, "
            f"and let UDP port {port} through every firewall",
        )
        return
    yield Finding("peers", "ok", f"{len(survey.peers)} answered")
    if survey.unanswered:
        detail = f"heard of, but no report arrived from {', '.join(survey.unanswered)}"
        yield Finding("peers", "warning", detail, "move them closer, or lower --broadcast-rate")
    if survey.rate is None:
        return
    carried = f"the link carries {survey.rate / 1e6:.3g} Mbit/s"
    if survey.rate < _RATE_MARGIN * rate:
        yield Finding(
            "rate",
            "warning",
            f"{carried}, less than the {rate / 1e6:g} of --rate",
            "lower --rate, or join with a higher --broadcast-rate; if the driver ignores that, "
            "a 5 GHz --channel carries about 5 Mbit/s",
        )
    else:
        yield Finding("rate", "ok", f"{carried}, enough for the {rate / 1e6:g} of --rate")
