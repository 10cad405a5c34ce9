"""What doctor says of a wireless card: the ways that it can take, and the one that it is on."""

from collections.abc import Iterator
from dataclasses import replace

from batsnode.daemon.diagnosis.finding import Finding, problem
from batsnode.daemon.radio import plan
from batsnode.daemon.radio.card import ADHOC_MODE, MESH_MODE, Card
from batsnode.daemon.radio.cell import Cell


def check_card(card: Card, cell: Cell | None) -> Iterator[Finding]:
    """`cell` is what `batsnode adhoc join` set up on this card, if it did."""
    yield _check_ways(card)
    if card.blocked:
        cure = "run `sudo rfkill unblock wifi`, or use its switch"
        yield Finding("radio", "problem", f"{card.name} is switched off", cure)
    if card.mode in (ADHOC_MODE, MESH_MODE):
        yield Finding("mode", "ok", "ad-hoc" if card.mode == ADHOC_MODE else "802.11s mesh")
        yield _check_cell(card, cell)
        yield _check_control(card, cell)
        if warning := plan.rate_warning(card):
            yield _warning("driver", warning)
    elif card.ssid:
        role = "runs" if card.mode == "AP" else "is a client of"
        yield Finding("mode", "ok", f"{card.name} {role} the access point {card.ssid}")
    else:
        cure = way_in(card, cell)
        yield Finding("mode", "problem", f"{card.mode}, and on no network", cure)
        yield Finding("cell", "problem", f"{card.name} is in no cell", cure)
        return
    if card.power_save:
        cure = f"run `sudo iw dev {card.name} set power_save off`"
        yield Finding("power saving", "warning", "on, so the card may sleep through frames", cure)
    else:
        yield Finding("power saving", "ok", "off")


def way_in(card: Card, cell: Cell | None) -> str:
    """How to get the card onto a network."""
    if cell:
        return _join(card, cell)
    can = card.abilities
    return "connect it to an access point" + f", or {_join(card, None)}" * (can.adhoc or can.mesh)


def _join(card: Card, cell: Cell | None) -> str:
    needs_mesh = card.mode == MESH_MODE or not card.abilities.adhoc
    options = cell.options() if cell else ["--mesh"] * needs_mesh
    return f"run `{' '.join(['sudo batsnode adhoc join --interface', card.name, *options])}`"


def _warning(check: str, message: str) -> Finding:
    return replace(problem(check, message), status="warning")


def _check_ways(card: Card) -> Finding:
    can = card.abilities
    ways = ["an access point"]
    ways += ["ad-hoc (`adhoc join`)"] * can.adhoc + ["802.11s (`adhoc join --mesh`)"] * can.mesh
    driver = f" ({can.driver})" if can.driver else ""
    only = "only " if len(ways) == 1 else ""
    return Finding("card", "ok", f"{card.name}{driver} can use {only}{', '.join(ways)}")


def _check_cell(card: Card, cell: Cell | None) -> Finding:
    mesh, join = card.mode == MESH_MODE, _join(card, cell)
    if not (card.frequency if mesh else card.bssid):
        lasting = "; `--stay` or `batsnode install` rejoins after each suspend" if cell else ""
        return Finding("cell", "problem", f"{card.name} is in no cell", join + lasting)
    name = card.ssid or (cell.ssid if cell else "unnamed")
    place = f"{name}, {'' if mesh else f'BSSID {card.bssid}, '}{card.frequency} MHz"
    if cell is None or (cell.mesh, cell.ssid, cell.frequency) != (mesh, name, card.frequency):
        detail = f"{place}; joined by other means, so it may split, or broadcast at 1 Mbit/s"
        return Finding("cell", "warning", detail, join)
    if warning := plan.split_warning(card, cell):
        return _warning("cell", warning)
    return Finding("cell", "ok", f"{place}, broadcast rate set to {cell.broadcast_rate:g} Mbit/s")


def _check_control(card: Card, cell: Cell | None) -> Finding:
    holders = ["NetworkManager"] * card.network_manager
    holders += sorted({supplicant.program for supplicant in card.supplicants})
    if not holders:
        return Finding("control", "ok", "NetworkManager, wpa_supplicant and iwd are off the card")
    detail = f"{' and '.join(holders)} may scan with {card.name}, or take it away"
    return Finding("control", "warning", detail, _join(card, cell))
