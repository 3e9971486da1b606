"""Running a sweep, or an audit, whose input has been read."""

import hashlib
import inspect
import math
import os
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastdvh._api.checkpoints import Checkpoints
from fastdvh._api.inputs import PathLike
from fastdvh._core.clock import OutOfTimeError, clock, metered
from fastdvh._core.cpus import require_memory, usable_cores, using_cores
from fastdvh._core.errors import InputError
from fastdvh._core.normalising import normalise
from fastdvh._core.run_options import MOST_WORKERS, RunOptions, working_seconds
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._planning.answers import answers, open_criteria
from fastdvh._planning.means import mean_brackets, open_means
from fastdvh._planning.request import Deadline, Request
from fastdvh._report.sweeps.progress import watching
from fastdvh._report.sweeps.run import RunResult, RunState, SweepInterrupted
from fastdvh._store.folder import SweepFolder, claimed
from fastdvh._store.saved import SavedSweep
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.certify import certify
from fastdvh._sweep.cluster import Cluster, connected
from fastdvh._sweep.compiling import compile_kernels
from fastdvh._sweep.interrupts import polite_interrupt
from fastdvh._sweep.job import SEATS, Job
from fastdvh._sweep.paced import PacedScheduler
from fastdvh._sweep.pool import Pool, ThreadPool
from fastdvh._sweep.record import Question
from fastdvh._sweep.scheduler import Progress, Scheduler
from fastdvh._sweep.sizing import shared_bytes, worker_bytes, workers_that_fit

ProgressLike: TypeAlias = bool | Callable[[Progress], None]
Result = TypeVar("Result", bound=RunResult)
_BRIEF_SWEEP = 0.5
_SHARE_FOR_MEANS = 0.4
_SECONDS_FOR_ADVICE = 3.0
_PLOTTING = threading.Lock()  # Matplotlib is not thread-safe, and a batch runs sweeps in threads.


class SweepNotSavedError(InputError):
    """A run ended, but its last save failed. `result` has it, to save elsewhere."""

    def __init__(self, cause: InputError, result: RunResult) -> None:
        super().__init__(f"{cause}. The last checkpoint is whole, and the same command resumes it")
        self.result = result


def run_question(
    question: Question,
    options: ModelOptions,
    running: RunOptions,
    result_of: Callable[[RunState], Result],
    out: PathLike | None = None,
    progress: ProgressLike = False,
    began: float | None = None,
) -> Result:
    """Sweep and answer a question. The time counts from `began`, or from now."""
    began = clock() if began is None else began
    read, model = clock() - began, resolve(options)
    model._check(question.organ.limits, question.side)
    if running.workers is not None or running.scheduler is None:
        running = replace(running, workers=int(running.workers or usable_cores()))
    recorded = _recorded(options, model) | running.record()
    question = replace(question, formulation=model.name, options=recorded)
    with ExitStack() as stack:
        cluster = (
            None if running.scheduler is None else stack.enter_context(connected(running.scheduler))
        )
        folder = None if out is None else stack.enter_context(claimed(Path(out), question))
        saved = None if folder is None else folder.saved
        question = replace(question, options=recorded | {"runs": _runs_so_far(saved) + 1})
        # More threads would sum in another order, and a run that counts work must repeat.
        stack.enter_context(using_cores(running.workers if running.work_limit is None else 1))
        if running.work_limit is None:
            pictures = (1 + len(question.protocol.criteria)) * bool(folder)
            left = working_seconds(running.budget, question.protocol.entries, pictures)
            running = replace(running, time_limit=left)
        job = _job(question, options, model, running)
        if cluster is None:
            require_memory(shared_bytes(job) + worker_bytes(job), "this case")
        if job.exact and not job.is_tiny:
            compile_kernels()
        with watching(progress, job) as watch:
            sweeping = (PacedScheduler if job.counts_work else Scheduler)(job, began, watch)
            if saved is not None:
                _resume(saved, job, sweeping.brackets, aloud=progress is True)

            def state() -> RunState:
                return RunState.of(question, job, sweeping, read, clock() - began)

            def open_pool() -> Pool:
                return _open_pool(job, running.workers, cluster)

            _work(sweeping, open_pool, folder, lambda: result_of(state()))
        final = state()
        try:
            if not final.interrupted and job.exact and certify(job, sweeping.brackets):
                final = state()
            if not final.interrupted:
                final = _finished(final, job, sweeping.brackets, running, began)
        except KeyboardInterrupt:
            final = replace(final, interrupted=True)
        result = result_of(final)
        if folder is not None:
            _save(result, folder, interrupted=final.interrupted)
    if final.interrupted:
        raise SweepInterrupted(result)
    return result


