"""Four hosts form an ad-hoc cell, and use it by hand and through the services."""

import random
import re
import time
from pathlib import Path

from hosts import DESKTOP, LAPTOPS, LINK, finish, holds, unit, wait_for

run = DESKTOP.run

LOSSES = (0.05, 0.5, 0.2)
LOSSY = {"BATSNODE_EMULATE_LOSS": ",".join(map(str, LOSSES))}
PICTURE = random.Random(1).randbytes(500_000)
SPOOL = Path("/var/spool/batsnode")
INBOX = Path("/var/lib/batsnode/inbox")
CONFIG = Path("/etc/batsnode/batsnode.yaml")

peers = []


def network_manager_state() -> str:
    return run("nmcli -g GENERAL.STATE device show wlan0", None)


def supplicant_runs() -> bool:
    return "wlan1" in run("pgrep -a wpa_supplicant", None)


def peers_listen() -> bool:
    assert all(peer.poll() is None for peer in peers), "a peer has ended"
    return all(laptop.listens() for laptop in LAPTOPS)


def filed(folder: str, name: str) -> list[Path]:
    return list((SPOOL / folder).glob(f"*/{name}"))


def four_hosts_boot_with_their_cards_held_as_on_real_laptops() -> None:
    run("systemctl start NetworkManager")
    wait_for("NetworkManager", lambda: "(disconnected)" in network_manager_state())
    Path("/etc/supplicant.conf").write_text('network={\nssid="office"\nkey_mgmt=NONE\n}\n')
    LAPTOPS[0].run("wpa_supplicant -B -i wlan1 -c /etc/supplicant.conf")
    LAPTOPS[1].run("ip address add 192.168.77.2/24 dev wlan2")


def doctor_finds_what_is_missing_before_the_join() -> None:
    for host, interface in ((DESKTOP, "ok"), (LAPTOPS[2], "problem")):
        statuses, result = host.doctor(expect=1)
        expected = {"interface": interface, "key": "warning", "field kernel": "ok"}
        expected |= {"card": "ok", "mode": "problem", "cell": "problem", "buffers": "warning"}
        assert expected.items() <= statuses.items(), result
        assert all(way in str(result) for way in ("access point", "ad-hoc (", "802.11s (")), result


def a_dry_run_a_closed_channel_and_a_failed_join_leave_the_card_as_it_was() -> None:
    plan = run("batsnode adhoc join --dry-run")
    assert "nmcli device set wlan0 managed no" in plan, plan
    assert "(disconnected)" in network_manager_state()
    for channel, why in ((100, "DFS"), (36, "country"), (12, "country")):
        assert why in LAPTOPS[1].run(f"batsnode adhoc join --channel {channel}", 2)
    refusing = Path("/srv/refusing/iw")
    refusing.parent.mkdir()
    refusing.write_text('#!/bin/sh\n[ "$4" != join ] && exec /usr/sbin/iw "$@"\n')
    refusing.chmod(0o755)
    path = f"{refusing.parent}:/usr/sbin:/usr/bin"
    assert "back as it was" in LAPTOPS[1].run("batsnode adhoc join", 1, PATH=path)
    assert "type managed" in LAPTOPS[1].run("iw dev wlan2 info")
    assert "192.168.77.2/24" in LAPTOPS[1].run("ip address show wlan2")


def one_command_on_each_host_forms_the_cell() -> None:
    cells = set()
    for host in (DESKTOP, *LAPTOPS):
        host.run("batsnode adhoc join")
        cells.add(re.search(r"Joined IBSS (\S+)", host.run(f"iw dev {host.card} link"))[1])
    assert len(cells) == 1, cells
    assert "unmanaged" in network_manager_state()
    assert not supplicant_runs()


def doctor_passes_after_the_join_and_misses_the_peers() -> None:
    statuses, result = DESKTOP.doctor("--probe", expect=1)
    assert {"interface", "mode", "cell", "control", "power saving", "firewall"} <= statuses.keys()
    others = {check: status for check, status in statuses.items() if status != "ok"}
    assert others == {"buffers": "warning", "key": "warning", "peers": "problem"}, result


def doctor_measures_the_injected_losses() -> None:
    for laptop in LAPTOPS:
        peers.append(laptop.start("batsnode peer", BATSNODE_NAME=laptop.name, **LOSSY))
    wait_for("the peers", peers_listen)
    measured = DESKTOP.doctor("--probe")[1]["probe"]
    print({name: measured[name] for name in ("p0", "p1", "p2", "rate", "beacons")})
    assert [peer["name"] for peer in measured["peers"]] == [laptop.name for laptop in LAPTOPS]
    # Over five standard deviations each.
    for name, injected, margin in zip(("p0", "p1", "p2"), LOSSES, (0.15, 0.12, 0.08), strict=True):
        assert abs(measured[name] - injected) < margin, measured


