"""The sweep's main loop: keep every worker busy until the gaps close or the time is up."""

import logging
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastdvh._core.clock import OutOfTimeError, clock
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._sweep.agenda import Agenda
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.interrupts import polite_interrupt
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.pool import Answer, Pool, WorkerLostError
from fastdvh._sweep.sizing import patience
from fastdvh._sweep.worker import Task

POLL = 0.1
_TRIES = 3
_AFTER_INTERRUPT = 0.3
_SHORTEST_TASK = 0.02
_LONGEST_TICK = 1.0  # A longer one means that this process was asleep, or saving.
_WAIT_QUIETLY = 5.0
_LOG = logging.getLogger("fastdvh.tasks")


class Progress(NamedTuple):
    """The state of a sweep at one moment. Gaps are volume fractions."""

    seconds: float
    widest_gap: float
    mean_gap: float
    closed: int  # the thresholds that need no more work


@dataclass
class Attempt:
    """One try at a task."""

    task: Task  # as the agenda proposed it
    number: int = 1
    slot: int = -1
    began: float = 0.0
    patience: float = 0.0  # the seconds left until it counts as hung


class Scheduler:
    """One sweep. `brackets` is valid whenever the caller's code runs."""

    def __init__(self, job: Job, began: float, watch: Callable[[Progress], None]) -> None:
        """The time limit counts from `began`, on `clock`."""
        self.brackets = Brackets(job)
        self.seconds: Counter[str] = Counter()  # by phase, summed over the workers
        self.history: list[Progress] = []
        self.answers = 0  # from tasks that ended well
        self.interrupted = True  # until `run` reaches its end, which no checkpoint has seen
        self._job, self._began, self._watch = job, began, watch
        self._running: dict[Future[Answer], Attempt] = {}
        self._again: deque[Attempt] = deque()
        self._warm: set[tuple[int, str]] = set()  # each slot's kinds of task so far
        self._warned: set[object] = set()
        self._stopping = False

    def run(self, open_pool: Callable[[], Pool], checkpoint: Callable[[], None]) -> None:
        """Work until the time limit, or Ctrl-C. `checkpoint` is called at each chance to save."""
        pool: Pool | None = None
        try:
            plain = self._plain_plans()
            with polite_interrupt(self._stop):
                self.brackets.add(plain)
                self._report()
            checkpoint()
            if self._wants_work():
                if self._job.exact and not self._job.is_tiny and self._job.problem.entries:
                    began = clock()
                    self._job.space(lambda: not self._wants_work())
                    self.seconds.update({"search": clock() - began})
                pool = open_pool()
                with polite_interrupt(self._stop):
                    self._work(pool, checkpoint)
                    self._wind_down(pool)
        except KeyboardInterrupt:
            self._stop()
        except OutOfTimeError:
            pass
        finally:
            if pool is not None:
                try:
                    self.seconds.update(pool.unanswered_seconds())
                finally:
                    pool.close()
        try:
            self._report()
        except KeyboardInterrupt:
            self._stop()
        self.interrupted = self._stopping

    @property
    def working(self) -> bool:
        """Whether some worker has a task."""
        return bool(self._running)

    def _stop(self) -> None:
        self._stopping = True

    @property
    def _elapsed(self) -> float:
        return clock() - self._began

    def _wants_work(self) -> bool:
        ended = self._stopping or self.brackets.stalled or self.brackets.closed.all()
        return self._in_time(self._elapsed) and not ended

    def _in_time(self, elapsed: float) -> bool:
        return elapsed < self._job.seconds - _SHORTEST_TASK

    def _plain_plans(self) -> Findings:
        """No dose, and even weights, so that the shortest run has a plan where these are plans."""
        job, problem = self._job, self._job.problem
        plans = [] if problem.needs_dose else job.judged(np.zeros(problem.columns.size))
        return Findings(plans if job.is_tiny else plans + job.judged(problem.weight_limits))

    def _work(self, pool: Pool, checkpoint: Callable[[], None]) -> None:
        try:
            while not (slots := pool.slots()) and self._wants_work():
                if self._elapsed > min(_WAIT_QUIETLY, self._job.seconds / 2):
                    self._warn("the cluster has no free worker; waiting for one")
                time.sleep(POLL)
                self._report()
            self._agenda = Agenda(self._job, self.brackets, max(len(slots), 1))
            while self._wants_work():
                tick = clock()
                busy = {attempt.slot for attempt in self._running.values()}
                slots = pool.slots()
                for slot in slots:
                    if slot not in busy:
                        self._start(pool, slot)
                waiting = self._running or self._again or not slots
                if not waiting and not self._agenda.may_have_more(self._elapsed):
                    return
                checkpoint()
                self._collect(pool, min(POLL, self._job.seconds - self._elapsed))
                self._end_hung_tasks(pool, min(clock() - tick, _LONGEST_TICK))
                self._report()
        except WorkerLostError as error:
            self._lose_workers(error)

    def _lose_workers(self, error: WorkerLostError) -> None:
        self._running.clear()
        self.brackets.failed[:] = True
        self._warn(f"{error}; the bounds so far are valid")

    def _start(self, pool: Pool, slot: int) -> None:
        """Give a free slot a task, if there is one."""
        if self._again:
            attempt = self._again.popleft()
            left = max(self._job.seconds - self._elapsed, _SHORTEST_TASK)
            task = replace(attempt.task, seconds=min(attempt.task.seconds, left))
        elif new := self._agenda.next_task(self._elapsed, slot, pool.slots()):
            attempt, task = Attempt(new), new
        else:
            return
        attempt.slot, attempt.began = slot, clock()
        warm = (slot, task.kind) in self._warm
        attempt.patience = attempt.number * patience(self._job, task.seconds, warm=warm)
        try:
            self._running[pool.submit(slot, task)] = attempt
        except OSError as error:
            self._fail(pool, attempt, WorkerLostError(f"cannot start a worker: {error}"))

    def _collect(self, pool: Pool, seconds: float) -> None:
        if not self._running:
            time.sleep(max(seconds, 0.0))
        for future in wait(self._running, max(seconds, 0.0), FIRST_COMPLETED).done:
            attempt = self._running.pop(future)
            if (error := future.exception()) is not None:
                self._fail(pool, attempt, error)
                continue
            self._take(attempt, future.result(), clock() - attempt.began)

    def _take(self, attempt: Attempt, answer: Answer, took: float) -> None:
        found, task = answer.found, attempt.task
        self._agenda.ended(task, found, self.brackets.add(found), took)
        self.seconds.update(answer.seconds)
        self.answers += 1
        self._warm.add((attempt.slot, task.kind))
        details = {"task": task, "found": found, "seconds": took}
        _LOG.debug("%s at %s took %.3f s", task.kind, task.at, took, extra=details)
        for message in answer.warnings:
            self._warn(message)

    def _end_hung_tasks(self, pool: Pool, tick: float) -> None:
        for future, attempt in list(self._running.items()):
            attempt.patience -= tick
            if attempt.patience < 0 and not future.done():
                del self._running[future]
                self._fail(pool, attempt, WorkerLostError("a worker ran far past its time"))

    def _fail(self, pool: Pool, attempt: Attempt, error: BaseException) -> None:
        """Try the task again on a new worker, or give up that kind of work at its threshold."""
        task, essential = attempt.task, self._agenda.works[attempt.task.kind].essential
        if isinstance(error, InputError) and essential:
            raise error
        pool.discard(attempt.slot)  # Its tools may be half changed.
        self._warm = {pair for pair in self._warm if pair[0] != attempt.slot}
        _LOG.debug("%s at %s failed: %s", task.kind, task.at, error)
        if attempt.number < _TRIES and not isinstance(error, InputError):
            self._again.append(Attempt(task, attempt.number + 1))
            if isinstance(error, WorkerLostError):
                self._warn(f"{error}; its task is tried again")
            return
        self._agenda.ended(task, None, 0.0, clock() - attempt.began)
        self.brackets.failed[slice(None) if task.at is None else task.at] |= essential
        self._warn(
            f"gave up a task that kept failing ({task.kind}); the bounds so far are valid: {error}",
            once_per=task.kind,
        )

    def _wind_down(self, pool: Pool) -> None:
        """Give running tasks a moment to hand in what they have."""
        pool.stop()
        deadline = clock() + min(0.3 + 0.03 * self._job.seconds, 20.0)
        while self._running and not self.brackets.closed.all() and clock() < deadline:
            if self._stopping:
                deadline = min(deadline, clock() + _AFTER_INTERRUPT)
            self._collect(pool, min(deadline - clock(), POLL))

    def _warn(self, message: str, once_per: object = None) -> None:
        if (once_per or message) not in self._warned:
            self._warned.add(once_per or message)
            warnings.warn(message, FastDVHWarning, stacklevel=2)

    def _report(self) -> None:
        gaps, closed = self.brackets.gaps, int(self.brackets.closed.sum())
        now = Progress(self._elapsed, float(gaps.max()), float(gaps.mean()), closed)
        if not self.history or self.history[-1][1:] != now[1:]:
            self.history.append(now)
        self._watch(now)
