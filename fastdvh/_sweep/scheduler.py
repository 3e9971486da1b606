"""The sweep's main loop: keep every worker busy until the gaps close or the time is up."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from threading import Event
from typing import NamedTuple

import numpy as np

from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._sweep.agenda import Agenda, is_tiny
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job, Task, Worker
from fastdvh._sweep.pool import Pool, ThreadPool

_POLL = 0.2
_TRIES = 3
_AFTER_INTERRUPT = 0.5
_SHORTEST_TASK = 0.02


class Progress(NamedTuple):
    """The state of a sweep at one moment. Gaps are volume fractions."""

    seconds: float
    widest_gap: float
    mean_gap: float
    closed: int  # the thresholds that need no more work


class _Running(NamedTuple):
    slot: int
    task: Task
    began: float


class Scheduler:
    """One sweep. `brackets` is valid at every moment, also after an exception."""

    def __init__(self, job: Job, began: float, watch: Callable[[Progress], None]) -> None:
        """The time limit counts from `began`, on the monotonic clock."""
        self.brackets = Brackets(job)
        self.seconds: Counter[str] = Counter()  # by phase, summed over the workers
        self.history: list[Progress] = []
        self.interrupted = False
        self._job, self._began, self._watch = job, began, watch
        self._running: dict[Future[Findings], _Running] = {}
        self._failures: Counter[int | None] = Counter()

    def run(self, workers: int) -> None:
        """Work until the time limit, or Ctrl-C."""
        pool: Pool | None = None
        try:
            self._add_plain_plans()
            if self._wants_work():
                pool = self._open_pool(workers)
                self._agenda = Agenda(self._job, self.brackets, pool.size)
                self._work(pool)
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            if pool is not None:
                self._wind_down(pool)
        self._report()

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _wants_work(self) -> bool:
        open_ = ~self.brackets.closed & ~self.brackets.failed
        return bool(open_.any()) and self._elapsed < self._job.seconds - _SHORTEST_TASK

    def _open_pool(self, workers: int) -> Pool:
        if is_tiny(self._job):
            return ThreadPool(self._job, workers)
        from fastdvh._sweep.processes import ProcessPool

        return ProcessPool(self._job, workers)

    def _add_plain_plans(self) -> None:
        """No dose, and even weights, so that the shortest run has a plan where these are plans."""
        problem, judge = self._job.problem, Worker(self._job, 0, Event())
        nothing = np.zeros(problem.columns.size)
        plans = judge.judged(nothing) if problem.admits(nothing) else []
        if not is_tiny(self._job):
            plans += judge.judged(problem.weight_limits)
        self.brackets.add(Findings(plans))
        self._report()

    def _work(self, pool: Pool) -> None:
        while self._wants_work():
            busy = {running.slot for running in self._running.values()}
            for slot in sorted(set(range(pool.size)) - busy):
                if (task := self._agenda.next_task(self._elapsed)) is None:
                    break
                self._running[pool.submit(slot, task)] = _Running(slot, task, time.monotonic())
            if not self._running and not self._agenda.may_have_more(self._elapsed):
                return
            self._collect(min(_POLL, self._job.seconds - self._elapsed))
            self._report()

    def _collect(self, seconds: float) -> None:
        if not self._running:
            time.sleep(max(seconds, 0.0))
        for future in wait(self._running, max(seconds, 0.0), FIRST_COMPLETED).done:
            _, task, began = self._running.pop(future)
            found, gain = None, 0.0
            if (error := future.exception()) is None:
                found = future.result()
                gain = self.brackets.add(found)
                self.seconds.update(found.seconds)
            else:
                self._note_failure(task, error)
            self._agenda.ended(task, found, gain, time.monotonic() - began)

    def _note_failure(self, task: Task, error: BaseException) -> None:
        if isinstance(error, InputError):
            raise error
        self._failures[task.at] += 1
        if self._failures[task.at] == _TRIES:
            self.brackets.failed[slice(None) if task.at is None else task.at] = True
            message = f"gave up after {_TRIES} failures; the bounds so far are valid: {error}"
            warnings.warn(message, FastDVHWarning, stacklevel=2)

    def _wind_down(self, pool: Pool) -> None:
        """Give running tasks a moment to hand in what they have, then end the workers."""
        try:
            pool.stop()
            grace = _AFTER_INTERRUPT if self.interrupted else 0.7 + 0.03 * self._job.seconds
            deadline = time.monotonic() + min(grace, 20.0)
            while self._running and not self.brackets.closed.all() and time.monotonic() < deadline:
                self._collect(deadline - time.monotonic())
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            pool.close()

    def _report(self) -> None:
        gaps, closed = self.brackets.gaps, int(self.brackets.closed.sum())
        now = Progress(self._elapsed, float(gaps.max()), float(gaps.mean()), closed)
        if not self.history or self.history[-1][1:] != now[1:]:
            self.history.append(now)
        self._watch(now)
