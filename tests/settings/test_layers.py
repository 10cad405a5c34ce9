import math
import re
from pathlib import Path

import pytest

from batsnode import codec
from batsnode.errors import UsageError
from batsnode.protocol.options import PeerOptions, SourceOptions
from batsnode.settings import PeerSettings, SourceSettings, nodes
from batsnode.settings.layers import ROLES, load

ROOT = Path(__file__).parents[2]


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "group.yaml"
    path.write_text(
        "port: 1\nname: file\nseed: 1\nrate: 1M\nonce: true\nlog_file: all.log\n"
        "peer:\n  log_file: peer.log\n"
    )
    return path


def test_a_flag_beats_the_environment_which_beats_the_file(config):
    environ = {"BATSNODE_PORT": "2", "BATSNODE_NAME": "environment", "BATSNODE_SEED": ""}
    settings = load(PeerSettings, {"port": "3"}, environ, config)
    assert (settings.port, settings.name, settings.seed) == (3, "environment", 1)


def test_one_file_serves_both_roles(config):
    peer = load(PeerSettings, {}, {"BATSNODE_CONFIG": str(config), "BATSNODE_RATE": "2M"}, None)
    source = load(SourceSettings, {"file": "x"}, {}, config)
    assert (peer.once, peer.log_file) == (True, config.parent / "peer.log")
    assert (source.rate, source.log_file) == (1e6, config.parent / "all.log")


@pytest.mark.parametrize(
    ("flags", "environ", "message"),
    [
        ({"port": "0"}, {}, "--port: '0' is not a whole number from 1 to 65535"),
        ({}, {"BATSNODE_P1": "2"}, "BATSNODE_P1: 2 is not a probability; did you mean 2%?"),
        ({}, {"BATSNODE_KEYFILE": "k"}, "did you mean BATSNODE_KEY_FILE?"),
        ({}, {"BATSNODE_ZZZ": "1"}, "unknown setting BATSNODE_ZZZ in the environment; unset it"),
        ({}, {"BATSNODE_REQUIRE_KEY": "1"}, "a key is required"),
    ],
)
def test_an_error_names_where_the_value_came_from(flags, environ, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        load(PeerSettings, flags, environ, None)


def test_lists_come_from_flags_variables_files_and_keywords(tmp_path):
    config = tmp_path / "group.yaml"
    config.write_text("file: [a, /b]\nexclude: '*.o'\n")
    source = load(SourceSettings, {}, {}, config)
    assert (source.file, source.exclude) == ((tmp_path / "a", Path("/b")), ("*.o",))
    environ = {"BATSNODE_FILE": '["c", "d"]', "BATSNODE_EXCLUDE": "[ab]*"}
    source = load(SourceSettings, {}, environ, config)
    assert (source.paths, source.exclude) == ((Path("c"), Path("d")), ("[ab]*",))
    assert load(SourceSettings, {"file": ["e"]}, environ, config).file == Path("e")
    assert SourceSettings(file=["c", Path("d")]).paths == source.paths
    assert PeerSettings(only="album/").options().only == ("album",)


def test_as_has_an_underscore_only_in_python(tmp_path):
    config = tmp_path / "group.yaml"
    config.write_text("file: a\nas: b\n")
    assert load(SourceSettings, {}, {}, config) == SourceSettings(file=tmp_path / "a", as_="b")
    assert load(SourceSettings, {}, {"BATSNODE_AS": "c"}, config).as_ == "c"


def test_too_many_paths_are_refused_before_any_is_looked_at():
    assert len(SourceSettings(file=list(map(str, range(10_000)))).paths) == 10_000
    with pytest.raises(UsageError, match="10,001 paths are more than the limit of 10,000"):
        SourceSettings(file=[None] * 10_001)


def test_the_choice_of_field_kernel_is_no_unknown_setting():
    assert load(PeerSettings, {}, {"BATSNODE_FIELD": "numpy"}, None) == PeerSettings()


def test_a_required_key_is_waived_by_an_open_network():
    assert PeerSettings(require_key=True, open_network=True).key_file is None


@pytest.mark.parametrize("wrong", [{"p1": 1.5}, {"rate": None}, {"scheduler": "x"}, {"peers": 0}])
def test_settings_made_in_python_are_validated(wrong):
    with pytest.raises(UsageError, match=f"^{next(iter(wrong))}: "):
        SourceSettings(file=Path("x"), **wrong)


def test_defaults_and_limits_are_those_of_the_core():
    node = {"name": "n", "port": 9}
    assert SourceSettings(file=Path("x"), **node).options() == SourceOptions(rate=math.inf, **node)
    assert PeerSettings(**node).options() == PeerOptions(**node)
    assert nodes.MAX_BATCH_SIZE == codec.MAX_BATCH_SIZE


@pytest.mark.parametrize("batches", [167, 211])
def test_the_papers_runs_are_shipped(batches):
    path = ROOT / "configs" / f"paper-{batches}.yaml"
    source = load(SourceSettings, {"file": "pic.jpg"}, {}, path)
    assert (source.scheduler, source.batches, source.peers) == ("usefulness", batches, 3)
    assert (source.p0, source.p1, source.p2) == (0.05, 0.5, 0.2)
    assert (source.packet_size, source.batch_size) == (1000, 16)


@pytest.mark.parametrize("name", ["group", "one-way"])
def test_the_examples_load_with_their_commented_settings_too(name, tmp_path):
    text = (ROOT / "configs" / f"{name}.yaml").read_text()
    path = tmp_path / "all.yaml"
    path.write_text(re.sub(r"(?m)^( *)# (\w+: )", r"\1\2", text))
    assert load(SourceSettings, {"file": "x"}, {}, path).peers == 3


def test_the_manual_lists_every_setting():
    page = (ROOT / "docs" / "reference.md").read_text().partition("\n## Exit codes")[0]
    listed = re.findall(r"(?m)^\| `(\w+)` \|", page)
    known = {nodes.key(name) for kind in ROLES.values() for name in nodes.describe(kind)}
    assert sorted(listed) == sorted(known)


def test_the_rate_is_found_unless_it_is_given_or_nobody_can_be_heard():
    def rate(**flags):
        return load(SourceSettings, {"file": "x", **flags}, {}, None).options().rate

    assert rate() == rate(rate="Auto") == math.inf
    assert rate(no_uplink="true") == rate(no_uplink="true", rate="auto") == 5e6
    assert rate(rate="2M") == rate(no_uplink="true", rate="2M") == 2e6


def test_a_stream_and_the_expected_peers_come_from_any_origin(tmp_path):
    (tmp_path / "c.yaml").write_text("file: '-'\nexpect: [a, 'b, c', 7]\nport: 9\n")
    flags = {"file": ["-"], "expect": ["a,b", "c,7,a"], "port": "9"}
    variables = {"BATSNODE_FILE": "-", "BATSNODE_EXPECT": "a, b,c,7", "BATSNODE_PORT": "9"}
    for origin in ((flags, {}, None), ({}, variables, None), ({}, {}, tmp_path / "c.yaml")):
        settings = load(SourceSettings, *origin)
        assert str(settings.file) == "-"
        assert (settings.options().expect, settings.options().port) == (("a", "b", "c", "7"), 9)
