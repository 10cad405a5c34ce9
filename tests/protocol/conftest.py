import pytest

from batsnode.protocol.format import manifest


@pytest.fixture
def segment_packets(monkeypatch):
    """Makes segments short, so that a small file has many."""
    return lambda packets: monkeypatch.setattr(manifest, "SEGMENT_PACKETS", packets)
