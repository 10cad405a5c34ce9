"""Promise 1 for programs that run the commands: flags, JSON keys, events, metrics and columns."""

import importlib
import json
import os
import socket
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import release_1
from tests.support.processes import Nodes

KEYS_THAT_VARY = ("dropped", "degree_distribution", "failures")


def flags(app):
    """(command, flag, whether it is a switch) for every command and subcommand."""

    def of(path, command):
        for option in command.params:
            for flag in option.opts + option.secondary_opts:
                if flag.startswith("-"):
                    yield path, flag, option.is_flag
        yield path, "", False
        for name, subcommand in getattr(command, "commands", {}).items():
            yield from of(f"{path} {name}", subcommand)

    names = [name for panel in app.COMMANDS.values() for name in panel]
    return {each for name in names for each in of(name, app._load(name))}


def shape(value, path=""):
    """Each key's path in a JSON value, alone and with the kind of what it holds."""
    found = {path}
    if isinstance(value, dict):
        if not path.endswith(KEYS_THAT_VARY):
            found = found.union(*(shape(each, f"{path}.{key}") for key, each in value.items()))
    elif isinstance(value, list):
        found = found.union(*(shape(each, f"{path}[]") for each in value))
    elif value is not None:
        found.add(f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}")
    return found


def test_its_commands_and_flags_are_still_there():
    old = flags(release_1.module("cli.app"))
    assert {("source", "--rate", False), ("config check", "--json", True)} <= old
    assert old - flags(importlib.import_module("batsnode.cli.app")) == set()


@pytest.mark.parametrize("line", ["plan", "simulate --packets 50 --runs 2 --jobs 1"])
def test_its_json_keys_are_still_there(batsnode, old_batsnode, line):
    words = [*line.split(), "--json"]
    old, new = (shape(json.loads(run(*words).stdout)) for run in (old_batsnode, batsnode))
    assert ".bound: number" in old
    assert old - new == set()


def test_the_columns_of_a_sweep_keep_their_places(batsnode, old_batsnode, tmp_path):
    (sweep := tmp_path / "sweep.yaml").write_text("packets: 20\nruns: 1\n")
    old, new = (run("sweep", sweep).stdout.splitlines()[0] for run in (old_batsnode, batsnode))
    assert "total_ci95" in old
    assert new.startswith(old)


def watched_transfer(folder, env):
    """All that a program could read of one transfer, by where it reads it."""
    folder.mkdir()
    (file := folder / "pic.jpg").write_bytes(os.urandom(100_000))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with Nodes(folder) as nodes:
        peer = nodes.peer("laptop", "--metrics", port, env=env)
        plan = ("--peers", 1, "--scheduler", "usefulness", "--rate", "5M")
        source = nodes.source(file, *plan, env=env)
        assert source.wait() == 0
        peer.wait_for("finished")
        status = nodes.run("status", "--json", env=env).summary
        doctor = nodes.run("doctor", "--interface", "lo", "--port", nodes.port, "--json", env=env)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30).read().decode()
        metrics = {
            (family.name, family.type, label)
            for family in text_string_to_metric_families(page)
            for label in ["", *(label for sample in family.samples for label in sample.labels)]
        }
        events = [event for node in (source, peer) for event in node.events()]
        return {
            "summaries": shape({"source": source.summary, "peer": peer.summary}),
            "status": shape(status) | {status["status_version"]},
            "doctor": shape(doctor.summary),
            "metrics": metrics,
            "events": {events[0]["log_version"]}.union(*(shape(e, e["event"]) for e in events)),
        }


def test_its_summaries_status_metrics_and_events_are_still_there(tmp_path):
    old = watched_transfer(tmp_path / "old", release_1.environment())
    new = watched_transfer(tmp_path / "new", {})
    assert {"finished.sent.data: number", "planned.batches: number"} <= old["events"]
    assert ("batsnode_sent_frames", "counter", "kind") in old["metrics"]
    assert {where: old[where] - new[where] for where in old} == {where: set() for where in old}
