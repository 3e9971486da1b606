"""A run in a fresh process: its memory is its own, and a solver that overruns can be ended."""

import json
import math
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
from fastdvh._profiling.measure import ALLOWED, ROOT_TOO_SLOW, Run

_POLL_SECONDS = 0.1
# A solver that stops by itself keeps its bound and its best solution, so it may be this late.
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.05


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
            overrun = _wait(child, log)
        finally:
            child.kill()
            child.wait()
        figures = {name: value for line in _lines(log) for name, value in line.items()}
        figures.pop(ALLOWED, None)
        if overrun is not None and "solve_seconds" not in figures:
            if "root_seconds" not in figures:
                figures |= {"root_seconds": overrun, "root_message": ROOT_TOO_SLOW}
            figures["solve_seconds"] = overrun * ("root_bound" in figures)
            figures["message"] = "the solver overran its time limit and was ended"
        elif child.returncode and overrun is None:
            last = output.read_text(errors="replace").strip().rpartition("\n")[2]
            cause = last or f"the process ended with status {child.returncode}; out of memory?"
            figures |= {"status": "failed", "message": cause}
        return figures


def _wait(child: subprocess.Popen[bytes], log: Path) -> float | None:
    """Wait for the end, or for a solve to overrun. Then say how long that solve has run."""
    logged, began, allowed = 0, 0.0, math.inf
    while True:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_SECONDS)
            return None
        if len(lines := _lines(log)) > logged:
            logged, began, allowed = len(lines), time.monotonic(), lines[-1].get(ALLOWED, math.inf)
        if (spent := time.monotonic() - began) > allowed * (1 + _GRACE_SHARE) + _GRACE_SECONDS:
            return spent


def _lines(log: Path) -> list[dict[str, Any]]:
    """Those that have been written whole."""
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]