def doctor_measures_a_slow_link() -> None:
    run("tc qdisc add dev wlan0 root tbf rate 1mbit burst 3000 limit 200000")
    print(shown := run("batsnode doctor --probe"))
    run("tc qdisc del dev wlan0 root")
    assert 0.5 < float(re.search(r"warning +rate +the link carries (\S+) Mbit/s", shown)[1]) < 2


def the_bare_commands_deliver_three_copies() -> None:
    (DESKTOP.home / "pic.jpg").write_bytes(PICTURE)
    print(*run("batsnode source --file pic.jpg", **LOSSY).splitlines()[-8:], sep="\n")
    for laptop, peer in zip(LAPTOPS, peers, strict=True):
        assert holds(laptop.home / "pic.jpg", PICTURE), laptop.name
        peer.terminate()
    while peers:
        finish(peers.pop(), None)


def one_command_installs_the_services() -> None:
    assert "need a key" in run("batsnode install", 2)
    run("batsnode keygen group.key")
    # The peer service gets the third laptop's radio, so that its frames cross the air.
    override = Path("/etc/systemd/system/batsnode-peer.service.d/radio.conf")
    override.parent.mkdir()
    override.write_text("[Service]\nNetworkNamespacePath=/run/netns/laptop-3\n")
    run("batsnode install source --key-file group.key")
    run("batsnode install peer")
    for name in (LINK, "batsnode-peer", "batsnode-outbox.path"):
        assert (unit(name, "ActiveState"), unit(name, "UnitFileState")) == ("active", "enabled")
    statuses, result = DESKTOP.doctor(f"--config {CONFIG}")
    assert set(statuses.values()) == {"ok"}, result
    assert run("ps -o user= -p " + unit("batsnode-peer", "MainPID")).strip() == "batsnode"


def the_link_unit_rejoins_after_link_down_rfkill_and_suspend() -> None:
    keeper = unit(LINK, "MainPID")

    def rejoins() -> int:
        return run(f"journalctl _PID={keeper}").count("ibss join")

    def await_rejoin(after: str, count: int) -> None:
        wait_for(f"a rejoin after {after}", lambda: rejoins() >= count and DESKTOP.in_cell())

    assert rejoins() == 0, "the unit took a joined card out of its cell"
    run("ip link set wlan0 down")
    await_rejoin("link down", 1)
    (switch,) = Path("/sys/class/net/wlan0/phy80211").glob("rfkill*/soft")
    switch.write_text("1")
    wait_for("the unit to say why", lambda: "switched off" in unit(LINK, "StatusText"))
    assert not DESKTOP.in_cell()
    before = rejoins()
    switch.write_text("0")
    await_rejoin("rfkill", before + 1)
    # The kernel's own test mode suspends every device, and wakes at once.
    before = rejoins()
    Path("/sys/module/suspend/parameters/pm_test_delay").write_text("0")
    Path("/sys/power/pm_test").write_text("devices")
    Path("/sys/power/state").write_text("freeze")
    assert not LAPTOPS[2].in_cell()
    await_rejoin("suspend", before + 1)
    assert unit(LINK, "NRestarts") == "0"
    LAPTOPS[2].run("batsnode adhoc join")


def the_outbox_waits_for_a_writer_and_then_delivers() -> None:
    with (SPOOL / "outbox/slow.bin").open("wb", buffering=0) as slow:
        slow.write(PICTURE[:100_000])
        (SPOOL / "outbox/link").symlink_to("/etc/batsnode/group.key")
        (SPOOL / "outbox/folder").mkdir()
        (SPOOL / "outbox/folder/note.txt").write_text("note")
        wait_for("the folder", lambda: list(SPOOL.glob("outbox/.sent-*-folder")))
        wait_for("the link's refusal", lambda: filed("failed", "link"))
        time.sleep(3)
        assert not (INBOX / "slow.bin").exists()
        assert unit("batsnode-source", "SubState") == "running"
        slow.write(PICTURE[100_000:300_000])
    wait_for("the file", lambda: filed("sent", "slow.bin"))
    assert holds(INBOX / "slow.bin", PICTURE[:300_000])
    assert holds(INBOX / "folder/note.txt", b"note")
    wait_for("the source's end", lambda: unit("batsnode-source", "ActiveState") == "inactive")
    assert unit("batsnode-source", "Result") == "success"


