"""Running a sweep whose input has been read."""

import hashlib
import inspect
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fastdvh._api.checkpoints import Checkpoints
from fastdvh._api.inputs import PathLike
from fastdvh._core.cpus import usable_cores
from fastdvh._core.errors import InputError
from fastdvh._core.problem import build_problem
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._report.sweep import SweepInterrupted, SweepResult, sweep_result
from fastdvh._report.sweep_progress import watching
from fastdvh._sweep.agenda import is_tiny
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.cluster import Cluster, connected
from fastdvh._sweep.folder import SweepFolder, claimed
from fastdvh._sweep.interrupts import polite_interrupt
from fastdvh._sweep.job import Job
from fastdvh._sweep.pool import Pool, ThreadPool
from fastdvh._sweep.record import Question
from fastdvh._sweep.saved import SavedSweep
from fastdvh._sweep.scheduler import Progress, Scheduler

ProgressLike: TypeAlias = bool | Callable[[Progress], None]
DEFAULT_GAP = 0.001
DEFAULT_TIME_LIMIT = 60.0
_MOST_WORKERS = 1024
_BRIEF_SWEEP = 0.5
_PLOTTING = threading.Lock()  # Matplotlib is not thread-safe, and a batch runs sweeps in threads.


class SweepNotSavedError(InputError):
    """A sweep ran, but its last save failed. `result` has it, to save elsewhere."""

    def __init__(self, cause: InputError, result: SweepResult) -> None:
        super().__init__(f"{cause}. The last checkpoint is whole, and the same command resumes it")
        self.result = result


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
    check_run(time_limit, gap, workers, seed)
    model = resolve(options)
    model.check_reading(question.limits.reading)
    if model.exact and question.limits.functions:
        raise InputError("your own moment functions need a binned formulation, such as frequency")
    if workers is not None or scheduler is None:
        workers = usable_cores() if workers is None else int(workers)
    run = {"time_limit": float(time_limit), "gap": float(gap), "workers": workers}
    question = replace(question, options=_recorded(options, model) | run | {"seed": int(seed)})
    with ExitStack() as stack:
        cluster = None if scheduler is None else stack.enter_context(connected(scheduler))
        folder = None if out is None else stack.enter_context(claimed(Path(out), question))
        saved = None if folder is None else folder.saved
        earlier_runs = _runs_so_far(saved)
        question = replace(question, options=question.options | {"runs": earlier_runs + 1})
        if earlier_runs:  # The same stream would only find the same plans again.
            seed = int(np.random.SeedSequence([int(seed), earlier_runs]).generate_state(1)[0])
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
            if saved is not None:
                _resume(saved, job, sweeping.brackets, aloud=progress is True)

            def state() -> SweepResult:
                total = time.monotonic() - began
                return sweep_result(question, job, sweeping, read=read, total=total)

            _work(sweeping, lambda: _open_pool(job, workers, cluster), folder, state)
        result = state()
        if folder is not None:
            _save(result, folder, interrupted=sweeping.interrupted)
    if sweeping.interrupted:
        raise SweepInterrupted(result)
    return result


def check_run(time_limit: object, gap: object, workers: object, seed: object) -> None:
    """Raise InputError for a value that no sweep takes."""
    if not (isinstance(time_limit, Real) and 0 < float(time_limit) < math.inf):
        raise InputError(f"`time_limit` must be a positive number of seconds, not {time_limit}")
    if not (isinstance(gap, Real) and 0 <= float(gap) <= 1):
        raise InputError(f"`gap` must be a volume fraction from 0 to 1, not {gap}")
    fair = isinstance(workers, Integral) and 1 <= int(workers) <= _MOST_WORKERS
    if not (fair or workers is None):
        raise InputError(f"`workers` must be a whole number from 1 to {_MOST_WORKERS}: {workers}")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"`seed` must be a whole number, 0 or more, not {seed}")


