"""What the tests of long runs share."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil

from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._core.goals import Goals
from fastdvh._core.moments import Moments
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.options import ModelOptions
from fastdvh._sweep.job import Job

TOY = str(PAPER_TOY), str(PAPER_REFERENCE)


def eventually(condition, seconds=120):
    """Wait for a condition. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def start(*arguments, code=None, **keywords):
    program = ["-m", "fastdvh"] if code is None else ["-c", code]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *program, *map(str, arguments)], **pipes | keywords)


def workers_of(pid=None):
    """The sweep workers that a process started."""
    found = []
    for child in psutil.Process(pid).children():
        try:
            if "fastdvh._sweep.worker_main" in child.cmdline():
                found.append(child)
        except psutil.Error:
            continue
    return found


def gone(processes):
    try:
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)
    except psutil.NoSuchProcess:
        return False


def saved(folder):
    return json.loads((folder / "sweep.json").read_text())


def brackets(document):
    return [(point["attained"], point["proven"]) for point in document["points"]]


def assert_no_worse(before, after):
    for (low, high), (new_low, new_high) in zip(brackets(before), brackets(after), strict=True):
        assert new_low >= low
        assert new_high <= high


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def small_job(organ):
    problem = build_problem(organ, Moments("upper", 0.4), 1.0)
    return Job(problem, Goals.of(np.array([0.5])), ModelOptions(), True, 0.0, 60.0, 0)
