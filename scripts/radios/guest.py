"""Runs the stories of scripts/check-radios inside its guest.

Each story is a module with a list of checks that build on each other, and starts with new radios.
"""

import importlib
import re
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from hosts import DESKTOP, clear_away, plug_in_new_radios


def tell(checks: list[Callable[[], None]]) -> int:
    """How many passed before the first failure."""
    plug_in_new_radios()
    for passed, check in enumerate(checks):
        title = check.__name__.replace("_", " ")
        try:
            check()
        except Exception:
            print(f"FAILED  {title}\n{traceback.format_exc()}")
            print(DESKTOP.run("journalctl -n 40", None), *clear_away(), sep="\n")
            return passed
        print(f"ok      {title} (at {time.monotonic():.0f} s)")
    clear_away()
    return len(checks)


def main(stories: list[str]) -> None:
    passed = failed = total = 0
    for story in stories:
        if story != "recipe" and not shutil.which("batsnode"):  # The recipe starts from nothing.
            DESKTOP.run("dpkg --install /media/stick/batsnode_*.deb")
        checks = importlib.import_module(story).CHECKS
        good = tell(checks)
        passed, failed, total = passed + good, failed + (good < len(checks)), total + len(checks)
    print(f"radios: {passed} passed, {failed} failed, {total - passed - failed} skipped")


if __name__ == "__main__":
    asked = re.search(r"check_radios=(\S+)", Path("/proc/cmdline").read_text())
    if not asked:
        sys.exit("this changes the machine it runs on: start it through scripts/check-radios")
    main(asked[1].split(","))
