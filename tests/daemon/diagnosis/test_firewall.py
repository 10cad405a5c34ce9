"""The rule for each front end. test_addresses.py runs those for nftables and iptables."""

import pytest

from batsnode.daemon.destination import Destination
from batsnode.daemon.diagnosis import firewall

FIREWALLD = {
    "firewall-cmd --state": "running\n",
    "firewall-cmd --get-zone-of-interface=w0": "home\n",
}


@pytest.mark.parametrize(
    ("answers", "ufw", "name", "rule"),
    [
        (FIREWALLD, "no", "firewalld", "firewall-cmd --zone=home --add-port=4000/udp --permanent"),
        ({"iptables -S": "-P INPUT DROP\n-N ufw-before-input"}, "yes", "ufw", "ufw allow 4000/udp"),
        ({}, "yes", "ufw", "ufw allow 4000/udp"),
        ({}, "no", "a firewall", "--dport 4000 -j ACCEPT"),
    ],
)
def test_the_rule_suits_the_front_end(monkeypatch, tmp_path, answers, ufw, name, rule):
    (tmp_path / "ufw.conf").write_text(f"ENABLED={ufw}\n")
    monkeypatch.setattr(firewall, "_UFW_SETTINGS", tmp_path / "ufw.conf")
    monkeypatch.setattr(firewall, "ask", lambda *words: answers.get(" ".join(words), ""))
    found, cure = firewall.opening_rule("w0", Destination(4000))
    assert (found, rule in cure) == (name, True)
