import pytest

from batsnode.errors import UsageError
from batsnode.settings import PeerSettings


@pytest.mark.parametrize(
    ("given", "kept"), [("239.255.77.1", "239.255.77.1"), ("[FF12:0::BA75]", "ff12::ba75")]
)
def test_a_multicast_address_is_a_group(given, kept):
    assert PeerSettings(group=given).group == kept


@pytest.mark.parametrize(
    "group",
    [
        "10.0.0.1",
        "255.255.255.255",
        "240.0.0.1",
        "fe80::1",
        "ff01::1",
        "::ffff:239.1.1.1",
        "all",
        7,
    ],
)
def test_any_other_address_is_refused(group):
    with pytest.raises(UsageError, match="no multicast address"):
        PeerSettings(group=group)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"group": "ff02::1%wlan0"}, "--interface"),
        ({"ttl": 2}, "--group"),
        ({"group": "239.255.77.1", "ttl": 256}, "1 to 255"),
    ],
)
def test_a_misplaced_option_names_its_cure(settings, cure):
    with pytest.raises(UsageError, match=cure):
        PeerSettings(**settings)
