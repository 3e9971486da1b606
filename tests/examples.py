"""Running the examples of a page as a user would, in a copy of a clone's data."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from fastdvh._cli.app import build_app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Only ``python run.py manual`` runs these pages, whose examples wait for a time limit.
SLOW = ("paper", "performance", "running", "formulations", "benchmarking", "commands")


def blocks_of(page):
    """Each ``sh`` and ``python`` block's language and code."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def help_examples():
    """Each command's example."""
    return {
        command.name: " ".join(command.help.partition("Example:")[2].split())
        for command in build_app().registered_commands
    }


def run_blocks(blocks, folder):
    """Run them in order, and return what they printed."""
    if sys.platform == "win32":
        pytest.skip("the examples are written for a POSIX shell")
    for part in ("data", "examples", "fastdvh/_data"):
        shutil.copytree(ROOT / part, folder / part)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in blocks:
        runner = ["bash", "-ec"] if language == "sh" else [sys.executable, "-P", "-c"]
        with (folder / "printed.txt").open("a") as printed:
            ran = subprocess.Popen(
                [*runner, code],
                cwd=folder,
                env=os.environ | {"PATH": path},
                stdout=printed,
                stderr=printed,
                start_new_session=True,
            )
            status = ran.wait()
        with suppress(ProcessLookupError):  # Whatever the example left in the background.
            os.killpg(ran.pid, signal.SIGKILL)
        assert status == 0, f"{code}\n{(folder / 'printed.txt').read_text()[-2000:]}"
    return (folder / "printed.txt").read_text()
