"""Feeds and sinks on real pipes and directories, with no network."""

import os
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace

import pytest

from batsnode.errors import StorageError
from batsnode.protocol.format import manifest
from batsnode.storage import DiskInbox, feed
from batsnode.storage.feed import open_feed
from batsnode.storage.memory import MemoryContent, MemoryFeed
from batsnode.storage.output import Output
from batsnode.storage.piped import PipedInbox
from tests.storage.carrying import files_in
from tests.support.processes import wait_until


def announced(name=b"log.txt"):
    return MemoryFeed(name, 1000, 32).manifest


def pour(inbox, data, issued_ms=1, name=b"log.txt"):
    with closing(inbox.open_stream(announced(name), issued_ms)) as sink:
        sink.write(data[:2])
        sink.write(data[2:])
        return os.path.basename(sink.deliver())  # noqa: PTH119


def next_segment(source, most):
    return wait_until(lambda: [data] if (data := source.read(most)) is not None else None)[0]


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


def test_a_fifo_waits_for_its_writer_and_a_short_segment_for_company(fifo, monkeypatch):
    with closing(open_feed(fifo, None, 1000, 32)) as source:
        assert source.read(4) is None
        time.sleep(0.05)
        assert source.read(4) is None
        with fifo.open("wb", 0) as writer:
            writer.write(b"a")
            assert next_segment(source, 4) == b"a"
            monkeypatch.setattr(feed, "LINGER_SECONDS", 1000)
            writer.write(b"bcdefg")
            assert next_segment(source, 4) == b"bcde"
            time.sleep(0.05)
            assert source.read(4) is None
        assert [next_segment(source, 4) for _ in range(3)] == [b"fg", b"", b""]


def test_a_feed_reads_one_segment_ahead_and_no_more(tmp_path):
    (tmp_path / "long").write_bytes(bytes(100))
    with (tmp_path / "long").open("rb", 0) as file:
        source = feed.PipeFeed(announced(), os.dup(file.fileno()))
        assert len(next_segment(source, 10)) == 10
        wait_until(lambda: file.tell() >= 20)
        time.sleep(0.05)
        assert file.tell() == 20
        source.close()


def test_a_closed_feed_lets_go_of_a_silent_writer(fifo):
    source = open_feed(fifo, None, 1000, 32)
    with fifo.open("wb", 0) as writer:
        source.read(4)
        source.close()
        wait_until(lambda: all(each.name != "feed" for each in threading.enumerate()))
        with pytest.raises(BrokenPipeError):
            writer.write(b"a")


def test_a_failed_read_is_no_end_of_the_stream(tmp_path):
    source = feed.PipeFeed(announced(), os.open(tmp_path, os.O_RDONLY))
    with closing(source), pytest.raises(StorageError, match="reading the stream"):
        next_segment(source, 4)


def test_a_stream_is_named_like_any_file(inbox, output):
    names = [pour(inbox, data) for data in (b"first", b"other", b"first", b"")]
    assert names == ["log.txt", "log.1.txt", "log.txt", "log.2.txt"]
    assert files_in(output) == {"log.txt": b"first", "log.1.txt": b"other", "log.2.txt": b""}


def test_a_stream_replaces_only_what_was_sent_before_it(output):
    inbox = DiskInbox(output, replace=True)
    names = [pour(inbox, b"sent at %d" % issued, issued) for issued in (5, 7, 6)]
    assert names == ["log.txt", "log.txt", "log.1.txt"]
    assert files_in(output)[".batsnode-replaced/log.txt/1-log.txt"] == b"sent at 5"


@pytest.mark.parametrize(
    ("name", "data", "reason"),
    [
        (b"../x", b"a", "unsafe name"),
        (b".batsnode-ledger", b"a", "reserved"),
        (b"x", b"abcde", "--max-size"),
    ],
)
def test_a_refused_stream_leaves_nothing(output, name, data, reason):
    with pytest.raises(StorageError, match=reason):
        pour(DiskInbox(output, max_size=4), data, name=name)
    assert list(output.iterdir()) == []


def test_a_stream_is_never_taken_for_an_empty_file(inbox):
    with pytest.raises(StorageError):
        inbox.open(announced(), 1)


def test_a_stream_that_was_damaged_on_the_disk_gets_no_name(inbox, output):
    with closing(inbox.open_stream(announced(), 1)) as sink:
        sink.write(b"abc")
        next(output.glob("*/data")).write_bytes(b"abd")
        with pytest.raises(StorageError, match="damaged"):
            sink.deliver()
    assert list(output.iterdir()) == []


@pytest.fixture
def pipe():
    ends = os.pipe()
    yield ends
    for end in ends:
        with suppress(OSError):
            os.close(end)


@pytest.fixture
def content(monkeypatch):
    monkeypatch.setattr(manifest, "SEGMENT_PACKETS", 1)
    return MemoryContent(b"file", b"a" * 16 + b"b" * 16 + b"c", 16, 32)


def test_a_file_is_written_in_order_as_its_segments_come(pipe, output, content):
    stdout = Output(pipe[1], 60)
    inbox = PipedInbox(stdout, output)
    with closing(inbox.open(content.manifest, 1)) as download:
        for segment, written in ((2, 0), (0, 16), (1, 33)):
            download.store_segment(segment, content.read_segment(segment), content.hashes[segment])
            assert stdout.written == written
        assert download.deliver() == "-"
        with closing(inbox.open(content.manifest, 2)) as again:
            assert again.delivered
        assert download.read_segment(0) == b"a" * 16
    assert os.read(pipe[0], 100) == content.data
    assert list(output.iterdir()) == []
    with pytest.raises(StorageError, match="another transfer"):
        inbox.open_stream(announced(), 3)


def test_a_piped_file_with_another_root_is_not_delivered(pipe, output, content):
    forged = replace(content.manifest, root=bytes(32))
    with closing(PipedInbox(Output(pipe[1], 60), output).open(forged, 1)) as download:
        for segment, digest in enumerate(content.hashes):
            download.store_segment(segment, content.read_segment(segment), digest)
        with pytest.raises(StorageError, match="does not match"):
            download.deliver()


def test_a_reader_that_is_stuck_is_given_up(pipe):
    stdout = Output(pipe[1], 0.1)
    with pytest.raises(StorageError, match="not read"):
        stdout.write(bytes(4 << 20))
    with pytest.raises(StorageError, match="not read"):
        stdout.finish()
    blame = stdout.blame()  # Before the read, which lets the waiting write through.
    assert f"after {len(os.read(pipe[0], 1 << 20))} bytes" in blame