def _work(
    sweeping: Scheduler,
    open_pool: Callable[[], Pool],
    folder: SweepFolder | None,
    state: Callable[[], SweepResult],
) -> None:
    if folder is None:
        sweeping.run(open_pool, lambda: None)
        return
    checkpoints = Checkpoints(folder, sweeping.brackets, state)
    load_plotting_at = time.monotonic() + _BRIEF_SWEEP

    def checkpoint() -> None:
        nonlocal load_plotting_at
        checkpoints.offer()
        if sweeping.working and time.monotonic() > load_plotting_at:
            load_plotting_at = math.inf  # Now, so that the last save is quick, also after Ctrl-C.
            with _PLOTTING:
                import_module("fastdvh._report.sweep_plot")
                import_module("matplotlib.backends.backend_agg")

    try:
        sweeping.run(open_pool, checkpoint)
    except InputError:
        if not sweeping.answers:  # The corrected command should find the folder free.
            folder.withdraw()
        raise


def _open_pool(job: Job, workers: int | None, cluster: Cluster | None) -> Pool:
    if cluster is not None:
        from fastdvh._sweep.dask_pool import DaskPool

        return DaskPool(job, cluster, workers or _MOST_WORKERS)
    assert workers is not None
    if is_tiny(job):
        return ThreadPool(job, workers)
    from fastdvh._sweep.processes import ProcessPool
    from fastdvh._sweep.sizing import workers_that_fit

    try:
        return ProcessPool(job, workers_that_fit(job, workers))
    except OSError as error:
        raise InputError(f"cannot share the matrix with the workers: {error.strerror}") from None


def _save(result: SweepResult, folder: SweepFolder, *, interrupted: bool) -> None:
    pressed = threading.Event()
    try:
        with polite_interrupt(pressed.set):
            if interrupted and threading.current_thread() is not threading.main_thread():
                # A batch stops many sweeps at once, and has no time for all their plots.
                folder.write(result.to_dict(), result._question, result._evidence)
            else:
                with _PLOTTING:
                    result.save(folder.path)
    except KeyboardInterrupt:
        pressed.set()
    except InputError as error:
        raise SweepNotSavedError(error, result) from None
    if pressed.is_set():
        raise SweepInterrupted(result)


def _resume(saved: SavedSweep, job: Job, brackets: Brackets, *, aloud: bool) -> None:
    from fastdvh._sweep.resume import findings_in

    found = findings_in(saved, job)
    brackets.add(found)
    if aloud:
        print(
            f"Resuming {saved.folder}: {len(found.plans)} plans and {len(found.bounds)} bounds, "
            f"{brackets.closed.sum()} of {job.taus.size} thresholds done, widest gap "
            f"{brackets.gaps.max():.1%}.",
            file=sys.stderr,
        )


def _runs_so_far(saved: SavedSweep | None) -> int:
    runs = 0 if saved is None else saved.document["options"].get("runs")
    return runs if isinstance(runs, int) and runs >= 0 else 1


def _recorded(options: ModelOptions, model: Formulation) -> dict[str, Any]:
    edges = options.relative_edges
    plain = replace(
        options,
        formulation="",
        bins=int(options.bins),
        relative_edges=None if edges is None else [float(edge) for edge in edges],
    )
    record = {name: value for name, value in asdict(plain).items() if name != "formulation"}
    if type(model) not in BUILT_IN.values():
        record["formulation_sha256"] = _own_code_digest(options, model)
    return record


def _own_code_digest(options: ModelOptions, model: Formulation) -> str:
    """An edited formulation is another problem, though it keeps its name."""
    plain = {k: v for k, v in vars(model).items() if isinstance(v, str | Real | None)}
    code = repr(sorted(plain.items())).encode()
    with suppress(OSError, TypeError):  # A class typed at a prompt has no source.
        if isinstance(options.formulation, str | os.PathLike):
            text = os.fspath(options.formulation)
            code += Path(text if text.endswith(".py") else text.rpartition(":")[0]).read_bytes()
        else:
            code += inspect.getsource(type(model)).encode()
    return hashlib.sha256(code).hexdigest()
