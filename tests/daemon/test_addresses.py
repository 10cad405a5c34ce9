"""Real nodes with untidy addresses, multicast groups, rp_filter and firewalls, in namespaces."""

import json
import re
import subprocess
import sys

import pytest

from batsnode.experiment.lab import INTERFACE, SOURCE, Batsnode, Lab, Trial
from batsnode.experiment.lab.medium import BROADCAST
from batsnode.model import Channel
from tests.support.processes import COMMAND, PATIENCE

pytestmark = pytest.mark.system

CLEAN = Channel(1, 0.0, 0.0, 0.0)
IPV4_GROUP, IPV6_GROUP = "239.255.77.1", "ff12::ba75"


def readdress(lab, host, *addresses):
    lab.run(host, f"ip -4 address flush dev {INTERFACE}")
    for address in addresses:
        lab.run(host, f"ip address add {address} dev {INTERFACE}")


def enable_ipv6(lab):
    for host in lab.hosts:
        for setting in ("accept_dad", "disable_ipv6"):
            lab.run(host, f"sysctl -w net.ipv6.conf.{INTERFACE}.{setting}=0")


def command(lab, host, *words):
    words = [*lab.enter(host), *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)


def transfer(lab, folder, *options, interface=INTERFACE):
    """The source's summary, once the copy has been compared."""
    (file := folder / "a.bin").write_bytes(bytes(range(256)) * 200)
    shared = ["--interface", interface, *options]
    lab.spawn("p1", [*COMMAND, "peer", "--output-dir", folder / "inbox", *shared])
    source = command(lab, SOURCE, *COMMAND, "source", "--json", "--file", file, *shared)
    assert source.returncode == 0, source.stderr
    assert (folder / "inbox/a.bin").read_bytes() == file.read_bytes()
    return json.loads(source.stdout)


def doctor(lab, host, *options):
    done = command(lab, host, *COMMAND, "doctor", "--json", "--interface", INTERFACE, *options)
    return {finding["check"]: finding for finding in json.loads(done.stdout)["findings"]}


def follow_cure(lab, host, finding):
    line = re.search("`(.*?)`", finding["cure"])[1].replace("sudo ", "")
    assert command(lab, host, "sh", "-c", line).returncode == 0


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "inbox").mkdir()
    with Lab(CLEAN) as built:
        for host in built.hosts:  # A new namespace inherits this host's setting.
            for place in ("all", INTERFACE):
                built.run(host, f"sysctl -w net.ipv4.conf.{place}.rp_filter=0")
        yield built


@pytest.mark.parametrize(
    ("at_source", "at_peer"),
    [
        (["10.77.0.1/32"], ["10.77.0.2/32"]),
        (["10.77.0.1/24"], ["169.254.3.4/16 scope link", "10.77.0.2/24"]),
        (["10.77.0.1/16"], ["10.77.0.2/24"]),
        (["10.77.0.1/24"], ["10.78.0.2/24"]),
        (["10.77.0.1/24"], []),
        ([], []),
    ],
    ids=["/32", "second address", "netmasks", "subnets", "one without", "both without"],
)
def test_nodes_on_one_link_find_each_other(lab, tmp_path, at_source, at_peer):
    readdress(lab, SOURCE, *at_source)
    readdress(lab, "p1", *at_peer)
    assert transfer(lab, tmp_path)["status"] == "complete"


@pytest.mark.parametrize("name", [INTERFACE, f"{INTERFACE}:1"])
def test_an_alias_is_an_address_of_its_device(lab, tmp_path, name):
    for host in lab.hosts:
        readdress(lab, host, f"{lab.address(host)}/24 scope link label {INTERFACE}:1")
    assert transfer(lab, tmp_path, "--group", IPV4_GROUP, interface=name)["status"] == "complete"


@pytest.mark.parametrize(
    ("group", "match"),
    [
        (IPV4_GROUP, f"ip daddr {IPV4_GROUP} ip ttl 3 ip frag-off & 0x3fff == 0"),
        (IPV6_GROUP, f"ip6 daddr {IPV6_GROUP} ip6 hoplimit 3 ip6 nexthdr udp"),
    ],
)
def test_a_group_gets_unfragmented_frames_with_the_hop_limit(lab, tmp_path, group, match):
    enable_ipv6(lab)
    # At ingress, fragments have not been put together yet.
    only = f"""table netdev t {{ chain c {{
        type filter hook ingress device {INTERFACE} priority 0; policy drop
        {match} accept
    }}; }}\n"""
    for host in lab.hosts:
        lab.run(host, "nft -f -", only)
    summary = transfer(lab, tmp_path, "--group", group, "--ttl", 3)
    assert summary["status"] == "complete"


