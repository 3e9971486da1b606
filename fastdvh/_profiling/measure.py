"""One measured run. As a program it reads a pickled run, and logs each figure once it is known."""

import gc
import json
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.problem import Problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling.memory import PeakMemory
from fastdvh._profiling.warm_up import warm_up

ALLOWED = "allowed_seconds"  # Logged as a solve starts, for the process that may have to end it.
ROOT_TOO_SLOW = "the relaxation was not solved within the time limit"
_NEXT = 0.05  # The step to the next threshold, as in a sweep of twenty.


@dataclass(frozen=True)
class Run:
    """A model to build and solve at one normalised threshold. With no seconds it is only loaded."""

    problem: Problem
    options: ModelOptions
    tau: float
    seconds: float
    gap: float


def measure(run: Run) -> Iterator[dict[str, Any]]:
    """The figures of each phase, as it ends."""
    warm_up(run.problem, run.options.solver, run.tau, solves=run.seconds > 0)
    memory = PeakMemory()
    # The first build gives the memory, since a second reuses what it frees. The second gives the
    # times, since the first pays for whatever only this model, or only a large one, uses.
    _build(run)
    peak = memory.megabytes()
    model, figures = _build(run)
    yield figures | {"peak_memory_mb": peak, "status": "time_limit" if run.seconds else "loaded"}
    if not run.seconds:
        return

    # The relaxation goes first: a MIP has no bound before its own root is solved.
    _move_back(model, run)
    yield {ALLOWED: run.seconds}
    yield (root := _root(model, run))
    left = run.seconds - root["root_seconds"]
    if left <= 0:
        yield {"solve_seconds": 0.0, "message": "no time was left for the MIP"}
        return

    del model  # A fresh one, so that neither solve helps the other.
    memory.forget_peak()
    _move_back(model := LoadedModel(run.problem, run.options), run)
    yield {ALLOWED: left}
    solved = _solve(model, run, left, root["bound"])
    yield solved | {"peak_memory_mb": max(peak, memory.megabytes())}


def _move_back(model: LoadedModel, run: Run) -> None:
    """That is no part of a solve."""
    model.move(run.tau)
    model.take_seconds()


def _root(model: LoadedModel, run: Run) -> dict[str, Any]:
    try:
        found = model.solve_root(run.tau, seconds=run.seconds)
        value, is_slow = found.bound, found.status == "time_limit"
        cause = ROOT_TOO_SLOW if is_slow else f"the relaxation is {found.status}"
    except SolverError as error:
        value, cause = None, str(error)
    return {
        "root_seconds": sum(model.take_seconds().values()),
        "root_bound": value,
        "root_message": cause if value is None else None,
        "bound": None if value is None else model.proven(value),
    }


def _solve(model: LoadedModel, run: Run, seconds: float, root: float | None) -> dict[str, Any]:
    outcome = model.solve(run.tau, seconds=seconds, gap=run.gap)
    status, bound, gap = outcome.status, outcome.bound, None
    if status == "time_limit" and root is not None:
        bound = root if bound is None else min(bound, root)
    if bound is not None and outcome.value is not None:
        gap = max(0.0, round(bound - outcome.value, 9))  # In this order, it is never −0.0.
    if gap is not None and 1e-5 < gap <= run.gap:
        status = "gap_reached"
    return {
        "status": status,
        "solve_seconds": sum(outcome.seconds.values()),
        "nodes": outcome.nodes,
        "bound": bound,
        "incumbent": outcome.value,
        "gap": gap,
    }


def _build(run: Run) -> tuple[LoadedModel, dict[str, Any]]:
    model = LoadedModel(run.problem, run.options)
    model.move(run.tau)
    first = model.take_seconds()
    figures = {f"{phase}_seconds": first[phase] for phase in ("assemble", "load")}
    model.move(run.tau + _NEXT if run.tau + _NEXT <= 1 else run.tau - _NEXT)
    return model, figures | {"move_seconds": sum(model.take_seconds().values())}


def _main(job: Path, log: Path) -> None:
    with job.open("rb") as stored:
        run = pickle.load(stored)
    with log.open("a", buffering=1) as lines:
        try:
            for figures in measure(run):
                print(json.dumps(figures), file=lines)
        except (InputError, SolverError, MemoryError) as error:
            status = "failed" if isinstance(error, SolverError) else "refused"
            message = str(error) or "out of memory"
            print(json.dumps({"status": status, "message": message}), file=lines)


if __name__ == "__main__":
    _main(*map(Path, sys.argv[1:]))
    gc.freeze()  # Or collecting all of Numba at exit would take longer than a small run.
