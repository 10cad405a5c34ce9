"""The commands that put a card into a cell and take it out, and what is to be said about them."""

from batsnode.daemon.commands import Step, step
from batsnode.daemon.radio.card import ADHOC_MODE, MESH_MODE, Card
from batsnode.daemon.radio.cell import CHANNELS, Cell, frequency_of
from batsnode.errors import UsageError

_MODE_ARGUMENTS = {ADHOC_MODE: "ibss", "monitor": "monitor", MESH_MODE: "mp"}
_SET_COUNTRY = "set your country, as in `sudo iw reg set DE`, or "
_BARS = {
    "radar": "needs radar detection (DFS), which batsnode does not do: ",
    "country": f"is closed to new cells until a country allows it: {_SET_COUNTRY}",
    "disabled": f"is disabled for this card or country: {_SET_COUNTRY}",
    "missing": "is not one that this card has: ",
}


def join_steps(card: Card, cell: Cell) -> list[Step]:
    """Raises `UsageError` for a join that is known to fail, so that the card is not touched."""
    _check_mode(card, cell)
    _check_channel(card, cell)
    if card.blocked:
        raise UsageError(
            f"{card.name} is switched off: run `sudo rfkill unblock wifi`, or use its switch"
        )
    return release_steps(card) + cell_steps(card, cell)


def _check_mode(card: Card, cell: Cell) -> None:
    can = card.abilities
    if can.mesh if cell.mesh else can.adhoc:
        return
    if can.mesh or can.adhoc:
        cure = f"join {'without' if cell.mesh else 'with'} --mesh on every host"
    else:
        cure = "connect every host to one access point, or use another card"
    lacking = "802.11s mesh" if cell.mesh else "ad-hoc (IBSS)"
    raise UsageError(f"the driver of {card.name} has no {lacking} mode: {cure}")


def _check_channel(card: Card, cell: Cell) -> None:
    bars = card.abilities.channels
    if bars and (bar := bars.get(cell.frequency, "missing")):
        free = [str(each) for each in CHANNELS if not bars.get(frequency_of(each), "missing")]
        raise UsageError(
            f"channel {cell.channel} {_BARS[bar]}"
            f"choose a --channel that {card.name} may use ({', '.join(free) or 'none now'})"
        )


def release_steps(card: Card) -> list[Step]:
    steps = [_manage(card, "no")] if card.network_manager else []
    return steps + [supplicant.stop_step() for supplicant in card.supplicants]


def cell_steps(card: Card, cell: Cell) -> list[Step]:
    name, rate = card.name, f"{cell.broadcast_rate:g}"
    # Intel cards broadcast at the lowest basic rate, whatever mcast-rate says.
    rates = ["basic-rates", rate, "mcast-rate", rate]
    if cell.mesh:
        entering = ["mesh", "join", cell.ssid, "freq", str(cell.frequency), "NOHT", *rates]
        # Peers repair each other, so a mesh that also repeated each broadcast would waste air.
        entering += ["mesh_fwding=0", "mesh_max_peer_links=255"]
    else:
        entering = [
            "ibss",
            "join",
            cell.ssid,
            str(cell.frequency),
            "fixed-freq",
            cell.bssid,
            *rates,
        ]
    return [
        *_interface_steps(card),
        step("ip", "link", "set", "dev", name, "down"),
        step("iw", "dev", name, "set", "type", "mp" if cell.mesh else "ibss"),
        step("ip", "-4", "address", "flush", "dev", name),
        step("ip", "link", "set", "dev", name, "up"),
        step("iw", "dev", name, *entering),
        step("ip", "address", "add", cell.address, "broadcast", "+", "dev", name),
        # Many drivers have no power saving in ad-hoc mode, and refuse to be told so.
        step("iw", "dev", name, "set", "power_save", "off", optional=True),
    ]


def _interface_steps(card: Card) -> list[Step]:
    """iwd takes its interface away when it stops, unless it is set to use the driver's own."""
    if card.has_interface and all(each.program != "iwd" for each in card.supplicants):
        return []
    adding = ("interface", "add", card.name, "type", "managed")
    steps = [step("iw", "phy", card.radio, *adding, optional=True)]
    return steps + [_manage(card, "no")] * card.network_manager


def leave_steps(before: Card) -> list[Step]:
    name = before.name
    steps = [
        step("ip", "-4", "address", "flush", "dev", name),
        step("ip", "link", "set", "dev", name, "down"),
        step("iw", "dev", name, "set", "type", _MODE_ARGUMENTS.get(before.mode, "managed")),
    ]
    if before.up:
        # Fails if the radio has been switched off since.
        steps.append(step("ip", "link", "set", "dev", name, "up", optional=True))
    if before.power_save:
        steps.append(step("iw", "dev", name, "set", "power_save", "on", optional=True))
    if before.network_manager:
        steps.append(_manage(before, "yes"))
    else:
        for address in before.static_addresses:
            steps.append(step("ip", "address", "add", address, "broadcast", "+", "dev", name))
    return steps + [supplicant.start_step() for supplicant in before.supplicants]


def unplugged_steps(before: Card) -> list[Step]:
    """What is left to undo when the card has gone: iwd serves other cards too."""
    return [each.start_step() for each in before.supplicants if each.program == "iwd"]


def _manage(card: Card, answer: str) -> Step:
    return step("nmcli", "device", "set", card.name, "managed", answer)


def departure_warning(card: Card) -> str:
    present = f" ({card.ssid})" if card.ssid else ""
    stops_iwd = any(each.program == "iwd" for each in card.supplicants)
    others = ", and iwd stops for every card" if stops_iwd else ""
    return (
        f"{card.name} leaves its present Wi-Fi{present}, so the Internet and ssh over it end"
        f"{others}; `sudo batsnode adhoc leave` brings it back"
    )


def split_warning(card: Card, cell: Cell) -> str | None:
    """For a card that has joined. A Raspberry Pi's driver picks a BSSID of its own."""
    if cell.mesh or card.bssid in (None, cell.bssid):
        return None
    return (
        f"the driver of {card.name} ignored the fixed BSSID and is in {card.bssid}, so the cell "
        "may be split; compare the BSSID that `batsnode doctor` shows on each host, "
        "and join this host again while one of the others is in range"
    )


def rate_warning(card: Card) -> str | None:
    if not card.abilities.ignores_broadcast_rate:
        return None
    return (
        f"the driver {card.abilities.driver} ignores --broadcast-rate, and sends 1 Mbit/s at "
        "2.4 GHz; use a 5 GHz --channel for 6 Mbit/s, and make another host the source"
    )
