"""Runs that count work, and the timers."""

import subprocess
import sys
import time

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock
from scipy.sparse import csr_array

import fastdvh
from fastdvh._core.bundled import (
    DEMO_CASE,
    DEMO_MATRIX,
    DEMO_PROTOCOL,
    DEMO_REFERENCE,
    PAPER_REFERENCE,
    PAPER_TOY,
)
from fastdvh._core.phases import PhaseLog, listening, timed
from fastdvh._core.rows import Rows
from fastdvh._sweep.pool import WorkerLostError
from fastdvh._sweep.processes import ProcessPool
from fastdvh._sweep.worker import Task
from tests.api import oracle
from tests.sweep.support import small_job

CASE, PROTOCOL, _ = oracle.random_patient(3, voxels=80)
RUNS = {
    "search": ((DEMO_MATRIX, DEMO_REFERENCE), {"tau": [10, 15, 20], "work_limit": 1.5}),
    "protocol": ((CASE,), {"protocol": PROTOCOL, "structure": "Organ", "work_limit": 1}),
    "solver": ((PAPER_TOY, PAPER_REFERENCE), {"formulation": "voxel", "work_limit": 0.5}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_work_limit_repeats_with_any_number_of_workers(name):
    def points(**more):
        result = fastdvh.sweep(*RUNS[name][0], **RUNS[name][1], **more)
        return [point.to_dict() for point in result.points]

    first = points(workers=1, seed=5)
    assert "time_limit" in {point["status"] for point in first}  # Or any run would repeat.
    assert points(workers=2 + (name == "search"), seed=5) == first
    assert name != "search" or points(workers=1, seed=6) != first


def test_an_audit_repeats_too():
    def criteria(workers):
        result = fastdvh.audit(DEMO_CASE, DEMO_PROTOCOL, work_limit=1, seed=5, workers=workers)
        return result.to_dict()["criteria"]

    first = criteria(1)
    assert "undecided" in {criterion["answer"] for criterion in first}
    assert criteria(2) == first


def stuck(worker, task, sign):
    with timed("load"):
        time.sleep(0.05)
    with timed("solve"):
        sign.touch()
        time.sleep(60)


def test_a_killed_task_keeps_its_phases(tmp_path):
    pool = ProcessPool(small_job(fastdvh.DoseMatrix(np.eye(3))), 1)
    try:
        answer = pool.submit(0, Task("stuck", None, None, 60.0, stuck, (tmp_path / "sign",)))
        while not ((tmp_path / "sign").exists() and pool.unanswered_seconds().get("solve")):
            assert not answer.done()
            time.sleep(0.01)
        pool.discard(0)
        assert isinstance(answer.exception(), WorkerLostError)
        assert pool.unanswered_seconds()["load"] >= 0.05
        assert pool.unanswered_seconds()["solve"] > 0
    finally:
        pool.close()


def test_loading_a_kernel_is_a_phase_of_its_own(monkeypatch):
    now, log, totals = [0.0], PhaseLog(), {"assemble": 0.0}
    monkeypatch.setattr("fastdvh._core.phases.wall", lambda: now[0])
    with listening(log), timed("assemble", totals):
        now[0] += 1
        with global_compiler_lock:
            now[0] += 2
            with global_compiler_lock:
                now[0] += 4
    assert (totals, log.seconds()) == ({"assemble": 1}, {"assemble": 1, "first_use": 6})


def test_the_one_copy_of_an_organs_rows_is_no_part_of_assembly(monkeypatch):
    rows, totals = Rows.of(csr_array(np.eye(3))), {"assemble": 0.0}
    now, log, copy = [0.0], PhaseLog(), Rows.copy

    def slow_copy(*arguments):
        now[0] += 2
        return copy(*arguments)

    monkeypatch.setattr("fastdvh._core.phases.wall", lambda: now[0])
    monkeypatch.setattr(Rows, "copy", slow_copy)
    with listening(log), timed("assemble", totals):
        assert rows.csr is rows.csr
        rows.copy(np.float64)  # Any other copy is made for each model.
    assert log.seconds() == {"assemble": 2, "first_use": 2}


def test_compiling_is_announced_and_stops_the_clock(tmp_path):
    (tmp_path / "slow.py").write_text(
        """
import logging, time
from numba.core import event
from fastdvh._core.clock import clock
from fastdvh._core.compiler import compiled

class Watch(event.Listener):
    def on_start(self, _):
        before = clock()
        time.sleep(0.01)
        print(clock() == before)

    def on_end(self, _):
        pass

event.register("numba:compile", Watch())
logging.basicConfig(level="INFO")
compiled(lambda: 1)()
before = clock()
time.sleep(0.01)
print(clock() > before)
"""
    )
    first, second = (
        subprocess.run([sys.executable, tmp_path / "slow.py"], capture_output=True, text=True)
        for _ in range(2)
    )
    assert (first.stdout.split(), "Compiling" in first.stderr) == (["True", "True"], True)
    assert (second.stdout.split(), second.stderr) == (["True"], "")