@pytest.mark.parametrize(
    ("change", "group", "cure"),
    [
        (f"ip link set {INTERFACE} mtu 1299", IPV6_GROUP, "below the 1300"),
        (f"sysctl -w net.ipv6.conf.{INTERFACE}.disable_ipv6=1", IPV6_GROUP, "disable_ipv6=0"),
        (f"ip -4 address flush dev {INTERFACE}", IPV4_GROUP, "ip address add"),
    ],
)
def test_a_group_that_cannot_work_is_refused(lab, tmp_path, change, group, cure):
    enable_ipv6(lab)
    lab.run("p1", change)
    options = ("--interface", INTERFACE, "--group", group, "--output-dir", tmp_path)
    peer = command(lab, "p1", *COMMAND, "peer", *options)
    assert (peer.returncode, cure in peer.stderr) == (2, True), peer.stderr


def test_a_kernel_that_binds_no_socket_to_a_device_still_keeps_to_the_interface(lab):
    program = f"""if True:
        import select, socket
        from batsnode.daemon.broadcast import BroadcastSocket
        from batsnode.daemon.destination import Destination
        from batsnode.daemon.interfaces import choose_interface

        class Before57(socket.socket):
            def setsockopt(self, level, option, value):
                if (level, option) == (socket.SOL_SOCKET, socket.SO_BINDTODEVICE):
                    raise PermissionError
                super().setsockopt(level, option, value)

        socket.socket = Before57
        names = "lo", "{INTERFACE}"
        links = [BroadcastSocket(choose_interface(name), Destination(4000)) for name in names]
        for link, name in zip(links, names):
            link.send([name.encode()])
        for link in links:
            select.select([link], [], [], 30)
            print(b" ".join(link.receive()).decode())
    """
    done = command(lab, "p1", sys.executable, "-c", program)
    assert done.stdout.splitlines() == ["lo", INTERFACE], done.stderr
    assert lab.sent()["p1"].frames == 1


def test_a_socket_of_release_1_hears_ours_and_is_heard(lab):
    ours = f"""if True:
        import select
        from batsnode.daemon.broadcast import BroadcastSocket
        from batsnode.daemon.destination import Destination
        from batsnode.daemon.interfaces import choose_interface

        link = BroadcastSocket(choose_interface("{INTERFACE}"), Destination(4000))
        print("bound", flush=True)
        select.select([link], [], [], 60)
        link.send([b"heard " + link.receive()[0]])
    """
    theirs = f"""if True:
        from socket import *
        link = socket(type=SOCK_DGRAM)
        link.setsockopt(SOL_SOCKET, SO_BROADCAST, 1)
        link.setsockopt(SOL_SOCKET, SO_BINDTODEVICE, b"{INTERFACE}")
        link.bind(("", 4000))
        link.sendto(b"you", ("{BROADCAST}", 4000))
        print(link.recv(99), link.recv(99))
    """
    with lab.spawn("p1", [sys.executable, "-c", ours], stdout=subprocess.PIPE) as answering:
        answering.stdout.readline()
        assert "b'heard you'" in command(lab, SOURCE, sys.executable, "-c", theirs).stdout


@pytest.mark.parametrize(
    ("address", "mode", "status"), [("10.77.0.2/32", 1, "problem"), ("10.78.0.2/24", 2, "warning")]
)
def test_doctor_names_rp_filter_and_its_cure_works(lab, tmp_path, address, mode, status):
    readdress(lab, "p1", address)
    lab.run("p1", f"sysctl -w net.ipv4.conf.all.rp_filter={mode}")
    finding = doctor(lab, "p1")["rp_filter"]
    assert finding["status"] == status
    follow_cure(lab, "p1", finding)
    assert transfer(lab, tmp_path)["status"] == "complete"


def test_a_default_route_satisfies_rp_filter(lab):
    lab.run("p1", "sysctl -w net.ipv4.conf.all.rp_filter=1")
    lab.run("p1", f"ip route add default dev {INTERFACE}")
    assert doctor(lab, "p1")["rp_filter"]["status"] == "ok"


def test_a_node_that_can_hear_nobody_says_so():
    with Trial(Batsnode(), CLEAN) as trial:
        readdress(trial.lab, "p1", "10.77.0.2/32")
        trial.lab.run("p1", "sysctl -w net.ipv4.conf.all.rp_filter=1")
        trial.start_peers()
        assert trial.wait(lambda: "rp_filter=0" in (trial.folder / "p1/stderr").read_text())


@pytest.mark.parametrize(
    ("name", "rules", "options"),
    [
        ("nftables", "policy drop; ct state established accept; iif lo accept", ()),
        ("nftables", "meta l4proto udp reject", ("--group", IPV6_GROUP)),
        ("iptables", None, ()),
    ],
)
def test_doctor_finds_a_firewall_and_its_rule_opens_it(lab, name, rules, options):
    enable_ipv6(lab)
    if rules:
        chain = f"chain door {{ type filter hook input priority 0; {rules}; }}"
        lab.run("p1", "nft -f -", f"table inet wall {{ {chain}; }}\n")
    else:
        lab.run("p1", "iptables -P INPUT DROP")
    finding = doctor(lab, "p1", *options)["firewall"]
    assert (finding["status"], finding["detail"].split()[0]) == ("problem", name)
    follow_cure(lab, "p1", finding)
    assert doctor(lab, "p1", *options)["firewall"]["status"] == "ok"
