"""What `batsnode doctor` looks at on this host."""

import os
from contextlib import closing
from pathlib import Path

from batsnode.daemon.broadcast import WANTED_RECEIVE_BUFFER, BroadcastSocket
from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis.finding import Finding, problem
from batsnode.daemon.diagnosis.firewall import check_firewall
from batsnode.daemon.diagnosis.wireless import check_card, way_in
from batsnode.daemon.interfaces import Interface, find_interface
from batsnode.daemon.radio.adhoc import read_membership
from batsnode.daemon.radio.card import bare_radios, read_card, wireless_names
from batsnode.daemon.radio.cell import Cell
from batsnode.daemon.reverse_path import find_filter
from batsnode.errors import BatsnodeError, UsageError
from batsnode.storage.keys import is_exposed, read_key

_RECEIVE_LIMIT = Path("/proc/sys/net/core/rmem_max")


def check_link(
    name: str | None, destination: Destination
) -> tuple[Interface | None, list[Finding]]:
    """The interface that a node would use, if it could broadcast there, and the findings."""
    try:
        interface = _locate(name)
    except UsageError as error:
        if name is None and not wireless_names() and bare_radios():
            detail = "the wireless card has no interface, as after iwd has stopped"
            cure = "start iwd, or run `sudo batsnode adhoc join`, which makes one"
            return None, [Finding("interface", "problem", detail, cure)]
        return None, [problem("interface", error)]
    cell, findings, raise_it = None, [], f"run `sudo ip link set {interface.name} up`"
    if interface.wireless:
        try:
            membership, card = read_membership(interface.name), read_card(interface.name)
            cell = membership.cell if membership else None
            findings, raise_it = list(check_card(card, cell)), way_in(card, cell)
        except BatsnodeError as error:
            findings = [Finding("mode", "warning", "the card could not be asked", str(error))]
    findings.insert(0, _check_interface(interface, raise_it))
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


def _check_interface(interface: Interface, raise_it: str) -> Finding:
    name = interface.name
    if not interface.up:
        return Finding("interface", "problem", f"{name} is down", raise_it)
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
