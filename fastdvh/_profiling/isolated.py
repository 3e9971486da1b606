"""A run in a fresh process: its memory is its own, and a solver that overruns can be ended."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from fastdvh._core.cpus import child_environment
from fastdvh._core.errors import InputError
from fastdvh._profiling.measure import Run

_POLL_SECONDS = 0.25
_GRACE_SECONDS = 10.0


def measure_isolated(run: Run) -> dict[str, Any]:
    """Every figure that the run got as far as."""
    with tempfile.TemporaryDirectory(prefix="fastdvh-") as folder:
        job, log, output = (Path(folder, name) for name in ("job", "log", "output"))
        try:
            with job.open("wb") as stored:
                cloudpickle.dump(run, stored)
        except OSError as error:
            raise InputError(f"cannot write to the temporary folder: {error.strerror}") from None
        except Exception as error:
            raise InputError(f"the formulation cannot be sent to a process: {error}") from None
        log.touch()
        with output.open("wb") as printed:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", "fastdvh._profiling.measure", job, log],
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=printed,
                env=child_environment(),
            )
        try:
            overran = _wait(child, log, run.seconds)
        finally:
            child.kill()
            child.wait()
        figures = _figures(log)
        if overran and "solve_seconds" not in figures:
            figures["message"] = "the solver overran its time limit and was ended"
        elif child.returncode and not overran:
            last = output.read_text(errors="replace").strip().rpartition("\n")[2]
            cause = last or f"the process ended with status {child.returncode}; out of memory?"
            figures |= {"status": "failed", "message": cause}
        return figures


def _wait(child: subprocess.Popen[bytes], log: Path, seconds: float) -> bool:
    """Wait for the end, or for a solve to overrun. Each logged phase restarts the clock."""
    logged, deadline = 0, float("inf")
    while time.monotonic() < deadline:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_SECONDS)
            return False
        if (size := log.stat().st_size) > logged:
            loading = _figures(log).get("load_seconds", 0.0)
            logged = size
            deadline = time.monotonic() + 1.5 * seconds + 5 * loading + _GRACE_SECONDS
    return True


def _figures(log: Path) -> dict[str, Any]:
    whole_lines = log.read_text().split("\n")[:-1]
    return {name: value for line in whole_lines for name, value in json.loads(line).items()}