def _job(question: Question, options: ModelOptions, model: Formulation, running: RunOptions) -> Job:
    seed, earlier_runs = int(running.seed), question.options["runs"] - 1
    if earlier_runs:  # The same stream would only find the same plans again.
        seed = int(np.random.SeedSequence([seed, earlier_runs]).generate_state(1)[0])
    top, goals = question.max_dose, question.goals
    problem = normalise(question.protocol, top, side=question.side, merge=model.merges_rows)
    return Job(
        problem,
        replace(goals, taus=goals.taus / top),
        options,
        model.exact,
        float(running.gap),
        running.budget * (1 - _SHARE_FOR_MEANS * bool(open_means(question))),
        seed,
        open_criteria(question),
        goals.size - question.doses.size,
        running.work_limit is not None,
    )


def _finished(
    state: RunState, job: Job, brackets: Brackets, running: RunOptions, began: float
) -> RunState:
    """With what needs no workers: a conflict, criteria on means, and the test of any advice."""
    question, deadline = state.question, Deadline(began + running.budget)
    if job.counts_work:
        deadline = Deadline(clock() + running.budget)
    if state.points[0].proven is None and all(limit.form for limit in question.organ.limits):
        from fastdvh._planning.conflict import find_conflict
        from fastdvh._planning.planner import interruptible

        request = Request(question.protocol, question.max_dose)
        search = partial(find_conflict, request, job.options.solver, deadline, brackets.loads)
        state = replace(
            state, conflict=interruptible(search, deadline.stop).texts(question.protocol)
        )
    elif state.points[0].proven is not None and open_means(question):
        seconds = _SHARE_FOR_MEANS * running.budget
        with metered(job.counts_work), suppress(OutOfTimeError):
            expired = (Deadline(seconds) if job.counts_work else deadline).expired
            means = mean_brackets(question, job.problem, job.space(expired), expired)
            state = replace(state, means=means)
    advising = Deadline(min(clock() + _SECONDS_FOR_ADVICE, deadline.at + running.budget / 20))
    checks = answers(question, state.points, state.means, advising)
    return replace(state, checks=checks, seconds=state.seconds | {"total": clock() - began})


def _work(
    sweeping: Scheduler,
    open_pool: Callable[[], Pool],
    folder: SweepFolder | None,
    result: Callable[[], RunResult],
) -> None:
    if folder is None:
        sweeping.run(open_pool, lambda: None)
        return
    checkpoints = Checkpoints(folder, sweeping.brackets, result)
    load_plotting_at = clock() + _BRIEF_SWEEP

    def checkpoint() -> None:
        nonlocal load_plotting_at
        checkpoints.offer()
        if sweeping.working and clock() > load_plotting_at:
            load_plotting_at = math.inf  # Now, so that the last save is quick, also after Ctrl-C.
            with _PLOTTING:
                import_module("fastdvh._report.sweeps.plot")
                import_module("matplotlib.backends.backend_agg")

    try:
        sweeping.run(open_pool, checkpoint)
    except InputError:
        if not sweeping.answers:  # The corrected command should find the folder free.
            folder.withdraw()
        raise


def _open_pool(job: Job, workers: int | None, cluster: Cluster | None) -> Pool:
    if job.counts_work:
        workers = min(workers or SEATS, SEATS)
    if cluster is not None:
        from fastdvh._sweep.dask_pool import DaskPool

        return DaskPool(job, cluster, workers or MOST_WORKERS)
    assert workers is not None
    if job.is_tiny:
        return ThreadPool(job, workers)
    from fastdvh._sweep.processes import ProcessPool

    try:
        return ProcessPool(job, workers_that_fit(job, workers))
    except OSError as error:
        raise InputError(f"cannot share the matrix with the workers: {error.strerror}") from None


def _save(result: RunResult, folder: SweepFolder, *, interrupted: bool) -> None:
    pressed = threading.Event()
    try:
        with polite_interrupt(pressed.set):
            if interrupted and threading.current_thread() is not threading.main_thread():
                # A batch stops many sweeps at once, and has no time for all their plots.
                folder.write(*result._stored())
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
    from fastdvh._store.resume import findings_in

    found = findings_in(saved, job)
    brackets.add(found)
    if aloud:
        print(
            f"Resuming {saved.folder}: {len(found.plans)} plans and {len(found.bounds)} bounds, "
            f"{brackets.closed.sum()} of {job.goals.size} thresholds done, widest gap "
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
