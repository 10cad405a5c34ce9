"""Transfers through an access point and over 802.11s."""

import random
from pathlib import Path

from hosts import DESKTOP, LAPTOPS, finish, holds, wait_for

PEER, _, ACCESS_POINT = LAPTOPS
SETTINGS = "interface=wlan3\nssid=office\nchannel=1\nhw_mode=g\nap_isolate={isolate:d}\n"

running = {}


def deliver(name: str) -> None:
    data = random.Random(name).randbytes(50_000)
    (DESKTOP.home / name).write_bytes(data)
    DESKTOP.run(f"batsnode source --file {name}")
    assert holds(PEER.home / name, data)


def end(name: str) -> None:
    running[name].terminate()
    finish(running.pop(name), None)


def open_access_point(isolate: bool) -> None:
    Path("/etc/hostapd.conf").write_text(SETTINGS.format(isolate=isolate))
    running["hostapd"] = ACCESS_POINT.start("hostapd /etc/hostapd.conf")
    for host in (DESKTOP, PEER):
        host.run(f"ip link set {host.card} up")
        host.run(f"iw dev {host.card} disconnect", None)

        def connected(host=host) -> bool:
            host.run(f"iw dev {host.card} connect -w office 2412", None)
            return "Connected" in host.run(f"iw dev {host.card} link")

        wait_for(f"{host.name} to connect", connected)


def clients_of_an_access_point_need_no_address() -> None:
    open_access_point(isolate=False)
    running["peer"] = PEER.start("batsnode peer")
    deliver("through-the-access-point.bin")


def doctor_names_client_isolation() -> None:
    end("hostapd")
    open_access_point(isolate=True)
    statuses, result = DESKTOP.doctor("--probe", expect=1)
    expected = {"mode": "ok", "peers": "problem", "isolation": "warning"}
    assert expected.items() <= statuses.items(), result
    end("hostapd")


def a_mesh_carries_a_file_to_the_same_running_peer() -> None:
    for host in (DESKTOP, PEER):
        host.run("batsnode adhoc join --mesh")
    assert DESKTOP.run("iw dev wlan0 get mesh_param mesh_fwding").split()[-1] == "0"
    statuses, result = DESKTOP.doctor()
    assert (statuses["mode"], statuses["cell"]) == ("ok", "ok"), result
    deliver("over-the-mesh.bin")
    end("peer")


def doctor_sees_that_the_kernel_has_left_the_mesh() -> None:
    DESKTOP.run("ip link set wlan0 down")
    DESKTOP.run("ip link set wlan0 up")
    assert DESKTOP.doctor(expect=1)[0]["cell"] == "problem"
    DESKTOP.run("batsnode adhoc leave")
    assert "type managed" in DESKTOP.run("iw dev wlan0 info")


CHECKS = [
    clients_of_an_access_point_need_no_address,
    doctor_names_client_isolation,
    a_mesh_carries_a_file_to_the_same_running_peer,
    doctor_sees_that_the_kernel_has_left_the_mesh,
]
