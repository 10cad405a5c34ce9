"""Interfaces that fail or are slow, in the namespace lab."""

import json
import signal

import pytest

from batsnode.experiment.lab import INTERFACE, SOURCE, Batsnode, Trial
from batsnode.model import Channel

pytestmark = pytest.mark.system

CHANNEL = Channel(2, 0.0, 0.2, 0.1)


def notices(trial, host):
    log = trial.folder / host / "log.jsonl"
    events = map(json.loads, log.read_text().split("\n")[:-1] if log.exists() else [])
    return {event["code"]: event["message"] for event in events if event["event"] == "notice"}


def finish(trial):
    assert trial.wait(limit=90)
    result = trial.result()
    assert result.delivered == CHANNEL.peers
    assert set(result.exit_codes.values()) == {0}
    return result


def own_count(result, host):
    return sum(json.loads(result.stdout[host])["sent"].values())


def under_way(trial):
    trial.start_peers()
    trial.start_source()
    assert trial.wait(lambda: trial.frames() > 200)


@pytest.mark.parametrize("host", [SOURCE, "p1"])
def test_a_transfer_goes_on_after_a_break(host):
    with Trial(Batsnode(), CHANNEL, mbit=2, size=1_000_000) as trial:
        under_way(trial)
        trial.lab.run(host, f"ip link set {INTERFACE} down")
        assert trial.wait(lambda: "link_down" in notices(trial, host))
        trial.wait(lambda: False, limit=1.5)
        trial.lab.run(host, f"ip link set {INTERFACE} up")
        finish(trial)
        assert "link_up" in notices(trial, host)


@pytest.mark.parametrize("options", [(), ("--group", "239.255.77.1")])
def test_the_group_can_move_to_another_subnet(options):
    with Trial(Batsnode(options, ("--once", *options)), CHANNEL, mbit=2, size=1_000_000) as trial:
        under_way(trial)
        for number, host in enumerate(trial.lab.hosts, 1):
            trial.lab.run(host, f"ip address flush dev {INTERFACE}")
            trial.lab.run(host, f"ip address add 10.78.0.{number}/16 dev {INTERFACE}")
        finish(trial)


def test_an_interface_can_be_replaced_by_another_of_its_name():
    with Trial(Batsnode(), CHANNEL, mbit=2, size=1_000_000) as trial:
        under_way(trial)
        (old,) = json.loads(trial.lab.run("p1", f"ip -j link show {INTERFACE}"))
        for command in (
            f"link set {INTERFACE} down name port",
            "address flush dev port",
            f"link add {INTERFACE} address {old['address']} up type bridge",
            f"link set port master {INTERFACE} up",
            f"address add 10.77.0.2/24 dev {INTERFACE}",
        ):
            trial.lab.run("p1", f"ip {command}")
        finish(trial)


def test_a_peer_whose_mtu_is_too_small_says_what_to_send():
    with Trial(Batsnode(("--packet-size", 1400)), CHANNEL, size=1_000_000) as trial:
        trial.lab.run("p1", f"ip link set {INTERFACE} mtu 1300")
        under_way(trial)
        assert trial.wait(lambda: "--packet-size" in notices(trial, "p1").get("small_mtu", ""))


def test_a_node_stops_while_its_interface_is_down():
    with Trial(Batsnode(), CHANNEL, mbit=2, size=1_000_000) as trial:
        under_way(trial)
        trial.lab.run(SOURCE, f"ip link set {INTERFACE} down")
        trial.kill(SOURCE, how=signal.SIGTERM)
        result = trial.result()
        assert result.exit_codes[SOURCE] == 1
        assert json.loads(result.stdout[SOURCE])["reason"].startswith("stopped")


@pytest.mark.parametrize("queue_bytes", [256_000, 1_600])
def test_a_slow_card_is_named_and_loses_no_frame(queue_bytes):
    with Trial(Batsnode(), CHANNEL, mbit=5, size=400_000) as trial:
        for host in trial.lab.hosts:
            trial.lab.throttle(host, 1, queue_bytes)
        under_way(trial)
        result = finish(trial)
        for host in trial.lab.hosts:
            assert own_count(result, host) == result.sent[host].frames
        assert "less than the rate of 5 Mbit/s" in notices(trial, SOURCE)["slow_link"]


def test_a_firewall_that_refuses_frames_is_named_and_waited_out():
    refuse = "table ip f { chain c { type filter hook output priority 0; policy drop; }; }\n"
    with Trial(Batsnode(), CHANNEL, mbit=2, size=500_000) as trial:
        under_way(trial)
        trial.lab.run(SOURCE, "nft -f -", refuse)
        assert trial.wait(lambda: "send_failed" in notices(trial, SOURCE))
        trial.lab.run(SOURCE, "nft delete table ip f")
        result = finish(trial)
        assert own_count(result, SOURCE) == result.source_frames


def test_nodes_need_no_capability():
    class Unprivileged(Batsnode):
        @staticmethod
        def _node(role):
            return ["setpriv", "--bounding-set=-all", "--inh-caps=-all", *Batsnode._node(role)]

    with Trial(Unprivileged(), CHANNEL, size=500_000) as trial:
        under_way(trial)
        finish(trial)
