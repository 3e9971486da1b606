"""Running a sweep whose input has been read."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

from fastdvh._api.inputs import PathLike
from fastdvh._core.cpus import usable_cores
from fastdvh._core.errors import InputError
from fastdvh._core.problem import build_problem
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._report.sweep import SweepInterrupted, SweepResult, sweep_result
from fastdvh._report.sweep_progress import watching
from fastdvh._sweep.job import Job
from fastdvh._sweep.record import Question
from fastdvh._sweep.scheduler import Progress, Scheduler

ProgressLike: TypeAlias = bool | Callable[[Progress], None]
DEFAULT_GAP = 0.001
DEFAULT_TIME_LIMIT = 60.0
_MOST_WORKERS = 1024


def run_sweep(
    question: Question,
    options: ModelOptions,
    *,
    time_limit: float = DEFAULT_TIME_LIMIT,
    gap: float = DEFAULT_GAP,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
    began: float | None = None,
) -> SweepResult:
    """`sweep` for a question that has been read. The time counts from `began`, or from now."""
    began = time.monotonic() if began is None else began
    read = time.monotonic() - began
    workers = usable_cores() if workers is None else workers
    _check_run(time_limit, gap, workers, seed)
    model = resolve(options)
    model.check_reading(question.limits.reading)
    if model.exact and question.limits.functions:
        raise InputError("your own moment functions need a binned formulation, such as frequency")
    run = {"time_limit": float(time_limit), "gap": float(gap), "workers": int(workers)}
    question = replace(question, options=_recorded(options) | run | {"seed": int(seed)})
    problem = build_problem(
        question.organ.matrix,
        question.limits,
        question.max_dose,
        target=None if question.target is None else question.target.matrix,
        target_dose=question.target_dose,
        merge=model.merges_rows,
    )
    taus = question.doses / question.max_dose
    job = Job(problem, taus, options, model.exact, float(gap), float(time_limit), int(seed))
    with watching(progress, job) as watch:
        sweeping = Scheduler(job, began, watch)
        sweeping.run(int(workers))
    result = sweep_result(question, job, sweeping, read=read, total=time.monotonic() - began)
    if out is not None:
        result.save(Path(out))
    if sweeping.interrupted:
        raise SweepInterrupted(result)
    return result


def _check_run(time_limit: object, gap: object, workers: object, seed: object) -> None:
    if not (isinstance(time_limit, Real) and 0 < float(time_limit) < math.inf):
        raise InputError(f"--time-limit must be a positive number of seconds, not {time_limit}")
    if not (isinstance(gap, Real) and 0 <= float(gap) <= 1):
        raise InputError(f"--gap must be a volume fraction from 0 to 1, not {gap}")
    if not (isinstance(workers, Integral) and 1 <= int(workers) <= _MOST_WORKERS):
        raise InputError(f"--workers must be a whole number from 1 to {_MOST_WORKERS}: {workers}")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"--seed must be a whole number, 0 or more, not {seed}")


def _recorded(options: ModelOptions) -> dict[str, Any]:
    edges = options.relative_edges
    plain = replace(
        options,
        formulation="",
        bins=int(options.bins),
        relative_edges=None if edges is None else [float(edge) for edge in edges],
    )
    return {name: value for name, value in asdict(plain).items() if name != "formulation"}