def the_group_may_use_the_services_but_not_read_the_key() -> None:
    member = "setpriv --reuid 1000 --regid 1000 --groups batsnode"
    assert "slow.bin" in run(f"{member} batsnode status")
    assert run(f"{member} cat {INBOX}/folder/note.txt") == "note"
    assert "slow.bin" in run(f"{member} ls -R {SPOOL}/sent")
    run(f"{member} test -w {SPOOL}/outbox")
    assert "Permission denied" in run(f"{member} cat /etc/batsnode/group.key", 1)


def the_services_are_sandboxed_and_feed_their_watchdogs() -> None:
    for name in ("batsnode-peer", "batsnode-source"):
        report = run(f"systemd-analyze security {name}")
        exposure = float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1])
        print(f"{name}: exposure {exposure}")
        assert exposure <= 2.5, report
        assert unit(name, "Type") == "notify"
        assert unit(name, "NRestarts") == "0"
    fed = unit("batsnode-peer", "WatchdogTimestampMonotonic")
    wait_for("the watchdog", lambda: unit("batsnode-peer", "WatchdogTimestampMonotonic") != fed)
    assert unit("batsnode-peer", "NRestarts") == "0"


def a_file_that_nobody_confirms_is_kept_and_not_sent_again() -> None:
    run("systemctl stop batsnode-peer")
    CONFIG.write_text(CONFIG.read_text() + "timeout: 3\n")
    (SPOOL / "outbox/unheard.txt").write_text("kept")
    wait_for("the failure", lambda: filed("failed", "unheard.txt"))
    wait_for("the source's end", lambda: unit("batsnode-source", "ActiveState") == "inactive")
    assert [path.read_text() for path in filed("failed", "unheard.txt")] == ["kept"]
    assert unit("batsnode-outbox.path", "SubState") == "waiting"


def the_services_need_a_key_or_an_open_network() -> None:
    CONFIG.write_text("")
    run("systemctl start batsnode-peer", 1)
    run("systemctl stop batsnode-peer")
    (SPOOL / "outbox/open.bin").write_bytes(PICTURE[:200_000])
    wait_for("the refusal", lambda: unit("batsnode-source", "SubState") == "auto-restart")
    assert (SPOOL / "outbox/open.bin").exists()
    for name in ("batsnode-peer", "batsnode-source"):
        wait_for(name, lambda name=name: "a key is required" in run(f"journalctl -u {name}"))
    # The paper's scheduler also loads the planner, which must work in the sandbox too.
    CONFIG.write_text("open_network: true\nscheduler: usefulness\n")
    run("systemctl restart batsnode-peer")
    run("systemctl restart batsnode-source")
    wait_for("the file", lambda: filed("sent", "open.bin"))
    assert holds(INBOX / "open.bin", PICTURE[:200_000])


def removing_and_leaving_give_the_cards_back() -> None:
    run("batsnode install --remove")
    assert not list(Path("/etc/systemd/system").rglob("batsnode-*.service"))
    assert not run("systemctl list-units --no-legend --state=active 'batsnode-*'")
    assert (INBOX / "slow.bin").exists()
    wait_for("NetworkManager", lambda: "(disconnected)" in network_manager_state())
    for laptop in LAPTOPS[:2]:
        laptop.run("batsnode adhoc leave")
        assert "type managed" in laptop.run(f"iw dev {laptop.card} info")
        assert "169.254" not in laptop.run(f"ip address show {laptop.card}")
    assert supplicant_runs()
    assert "192.168.77.2/24" in LAPTOPS[1].run("ip address show wlan2")


CHECKS = [
    four_hosts_boot_with_their_cards_held_as_on_real_laptops,
    doctor_finds_what_is_missing_before_the_join,
    a_dry_run_a_closed_channel_and_a_failed_join_leave_the_card_as_it_was,
    one_command_on_each_host_forms_the_cell,
    doctor_passes_after_the_join_and_misses_the_peers,
    doctor_measures_the_injected_losses,
    doctor_measures_a_slow_link,
    the_bare_commands_deliver_three_copies,
    one_command_installs_the_services,
    the_link_unit_rejoins_after_link_down_rfkill_and_suspend,
    the_outbox_waits_for_a_writer_and_then_delivers,
    the_group_may_use_the_services_but_not_read_the_key,
    the_services_are_sandboxed_and_feed_their_watchdogs,
    a_file_that_nobody_confirms_is_kept_and_not_sent_again,
    the_services_need_a_key_or_an_open_network,
    removing_and_leaving_give_the_cards_back,
]
