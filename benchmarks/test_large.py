"""A million voxels in ten minutes, and the task sizes and times behind the cohort estimate.

FASTDVH_LARGE=VOXELS:SECONDS runs another size.
"""

import json
import logging
import os
import pickle
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress

import numpy as np
import psutil
import pytest

import fastdvh
from benchmarks.memory import tree_memory
from fastdvh._core.bundled import DEMO_MATRIX, DEMO_REFERENCE, PAPER_REFERENCE
from fastdvh._io.arrow import write_arrow
from fastdvh._profiling.phantom import phantom

BEAMLETS = 605  # which gives a little over 100 non-zeros a voxel
PATIENTS, CASES_EACH, WORKERS = 1000, 6, 100


class TaskLog(logging.Handler):
    """Each finished task's kind, seconds, and bytes out and back."""

    def __init__(self):
        super().__init__()
        self.tasks = []

    def emit(self, record):
        if hasattr(record, "found"):
            sizes = (len(pickle.dumps(part)) for part in (record.task, record.found))
            self.tasks.append((record.task.kind, record.seconds, *sizes))


def logged_sweep(*arguments, **keywords):
    logger, log = logging.getLogger("fastdvh.tasks"), TaskLog()
    logger.setLevel(logging.DEBUG)
    logger.addHandler(log)
    try:
        return fastdvh.sweep(*arguments, **keywords), log.tasks
    finally:
        logger.removeHandler(log)


def report_tasks(name, tasks, figure, out):
    kinds = defaultdict(list)
    for kind, *numbers in tasks:
        kinds[kind].append(numbers)
    for kind, rows in sorted(kinds.items()):
        seconds, sent, back = np.array(rows).T
        figure(f"{name}: {kind} tasks", len(rows))
        figure(f"{name}: {kind} median seconds", np.median(seconds))
        figure(f"{name}: {kind} mean kB out and back", (sent + back).mean() / 1e3)
    (out / f"tasks_{name}.json").write_text(json.dumps(tasks))


@pytest.mark.skipif(sys.platform != "linux", reason="measures memory through /proc")
def test_million_voxels(quick, figure, out, tmp_path):
    size = os.environ.get("FASTDVH_LARGE", "5000:4" if quick else "1000000:600")
    voxels, limit = map(int, size.split(":"))
    store, folder = tmp_path / "phantom.arrow", tmp_path / "out"
    matrix = phantom(voxels, beamlets=BEAMLETS)
    figure("large: non-zeros, millions", matrix.nonzeros / 1e6, at_least=voxels / 1e4)
    write_arrow(store, [matrix])
    del matrix
    script = (
        "import json, sys; from benchmarks.test_large import logged_sweep; "
        "matrix, reference, limit, out = sys.argv[1:]; "
        "ran = logged_sweep(matrix, reference, time_limit=int(limit), workers=2, out=out); "
        "print(json.dumps(ran[1]))"
    )
    command = [sys.executable, "-c", script, store, PAPER_REFERENCE, str(limit), folder]
    began, peak, log = time.monotonic(), 0, tmp_path / "tasks.json"
    root = os.path.dirname(os.path.dirname(__file__))  # noqa: PTH120
    with log.open("w") as printed, subprocess.Popen(command, stdout=printed, cwd=root) as sweeping:
        while sweeping.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, tree_memory(psutil.Process(sweeping.pid)))
            time.sleep(0.25)
    assert sweeping.returncode == 0
    figure("large: wall seconds", time.monotonic() - began, at_most=1.1 * limit + 2)
    figure("large: Arrow file, GB", store.stat().st_size / 1e9)
    figure("large: peak memory, GB", peak / 1e9, at_most=3 * store.stat().st_size / 1e9 + 1)
    points = json.loads((folder / "sweep.json").read_text())["points"]
    gaps = np.array([point["proven"] - point["attained"] for point in points])
    assert gaps.size == 20
    assert gaps.min() >= 0
    figure("large: widest gap", gaps.max())
    figure("large: mean gap", gaps.mean())
    report_tasks("large", json.loads(log.read_text()), figure, out)
    began = time.monotonic()
    assert fastdvh.verify(folder).passed
    figure("large: verify seconds", time.monotonic() - began)
    (out / "large.png").write_bytes((folder / "sweep.png").read_bytes())


def test_cohort_inputs(quick, figure, out, tmp_path):
    """One case as a cluster runs it, on one worker, and what it costs the coordinating process."""
    limit = 3 if quick else 60
    fastdvh.sweep(DEMO_MATRIX, DEMO_REFERENCE, time_limit=2, out=tmp_path / "warm")
    began, used = time.monotonic(), time.process_time()
    _, tasks = logged_sweep(
        DEMO_MATRIX, DEMO_REFERENCE, max_dose=50, time_limit=limit, workers=1, out=tmp_path / "case"
    )
    wall, coordinator = time.monotonic() - began, time.process_time() - used
    report_tasks("cohort", tasks, figure, out)
    csr, cases = fastdvh.read_matrix(DEMO_MATRIX).csr, PATIENTS * CASES_EACH
    sent = csr.data.nbytes + csr.indices.nbytes + sum(task[2] + task[3] for task in tasks)
    figure("cohort: T, wall seconds per case", wall)
    figure("cohort: C, coordinator seconds per case", coordinator)
    figure("cohort: N, tasks per case", len(tasks))
    figure("cohort: B, MB moved per case", sent / 1e6)
    figure("cohort: hours by the workers", cases * wall / WORKERS / 3600)
    figure("cohort: hours by the coordinator", cases * coordinator / 3600)
    figure("cohort: hours by a 1 Gbit/s link", cases * sent / 125e6 / 3600)
    figure("cohort: workers that one coordinator keeps busy", wall / coordinator)
