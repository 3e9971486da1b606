import os
import sys
import time
import warnings
from collections import Counter

import psutil
import pytest

import fastdvh
from fastdvh import FastDVHWarning, InputError, SolverError
from fastdvh._api import running
from fastdvh._core.cpus import usable_cores
from fastdvh._sweep import processes, scheduler, sizing
from fastdvh._sweep.job import Findings
from fastdvh._sweep.pool import ThreadPool
from fastdvh._sweep.processes import ProcessPool
from fastdvh._sweep.work.plans import Searching
from fastdvh._sweep.work.proofs import Clustering
from fastdvh._sweep.work.solving import Solving
from fastdvh._sweep.worker import Task
from tests.sweep.support import TOY, small_job, workers_of


def proven(result):
    return [point.proven for point in result.points]


@pytest.fixture
def sabotage(monkeypatch):
    """Call a function before each branch and bound, with its threshold and its try's number."""

    def install(function):
        run, tries = Solving.run, Counter()

        def sabotaged(worker, task, *rest):
            tries[task.at] += 1
            function(task.at, tries[task.at], worker)
            return run(worker, task, *rest)

        monkeypatch.setattr(Solving, "run", staticmethod(sabotaged))
        return tries

    return install


@pytest.mark.parametrize(
    ("harm", "told"), [("kill", "a worker (was killed|ended)"), ("suspend", "hung")]
)
def test_a_lost_worker_costs_only_its_task(monkeypatch, toy_optima, harm, told):
    monkeypatch.setattr(running, "ThreadPool", ProcessPool)
    monkeypatch.setattr(processes, "_IDLE_ANY_TIME", 1.0)
    harmed = []

    def watch(_):
        if not harmed and (workers := workers_of()):
            harmed.append(getattr(workers[0], harm)())

    with pytest.warns(FastDVHWarning, match=f"{told}.*tried again"):
        result = fastdvh.sweep(*TOY, gap=0, workers=1, time_limit=90, progress=watch)
    assert proven(result) == toy_optima
    assert not workers_of()


def test_a_solver_error_is_tried_again(sabotage, toy_optima):
    def fail_twice(at, number, _):
        if number < 3:
            raise SolverError("numerical trouble")

    tries = sabotage(fail_twice)
    assert proven(fastdvh.sweep(*TOY, gap=0)) == toy_optima
    assert max(tries.values()) == 3


def test_a_task_that_runs_far_past_its_time_is_tried_again(sabotage, monkeypatch, toy_optima):
    hung = []

    def hang_once(at, number, worker):
        if not hung:
            hung.append(at)
            worker.stop.wait()

    tries = sabotage(hang_once)
    monkeypatch.setattr(scheduler, "patience", lambda *_, **__: 300 if tries else 0.3)
    with pytest.warns(FastDVHWarning, match="far past its time"):
        result = fastdvh.sweep(*TOY, gap=0, workers=1, time_limit=90)
    assert proven(result) == toy_optima
    assert tries[hung[0]] >= 2


def test_a_threshold_that_keeps_failing_keeps_its_bounds(sabotage, monkeypatch, cli, tmp_path):
    def fail(at, number, _):
        if at == 0:
            raise SolverError("numerical trouble")

    tries = sabotage(fail)
    monkeypatch.setattr(processes, "ProcessPool", ThreadPool)
    model = "--formulation", "frequency", "--bins", 4, "--tau", "0.5,0.75", "--out", tmp_path
    run = cli("sweep", TOY[0], "--reference", TOY[1], *model)
    assert run.status == 1
    assert "numerical trouble" in run.err
    assert tries[0] == 3
    assert fastdvh.verify(tmp_path).passed
    assert "failed" in run.out
    assert "optimal" in run.out


def test_a_failing_kind_of_task_leaves_the_others_at_work(organ, monkeypatch, stop_after):
    failures, proofs, prove = [], [], Clustering.run

    def broken(worker, task, *_):
        failures.append(task)
        raise SolverError("no search today")

    def counted(*arguments):
        proofs.append(len(failures))
        return prove(*arguments)

    monkeypatch.setattr(Searching, "run", staticmethod(broken))
    monkeypatch.setattr(Clustering, "run", staticmethod(counted))
    monkeypatch.setattr(processes, "ProcessPool", ThreadPool)
    watch = stop_after(lambda _: proofs.count(3) >= 2)
    with pytest.warns(FastDVHWarning, match="no search"), pytest.raises(fastdvh.SweepInterrupted):
        fastdvh.sweep(organ, TOY[1], workers=1, time_limit=90, progress=watch)
    assert len(failures) == 3


def test_a_model_that_is_refused_leaves_its_folder_free(sabotage, tmp_path):
    def refuse(*_):
        raise InputError("too large")

    sabotage(refuse)
    with pytest.raises(InputError, match="too large"):
        fastdvh.sweep(*TOY, out=tmp_path)
    assert not (tmp_path / "sweep.json").exists()


def inspect(worker, _):
    """Be busy for longer than a worker may be idle, warn, and describe the process."""
    import threadpoolctl

    deadline = time.monotonic() + 1.2
    while time.monotonic() < deadline:
        pass
    warnings.warn("mind the gap", FastDVHWarning, stacklevel=1)
    threads = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    total = float(worker.job.problem.blocks[0].rows.whole.data.sum())
    own = psutil.Process().memory_maps() if sys.platform == "linux" else []
    copied = sum(region.anonymous for region in own if "memfd:fastdvh" in region.path)
    threads = max(*threads, usable_cores())
    return Findings(anchor={"threads": threads, "total": total, "copied": copied})


@pytest.fixture
def job(organ):
    return small_job(fastdvh.read_matrix(organ))


def test_a_busy_worker_is_not_hung_shares_the_matrix_and_is_heard(job, monkeypatch):
    monkeypatch.setattr(processes, "_IDLE_WHEN_DUE", 1.0)
    monkeypatch.setitem(os.environ, "OMP_NUM_THREADS", "8")
    total, pool = float(job.problem.blocks[0].rows.whole.data.sum()), ProcessPool(job, 1)
    try:
        answer = pool.submit(0, Task("Inspecting", None, None, 0.0, inspect)).result()
    finally:
        pool.close()
    assert answer.warnings == ("mind the gap",)
    assert answer.found.anchor == {"threads": 1, "total": total, "copied": 0}
    assert float(job.problem.blocks[0].rows.whole.data.sum()) == total


def test_a_workers_warning_reaches_the_user_once(monkeypatch):
    submit = ThreadPool.submit

    def noisy(pool, slot, task):
        future = submit(pool, slot, task)
        answer = future.result()._replace(warnings=("mind the gap",))
        future.result = lambda: answer
        return future

    monkeypatch.setattr(ThreadPool, "submit", noisy)
    with pytest.warns(FastDVHWarning, match="mind the gap") as caught:
        fastdvh.sweep(*TOY)
    assert len(caught) == 1


def test_fewer_workers_run_where_memory_is_short(job, monkeypatch):
    monkeypatch.setattr(sizing, "usable_memory", lambda: int(2.5 * sizing.worker_bytes(job)))
    with pytest.warns(FastDVHWarning, match="running 2 of 8 workers"):
        pool = running._open_pool(job, 8, None)
    pool.close()
    assert len(pool.slots()) == 2
