"""Finds out whether this host's firewall stops the group's frames, and gives the rule to add.

A host hears its own broadcasts, and they pass its input rules as if they had come from the link.
So one empty datagram tests any firewall, with no need to be root or to understand its rules.
"""

import re
import select
import shlex
from contextlib import suppress
from pathlib import Path

from batsnode.daemon.broadcast import BroadcastSocket
from batsnode.daemon.commands import ask
from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis.finding import Finding

_UFW_SETTINGS = Path("/etc/ufw/ufw.conf")
_ECHO_SECONDS = 1.0


def check_firewall(socket: BroadcastSocket, interface: str, destination: Destination) -> Finding:
    port = destination.port
    try:
        socket.send([b""])
    except PermissionError:
        cure = f"add a rule that lets UDP out of {interface} to port {port}"
        return Finding("firewall", "problem", f"it stops frames to UDP {port} from leaving", cure)
    except OSError as error:
        detail = f"not tested, as {interface} cannot send: {error.strerror}"
        return Finding("firewall", "warning", detail, "try again when its link is up")
    if select.select([socket], [], [], _ECHO_SECONDS)[0]:
        return Finding("firewall", "ok", f"UDP {port} is let in")
    name, cure = opening_rule(interface, destination)
    return Finding("firewall", "problem", f"{name} drops what comes to UDP {port}", cure)


def opening_rule(interface: str, destination: Destination) -> tuple[str, str]:
    """The firewall's name, and how to open the port in it. A front end owns the rules it made."""
    port, iptables = destination.port, "ip6tables" if destination.ipv6 else "iptables"
    ruleset, listed = ask("nft", "list", "ruleset"), ask(iptables, "-S")
    if ask("firewall-cmd", "--state").strip() == "running":
        zone = ask("firewall-cmd", f"--get-zone-of-interface={interface}").strip()
        add = f"sudo firewall-cmd {f'--zone={zone} ' if zone else ''}--add-port={port}/udp"
        return "firewalld", f"run `{add} && {add} --permanent`"
    if "ufw-" in ruleset + listed or (not ruleset + listed and _ufw_is_enabled()):
        return "ufw", f"run `sudo ufw allow {port}/udp`"
    by_iptables = f"sudo {iptables} -I INPUT -p udp --dport {port} -j ACCEPT"
    by_nft = f"sudo nft insert rule {{}} udp dport {port} accept"
    # A frame must pass every chain, so each that can drop it needs the rule.
    rules = [by_nft.format(chain) for chain in _dropping_chains(ruleset, destination.ipv6)]
    name = "nftables" if rules else iptables
    if re.search(r"^-P INPUT DROP|-j (DROP|REJECT)", listed, re.MULTILINE):
        rules.append(by_iptables)
    if rules:
        return name, f"run `{' && '.join(rules)}`, and add the same to the rules loaded at boot"
    return "a firewall", (
        f"run `{by_nft.format('inet filter input')}` or `{by_iptables}`; "
        "with sudo, doctor can read the rules and tell which"
    )


def _ufw_is_enabled() -> bool:
    with suppress(OSError):
        return "ENABLED=yes" in _UFW_SETTINGS.read_text().split()
    return False


def _dropping_chains(ruleset: str, ipv6: bool) -> list[str]:
    """As FAMILY TABLE CHAIN. The chains that iptables keeps in nftables are left to it."""
    families = ("inet", "ip6" if ipv6 else "ip")
    return [
        shlex.join((family, table, chain))
        for family, table, chains in re.findall(r"(?ms)^table (\S+) (\S+) \{(.*?)^\}", ruleset)
        for chain, rules in re.findall(r"(?ms)^\tchain (\S+) \{(.*?)^\t\}", chains)
        if family in families
        and (table, chain) != ("filter", "INPUT")
        and re.search(r"type filter hook (input|prerouting) ", rules)
        and re.search(r"\b(drop|reject|jump|goto)\b", rules)
    ]
