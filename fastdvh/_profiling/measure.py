"""One measured run. As a program it reads a pickled run, and logs each figure once it is known."""

import json
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.normalising import build_problem
from fastdvh._core.problem import Problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling.memory import PeakMemory

_FOR_ROOT = 0.1  # The root bound gets what the solve has left of the time, or this share more.
_NEXT = 0.05  # The step to the next threshold, as in a sweep of twenty.
_WARM_UP_SECONDS = 60.0  # Enough to compile. The solve itself takes milliseconds.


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
    _warm_up(run)
    memory = PeakMemory()
    # The first build gives the memory, since a second reuses what it frees. The second gives the
    # times, since the first pays for whatever only this model, or only a large one, uses.
    _build(run)
    peak = memory.megabytes()
    model, figures = _build(run)
    yield figures | {"peak_memory_mb": peak, "status": "time_limit" if run.seconds else "loaded"}
    if not run.seconds:
        return

    model.move(run.tau)  # Moving back is no part of the solve.
    model.take_seconds()
    outcome = model.solve(run.tau, seconds=run.seconds, gap=run.gap)
    gap = None
    if outcome.bound is not None and outcome.value is not None:
        gap = max(round(outcome.bound - outcome.value, 9), 0.0)
    status = outcome.status
    if gap is not None and 1e-5 < gap <= run.gap:
        status = "gap_reached"
    yield {
        "status": status,
        "solve_seconds": sum(outcome.seconds.values()),
        "peak_memory_mb": memory.megabytes(),
        "nodes": outcome.nodes,
        "bound": outcome.bound,
        "incumbent": outcome.value,
        "gap": gap,
    }
    # Last and on a fresh model, so that neither solve helps the other.
    del model
    left = max(run.seconds - sum(outcome.seconds.values()), _FOR_ROOT * run.seconds)
    root = LoadedModel(run.problem, run.options).root_bound(run.tau, seconds=left)
    yield {"root_bound": root}


def _build(run: Run) -> tuple[LoadedModel, dict[str, Any]]:
    model = LoadedModel(run.problem, run.options)
    model.move(run.tau)
    first = model.take_seconds()
    figures = {f"{phase}_seconds": first[phase] for phase in ("assemble", "load")}
    model.move(run.tau + _NEXT if run.tau + _NEXT <= 1 else run.tau - _NEXT)
    return model, figures | {"move_seconds": sum(model.take_seconds().values())}


def _warm_up(run: Run) -> None:
    """Load the kernels and the solver's library, which are no part of any figure."""
    solver = run.options.solver
    _build(
        replace(
            run, problem=_few(run.problem, 40), options=ModelOptions("frequency", 64, solver=solver)
        )
    )
    if run.seconds:
        with suppress(InputError, SolverError):  # The run itself will report what matters.
            small = LoadedModel(_few(run.problem, 3), ModelOptions(solver=solver))
            small.solve(run.tau, seconds=_WARM_UP_SECONDS)


def _few(problem: Problem, voxels: int) -> Problem:
    """Some voxels, those that get dose first, under limits that a plan can always meet."""
    kept = np.argsort(~problem.reached, kind="stable")[:voxels]
    shares = problem.shares[kept] / problem.shares[kept].sum()
    organ = DoseMatrix(problem.organ[kept], volumes=shares)
    return build_problem(organ, replace(problem.limits, reading="dominated"), 1.0, merge=False)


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
