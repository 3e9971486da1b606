"""Running a sweep, or an audit, whose input has been read."""

import hashlib
import inspect
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from importlib import import_module
from itertools import takewhile
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastdvh._api.checkpoints import Checkpoints
from fastdvh._api.inputs import PathLike
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, clock, metered
from fastdvh._core.cpus import require_memory, usable_cores, using_cores
from fastdvh._core.errors import InputError
from fastdvh._core.normalising import normalise
from fastdvh._core.run_options import MOST_WORKERS, RunOptions, working_seconds
from fastdvh._core.statement import Typed
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._planning.conflict import Conflict, find_conflict
from fastdvh._planning.examiner import Examiner
from fastdvh._planning.planner import interruptible
from fastdvh._planning.request import Request
from fastdvh._planning.settling import (
    branch_on_criteria,
    branch_on_goals,
    can_branch,
    climb,
    judged,
    refute,
)
from fastdvh._report.sweeps.progress import watching
from fastdvh._report.sweeps.run import RunResult, RunState, SweepInterrupted
from fastdvh._store.folder import SweepFolder, claimed
from fastdvh._store.saved import SavedSweep
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.cluster import Cluster, connected
from fastdvh._sweep.compiling import compile_kernels
from fastdvh._sweep.interrupts import polite_interrupt
from fastdvh._sweep.job import SEATS, Findings, Job
from fastdvh._sweep.paced import PacedScheduler
from fastdvh._sweep.pool import Pool, ThreadPool
from fastdvh._sweep.record import Question
from fastdvh._sweep.scheduler import Progress, Scheduler
from fastdvh._sweep.sizing import shared_bytes, worker_bytes, workers_that_fit

ProgressLike: TypeAlias = bool | Callable[[Progress], None]
Result = TypeVar("Result", bound=RunResult)
Planned = TypeVar("Planned", bound=Any)
_BRIEF_SWEEP = 0.5
_SHARE_FOR_BRANCHING, _SHARE_FOR_QUANTITIES = 0.3, 0.4
_SECONDS_FOR_ADVICE = 3.0
_PLOTTING = threading.Lock()  # Matplotlib is not thread-safe, and a batch runs sweeps in threads.


class SweepNotSavedError(InputError):
    """A run ended, but its last save failed. `result` has it, to save elsewhere."""

    def __init__(self, cause: InputError, result: object) -> None:
        kept = "The last checkpoint is whole, and the same command resumes it"
        super().__init__(
            f"{cause}. {kept if isinstance(result, RunResult) else 'Any earlier result is whole'}"
        )
        self.result = result


def run_and_save(
    question: Question, out: PathLike | None, run: Callable[[], tuple[Planned, bool]]
) -> Planned:
    """Hold the folder of a run that saves only at its end. `run` says whether Ctrl-C ended it."""
    with nullcontext() if out is None else claimed(Path(out), question) as folder:
        result, interrupted = run()
        # A run that was stopped before it found a plan is no reason to lose an earlier result.
        if folder and not (interrupted and result.weights is None and folder.result.exists()):
            save_result(result, folder, interrupted=interrupted)
    if interrupted:
        raise SweepInterrupted(result)
    return result


def run_question(
    question: Question,
    options: ModelOptions,
    running: RunOptions,
    result_of: Callable[[RunState], Result],
    out: PathLike | None = None,
    progress: ProgressLike = False,
    began: float | None = None,
    start: Floats | None = None,
    known: Sequence[Floats] = (),
) -> Result:
    """Sweep and answer a question, perhaps from a plan. The time counts from `began`, or now.

    The search also begins with those `known` plans that obey the limits.
    """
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
        examiner, first = Examiner(question, job.problem), Findings()
        if start is not None and examiner.plans.fault(start, examiner.plans.doses(start)) is None:
            examiner.candidates = {number: [start] for number in range(len(question.criteria))}
            first.plans += judged(job, start)
        first.plans += [plan for weights in known for plan in judged(job, weights)]
        job = _with_open_criteria(job, examiner, first, began)
        with watching(progress, job) as watch:
            sweeping = (PacedScheduler if job.counts_work else Scheduler)(job, began, watch)
            sweeping.brackets.add(first)
            if saved is not None:
                _resume(saved, job, examiner, sweeping.brackets, aloud=progress is True)
            if job.is_badly_scaled and question.doses.size:
                with _allowing(job, began, job.seconds) as deadline:
                    branch_on_goals(examiner, job, sweeping.brackets, deadline)
                    sweeping.brackets.stalled = sweeping.brackets.has_plan and not (
                        job.criteria or deadline.expired()
                    )

            def state(
                conflict: Conflict | None = None, advising: Deadline | None = None
            ) -> RunState:
                def seconds() -> dict[str, float]:
                    return {"total": clock() - began, "read": read}

                return RunState.of(examiner, job, sweeping, seconds, conflict, advising)

            def open_pool() -> Pool:
                return _open_pool(job, running.workers, cluster)

            _work(sweeping, open_pool, folder, lambda: result_of(state()))
        conflict = _finish(examiner, job, sweeping, running.budget, began)
        left = np.inf if job.counts_work else began + 1.05 * running.budget - clock()
        advising = Deadline(clock() + min(_SECONDS_FOR_ADVICE, left) * (not sweeping.interrupted))
        result = result_of(state(conflict, advising))
        if folder is not None:
            save_result(result, folder, interrupted=sweeping.interrupted)
    if sweeping.interrupted:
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
        running.budget,
        seed,
        (),
        goals.size - question.doses.size,
        running.work_limit is not None,
        Typed.of(question.protocol, top, problem),
    )


