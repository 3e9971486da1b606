"""A real scheduler and real worker processes, on loopback only."""

import socket
import subprocess
import sys
import threading

import psutil
import pytest

import fastdvh
from fastdvh import FastDVHWarning, InputError
from fastdvh._api import batch
from fastdvh._sweep import agenda
from fastdvh._sweep import cluster as clusters
from fastdvh._sweep.work.cuts import Cutting
from fastdvh._sweep.work.plans import Anchoring, Searching
from tests.search.test_cuts import certificate_in, sweep
from tests.sweep.support import TOY, eventually, gone, workers_of

distributed = pytest.importorskip("distributed")

WORKER = """
import asyncio, sys
from distributed import Worker
async def main():
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(sys.argv[1], nthreads=1, local_directory=".", **local) as worker:
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and two workers, each in a folder of its own."""
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, protocol="tcp://", scheduler_kwargs={"dashboard": False}, **local
    ) as own:
        workers = [
            subprocess.Popen(
                [sys.executable, "-c", WORKER, own.scheduler_address],
                cwd=tmp_path_factory.mktemp("worker"),
                stderr=subprocess.DEVNULL,
            )
            for _ in range(2)
        ]
        try:
            eventually(lambda: len(own.scheduler.workers) == 2)
            yield own.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_cases_run_side_by_side(cluster, tmp_path, monkeypatch, toy_optima):
    together, sweep = threading.Barrier(2, timeout=60), batch.sweep

    def met(*arguments, **keywords):
        together.wait()
        return sweep(*arguments, **keywords)

    monkeypatch.setattr(batch, "sweep", met)
    study = tmp_path / "study.toml"
    study.write_text(f"matrix = '{TOY[0]}'\nreference = '{TOY[1]}'\ngap = 0\npatients = ['a', 'b']")
    result = batch.batch(study, scheduler=cluster[0])
    assert [[p["proven"] for p in case.points] for case in result.cases] == [toy_optima] * 2
    eventually(lambda: not any(workers_of(worker.pid) for worker in cluster[1]))


def test_cuts_are_found_on_the_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(agenda, "_KINDS", (Anchoring, Searching, Cutting))
    sweep(tmp_path, work_limit=1, scheduler=cluster[0], workers=2)
    assert "cuts" in {node.kind for node in certificate_in(tmp_path)[2].nodes}
    assert fastdvh.verify(tmp_path).passed


def test_a_killed_worker_changes_no_optimum(cluster, monkeypatch, toy_optima):
    (address, workers), sent, orphans = cluster, [], []
    scatter = distributed.Client.scatter
    monkeypatch.setattr(
        distributed.Client, "scatter", lambda *a, **k: sent.append(1) or scatter(*a, **k)
    )

    def watch(_):
        if not orphans and all(workers_of(worker.pid) for worker in workers):
            orphans.extend(workers_of(workers[0].pid))
            psutil.Process(workers[0].pid).kill()

    with pytest.warns(FastDVHWarning, match="left the cluster"):
        result = fastdvh.sweep(*TOY, gap=0, scheduler=address, time_limit=90, progress=watch)
    assert [point.proven for point in result.points] == toy_optima
    assert {point.status for point in result.points} == {"optimal"}
    assert len(sent) == 1
    eventually(lambda: gone(orphans) and not workers_of(workers[1].pid))


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            fastdvh.sweep(*TOY, scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
    with pytest.raises(InputError, match="takes a Dask scheduler's address"):
        fastdvh.sweep(*TOY, scheduler="")
