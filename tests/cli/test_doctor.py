import json

import pytest

from batsnode.daemon.diagnosis.checks import check_buffers
from batsnode.storage.keys import write_key
from tests.support.processes import free_port


@pytest.fixture
def examine(batsnode):
    def run(*options):
        outcome = batsnode("doctor", "--json", "--port", free_port(), *options)
        return outcome.code, {
            each["check"]: each for each in json.loads(outcome.stdout)["findings"]
        }

    return run


def test_loopback_is_usable_and_a_missing_key_is_a_warning(examine):
    code, findings = examine("--interface", "lo")
    assert code == 0
    assert [findings[check]["status"] for check in ("interface", "address", "port")] == ["ok"] * 3
    assert "keygen" in findings["key"]["cure"]


def test_every_problem_is_listed_with_its_cure(examine, tmp_path):
    code, findings = examine("--interface", "nothing0", "--key-file", tmp_path / "no", "--probe")
    assert code == 1
    assert "lo" in findings["interface"]["cure"]
    assert "keygen" in findings["key"]["cure"]
    assert findings["peers"]["detail"] == "not probed"


def test_the_nodes_settings_apply(examine, tmp_path):
    (tmp_path / "node.yaml").write_text("interface: lo\nrequire_key: true\n")
    code, findings = examine("--config", tmp_path / "node.yaml")
    assert (code, findings["key"]["status"]) == (1, "problem")


def test_a_key_that_everyone_can_read_is_a_warning(examine, tmp_path):
    write_key(key := tmp_path / "key")
    assert examine("--interface", "lo", "--key-file", key)[1]["key"]["status"] == "ok"
    key.chmod(0o644)
    assert "chmod" in examine("--interface", "lo", "--key-file", key)[1]["key"]["cure"]


@pytest.mark.parametrize(("limit", "status"), [(212_992, "warning"), (8 << 20, "ok")])
def test_the_buffer_limit_is_judged(tmp_path, limit, status):
    (tmp_path / "limit").write_text(f"{limit}\n")
    assert check_buffers(tmp_path / "limit").status == status


def test_the_numpy_kernel_is_a_warning(nodes):
    options = ("--interface", "lo", "--port", nodes.port)
    doctor = nodes.run("doctor", *options, env={"BATSNODE_FIELD": "numpy"})
    assert "cure: unset BATSNODE_FIELD" in doctor.stdout


def test_running_peers_are_probed_under_their_key(nodes, tmp_path):
    write_key(key := tmp_path / "key")
    nodes.peers(2, "--key-file", key)
    options = ("--interface", "lo", "--port", nodes.port, "--probe")
    with_key, without = (
        nodes.start("doctor", *options, "--key-file", key),
        nodes.start("doctor", *options),
    )
    assert (with_key.wait(), without.wait()) == (0, 1)
    for text in ("peer-1", "peer-2", "--peers 2 --p0", "the link carries"):
        assert text in with_key.stdout
    assert "none answered" in without.stdout