@contextmanager
def _allowing(job: Job, began: float, seconds: float) -> Iterator[Deadline]:
    """So many seconds from `began`, or so much work from now."""
    with metered(job.counts_work):
        yield Deadline(seconds + (0.0 if job.counts_work else began))


def _with_open_criteria(job: Job, examiner: Examiner, found: Findings, began: float) -> Job:
    """The job of what is left, once a tiny case has been branched on for a while."""
    question = examiner.question
    numbers = range(len(question.criteria))
    if job.is_tiny and can_branch(examiner):
        with _allowing(job, began, _SHARE_FOR_BRANCHING * job.seconds) as deadline:
            found.plans += branch_on_criteria(examiner, numbers, job, deadline)
    undecided = [number for number in numbers if not examiner.is_decided(number)]
    goals = tuple(
        question.criterion_goals[at] for at in undecided if at in question.criterion_goals
    )
    seconds = job.seconds * (1 - _SHARE_FOR_QUANTITIES * (len(goals) < len(undecided)))
    return replace(job, criteria=goals, seconds=seconds)


def _finish(
    examiner: Examiner, job: Job, sweeping: Scheduler, budget: float, began: float
) -> Conflict | None:
    """What needs no workers: certificates where only a solver knows, quantities, and a conflict."""
    question, brackets, conflict = examiner.question, sweeping.brackets, None
    with _allowing(
        job, began, budget * (_SHARE_FOR_QUANTITIES if job.counts_work else 1)
    ) as deadline:

        def work() -> Conflict | None:
            if brackets.infeasible:
                refute(examiner, job, brackets, replace(deadline, at=max(deadline.at, clock() + 1)))
            if not brackets.infeasible:
                _settle_the_rest(examiner, job, brackets, deadline)
            elif all(limit.form for limit in question.organ.limits) and not deadline.stop.is_set():
                request = Request(question.protocol, question.max_dose, among=(examiner.plans, ()))
                return find_conflict(request, job.options.solver, deadline, brackets.loads)
            return None

        if sweeping.interrupted:
            deadline.stop.set()
        if brackets.infeasible or question.criteria:
            conflict = interruptible(work, deadline.stop)
        sweeping.interrupted = deadline.stop.is_set()
    return conflict


def _settle_the_rest(examiner: Examiner, job: Job, brackets: Brackets, deadline: Deadline) -> None:
    question = examiner.question
    plans = [job.problem.user_weights(plan) for plan in brackets.plans if plan is not None]
    answers = (examiner.examine(at, brackets, plans) for at in range(len(question.criteria)))
    left = [
        at
        for at, one in enumerate(takewhile(lambda _: not deadline.expired(), answers))
        if one.check.answer == "undecided"
    ]
    quantities = [at for at in left if at not in question.criterion_goals]
    if quantities and not job.is_tiny and job.problem.entries:
        climb(examiner, quantities, job, deadline.share(0.5 if can_branch(examiner) else 1.0))
    if can_branch(examiner):
        branch_on_criteria(examiner, left, job, deadline)
    brackets.stalled |= bool(left) and not deadline.expired() and job.hidden == job.goals.size
    if np.isfinite(brackets.solver_bounds[job.goals.size - job.hidden :]).any():
        brackets.forget_solver(np.arange(job.goals.size - job.hidden, job.goals.size))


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


def save_result(result: Any, folder: SweepFolder, *, interrupted: bool) -> None:
    """The last save of a run, which one Ctrl-C does not cut short."""
    pressed = threading.Event()
    try:
        with polite_interrupt(pressed.set):
            in_batch = threading.current_thread() is not threading.main_thread()
            if interrupted and in_batch and isinstance(result, RunResult):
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


def _resume(
    saved: SavedSweep, job: Job, examiner: Examiner, brackets: Brackets, *, aloud: bool
) -> None:
    from fastdvh._store.resume import findings_in

    found = findings_in(saved, job, examiner)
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
