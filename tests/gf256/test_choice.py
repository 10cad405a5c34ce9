"""Which back end a process gets."""

import os
import subprocess
import sys

import pytest

from batsnode.errors import UsageError
from batsnode.gf256.backend import load_backend

TRANSFER = """
import sys
for name in sys.argv[1:]:
    sys.modules[name] = None  # importing it now fails, as if it were never built
from batsnode.codec import Decoder, Encoder
from batsnode.gf256 import backend_name

data = bytes(range(256)) * 9
encoder = Encoder(data, packet_size=16, loss=0.2)
decoder = Decoder(encoder.parameters)
for batch_id in range(14):
    for packet in encoder.batch(batch_id)[3:]:
        decoder.add(packet)
assert decoder.result() == data
print(backend_name(), *(name for name in ("galois", "scipy") if name in sys.modules))
"""
EXTENSIONS = ("batsnode.gf256._native", "batsnode.codec._loops", "batsnode.protocol.format._loops")


def transfer(field, *missing):
    return subprocess.run(
        [sys.executable, "-c", TRANSFER, *missing],
        env={**os.environ, "BATSNODE_FIELD": field},
        capture_output=True,
        text=True,
        check=True,
    )


def test_the_default_is_the_compiled_kernel_and_imports_nothing_heavy():
    run = transfer("")
    assert run.stdout.strip() in ("gfni", "avx2", "ssse3", "neon", "portable")
    assert run.stderr == ""


def test_with_no_extensions_it_runs_on_numpy_and_says_so_once():
    run = transfer("", *EXTENSIONS)
    assert run.stdout == "numpy\n"
    (line,) = run.stderr.splitlines()
    assert "numpy" in line
    assert "C compiler" in line


def test_numpy_by_choice_is_silent():
    run = transfer("numpy", *EXTENSIONS)
    assert (run.stdout, run.stderr) == ("numpy\n", "")


@pytest.mark.parametrize(
    ("choice", "missing", "cure"),
    [
        ("native", "batsnode.gf256._native", "C compiler"),
        ("galois", "batsnode.gf256.with_galois", r"batsnode\[reference\]"),
        ("fast", "nothing", "native, numpy or galois"),
    ],
)
def test_a_choice_that_cannot_be_met_names_the_cure(monkeypatch, choice, missing, cure):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(UsageError, match=cure):
        load_backend(choice)
