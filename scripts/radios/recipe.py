"""Follows docs/recipe.md word for word, as an ordinary user who may use sudo.

A block of commands is run on the hosts that the comment before it names.
"""

import random
import re
import shutil
import subprocess
from pathlib import Path

from hosts import DESKTOP, LAPTOPS, Host, finish, holds, wait_for

PAGE = Path("/opt/recipe.md")
STICK = Path("/media/stick")
ROLES = {"online": [], "sender": [DESKTOP], "receivers": LAPTOPS[:2]}
"""The guest is offline, so scripts/check-radios fills the stick before it boots."""
HOSTS = [*ROLES["sender"], *ROLES["receivers"]]
VIDEO = random.Random(1).randbytes(300_000)


def steps() -> list[tuple[Host, str]]:
    page = PAGE.read_text()
    blocks = re.findall(r"(?s)<!-- on: ([a-z ]+) -->\n```sh\n(.*?)```", page)
    assert len(blocks) == page.count("```sh"), "a block does not say where it runs"
    return [
        (host, commands)
        for roles, commands in blocks
        for role in roles.split()
        for host in ROLES[role]
    ]


def start_in_terminal(host: Host, commands: str) -> subprocess.Popen[str]:
    """Under the host's own name, in the stick's folder. The first failure ends the commands."""
    user = f"setpriv --reuid user --regid users --clear-groups env -i -C {STICK} HOME={host.home}"
    shell = f'{user} PATH=/usr/bin bash -exc "$COMMANDS"'
    named = f"echo {host.name} >/proc/sys/kernel/hostname && exec {shell}"
    return host.start(f"unshare --uts sh -c '{named}'", COMMANDS=commands)


def each_host_has_a_user_who_may_use_sudo() -> None:
    with Path("/etc/passwd").open("a") as users:
        users.write("user:*:1000:100::/srv:/bin/bash\n")
    Path("/etc/hosts").write_text(f"127.0.0.1 {' '.join(host.name for host in HOSTS)}\n")
    Path("/etc/sudoers.d/user").write_text("user ALL=NOPASSWD: ALL\n")
    for kind in ("auth", "account", "password", "session", "session-noninteractive"):
        rule = f"{kind.partition('-')[0]} required pam_permit.so\n"
        Path(f"/etc/pam.d/common-{kind}").write_text(rule)
    for host in HOSTS:
        host.run(f"chown -R user {host.home} {STICK}")
        assert finish(start_in_terminal(host, "sudo id -u; uname -n")).split() == ["0", host.name]


def the_recipe_delivers_a_file_as_printed() -> None:
    assert not shutil.which("batsnode")
    (DESKTOP.home / "video.mp4").write_bytes(VIDEO)
    terminals: dict[Host, subprocess.Popen[str]] = {}
    for host, commands in steps():
        if host in terminals:
            finish(terminals.pop(host))
        terminal = start_in_terminal(host, commands)
        if "batsnode peer" in commands:
            terminals[host] = terminal
            await_peer(host, terminal)
        else:
            finish(terminal)
    assert not terminals
    for host in ROLES["receivers"]:
        assert holds(host.home / "Received/video.mp4", VIDEO), host.name
    for host in HOSTS:
        assert "type managed" in host.run(f"iw dev {host.card} info")


def await_peer(host: Host, terminal: subprocess.Popen[str]) -> None:
    def listens() -> bool:
        assert terminal.poll() is None, finish(terminal)
        # Doctor binds the port too, for a moment.
        owner = re.search(r"pid=(\d+)", host.run("ss -Hlunp"))
        return owner is not None and " peer " in host.run(f"ps -ww -o args= -p {owner[1]}", None)

    wait_for(f"the peer on {host.name}", listens)


CHECKS = [each_host_has_a_user_who_may_use_sudo, the_recipe_delivers_a_file_as_printed]
