"""A kind of work: when it suits, what it would do next, and how a worker does that.

Its weight falls while it finds nothing. Among thresholds, the widest gap goes first.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Concatenate, ParamSpec

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.worker import Task, Worker

Arguments = ParamSpec("Arguments")
NO_PLAN = -1.0  # as a bound
WORTHWHILE = 0.002  # A task that narrows the gaps by less than this, in all, has found nothing.


class Work(ABC):
    """An instance keeps the books in the scheduler. Its static methods run in the workers."""

    phase: str | None = None  # under which its time is reported, unless it reports its own
    essential = True  # whether a threshold has failed without it
    weight = 1.0
    least_weight = 0.02
    crowds = False  # whether it may take more than half of the workers
    stays = False  # whether it goes on from its last task, and so keeps to that worker
    searches_first = 0  # the slices of the search that end before it starts
    waits_for = 0.0  # the share of the time, or of a minute, that passes before it starts

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        self.job, self.brackets, self.workers = job, brackets, workers
        self.running: list[Task] = []
        self.spent, self.misses = 0.0, 0
        self.home: int | None = None
        self.tried: Counter[Hashable] = Counter()
        self.retired = np.zeros(job.goals.size, dtype=bool)

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Whether it can be of any use."""
        return job.exact

    @abstractmethod
    def propose(self, left: float) -> Task | None:
        """A task that ends within `left` seconds, if there is one worth doing."""

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        """Learn from a task's end."""
        self.misses = 0 if gain > WORTHWHILE else self.misses + 1

    @classmethod
    def task(
        cls,
        at: int | None,
        seconds: float,
        run: Callable[Concatenate[Worker, Task, Arguments], Findings],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Task:
        """A call for a worker to make."""
        return Task(cls.__name__, cls.phase, at, seconds, run, arguments, keywords)

    @property
    def half_of_workers(self) -> int:
        """Half of the workers, or the only one."""
        return max(self.workers // 2, 1)

    @property
    def turn(self) -> float:
        """The kind with the least goes next."""
        weight = max(self.weight * 0.6**self.misses, min(self.least_weight, self.weight))
        return (self.spent + self.promised) / weight

    @property
    def promised(self) -> float:
        """The seconds that its running tasks count for."""
        return sum(min(task.seconds, 1.0) for task in self.running)

    @property
    def free(self) -> Bools:
        """The open thresholds at which it is not at work."""
        free = ~self.brackets.closed & ~self.retired
        free[[task.at for task in self.running if task.at is not None]] = False
        return free

    def widest_untried(self, state: Floats, tries: int = 1) -> int | None:
        """The widest free threshold with a try left while `state` keeps its value there.

        Each try halves a threshold's claim.
        """
        used = np.array([self.tried[key] for key in enumerate(state.tolist())])
        claims = np.where(self.free & (used < tries), self.brackets.gaps / 2.0**used, 0.0)
        if not claims.any():
            return None
        index = int(claims.argmax())
        self.tried[index, float(state[index])] += 1
        return index
