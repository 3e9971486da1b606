"""Deciding what a free worker does next: the work that has had the least time, for its weight."""

from collections import Counter
from collections.abc import Sequence

from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.work.base import Work
from fastdvh._sweep.work.cuts import Cutting
from fastdvh._sweep.work.plans import Anchoring, Searching
from fastdvh._sweep.work.proofs import Clustering, Probing, Ramping
from fastdvh._sweep.work.solving import Polishing, Solving
from fastdvh._sweep.worker import Task

_KINDS = Anchoring, Searching, Clustering, Ramping, Polishing, Cutting, Probing, Solving


class Agenda:
    """The kinds of work that suit a job, and the choice between them."""

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        self._job, self._ended = job, Counter[str]()
        self.works = {k.__name__: k(job, brackets, workers) for k in _KINDS if k.suits(job)}

    def next_task(self, elapsed: float, slot: int, slots: Sequence[int]) -> Task | None:
        """The task to start now in one of the slots, if any."""
        for work in sorted(self.works.values(), key=lambda work: work.turn):
            if elapsed < self._start(work) or self._ended["Searching"] < work.searches_first:
                continue
            if not work.crowds and len(work.running) >= work.half_of_workers:
                continue
            if work.stays and work.home != slot and work.home in slots:
                continue
            if (task := work.propose(self._job.seconds - elapsed)) is not None:
                work.home = slot
                work.running.append(task)
                return task
        return None

    def may_have_more(self, elapsed: float) -> bool:
        """Whether some work has yet to start."""
        return any(elapsed < self._start(work) < self._job.seconds for work in self.works.values())

    def ended(self, task: Task, found: Findings | None, gain: float, seconds: float) -> None:
        """Record the end of a task. With no findings, its kind is given up at its threshold."""
        work = self.works[task.kind]
        work.running.remove(task)
        work.spent += seconds
        self._ended[task.kind] += 1
        if found is None:
            work.retired[slice(None) if task.at is None else task.at] = True
        else:
            work.ended(task, found, gain)

    def _start(self, work: Work) -> float:
        if self._job.is_tiny:  # The rest step in only once branch and bound has had a fair try.
            return 0.0 if isinstance(work, Solving) else min(3.0, self._job.seconds / 2)
        return work.waits_for * min(self._job.seconds, 60.0)
