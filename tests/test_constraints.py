"""constraints.txt locks all that pyproject.toml asks for. `scripts/lock` refreshes it."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("python", ["3.11.0", "3.12.0", "3.14.0"])
def test_every_requirement_is_locked_within_its_range(python):
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    assert not any(pin.url for pin in pins)
    locked = {
        pin.name: str(pin.specifier).removeprefix("==")
        for pin in pins
        if not pin.marker or pin.marker.evaluate({"python_full_version": python})
    }
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = file["build-system"]["requires"] + file["project"]["dependencies"]
    for extra in file["project"]["optional-dependencies"].values():
        wanted += extra
    for requirement in map(Requirement, wanted):
        if (name := canonicalize_name(requirement.name)) != "batsnode":
            assert name in locked, "run scripts/lock"
            assert locked[name] in requirement.specifier, "run scripts/lock"
