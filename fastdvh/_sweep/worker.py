"""What a worker keeps between tasks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from threading import Event
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import clock, metered
from fastdvh._core.phases import timed
from fastdvh._core.problem import Problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.polish import PolishLP
from fastdvh._sweep.job import Findings, Job, Plan

if TYPE_CHECKING:
    from fastdvh._proofs.prover import Prover
    from fastdvh._search.anchor import AnchorSearch
    from fastdvh._search.ramps import Ramps
    from fastdvh._search.search import Search
    from fastdvh._search.space import Space


class Worker:
    """One worker's tools. Each is built on first use, and losing one loses no result.

    `model`, `polish` and `prover` take the block and the side that they study.
    """

    def __init__(self, job: Job, number: int, stop: Event) -> None:
        self.job, self.stop, self._seed = job, stop, [job.seed, number]
        self.studying: Callable[[int, int], Problem] = cache(job.problem.studying)
        self.model = cache(lambda *study: LoadedModel(self.studying(*study), job.options))
        self.polish = cache(lambda *study: PolishLP(self.studying(*study), job.options.solver))
        self.prover, self.seat = cache(self._prover), cache(self._seat)
        self.space = cache(self._space)

    def timer(self, seconds: float) -> Callable[[], bool]:
        """A function that says whether this time is over, or the sweep is."""
        deadline = clock() + seconds
        return lambda: clock() >= deadline or self.stop.is_set()

    @contextmanager
    def timed(self, phase: str) -> Iterator[Findings]:
        """Findings, which a block of this phase fills."""
        with timed(phase):
            yield Findings()

    def perform(self, task: "Task") -> Findings:
        """Run a task, on the job's clock."""
        with metered(self.job.counts_work):
            began = clock()
            found = task.run(self)
            found.spent = clock() - began
        return found

    def _seat(self, number: int) -> "Worker":
        """Other tools, which share only what no task changes."""
        seated = Worker(self.job, number, self.stop)
        seated.space = self.space
        return seated

    def judged(self, candidate: Floats) -> list[Plan]:
        """The candidate if it obeys the limits, else a multiple of it that does, else nothing."""
        problem = self.job.problem
        plan: Floats | None = candidate
        if not problem.admits(candidate):
            plan = problem.farthest(np.zeros_like(candidate), candidate, past=True)
        return [] if plan is None else [Plan(plan, self.job.goals.volumes(problem, plan))]

    @cached_property
    def search(self) -> "Search":
        """The search for plans."""
        from fastdvh._search.search import Search

        return Search(self.space(), self.job.problem, self.job.goals, self._seed)

    @cached_property
    def anchor_search(self) -> "AnchorSearch":
        """The search for a plan with room."""
        from fastdvh._search.anchor import AnchorSearch

        return AnchorSearch(self.space(), self.job.problem)

    @cached_property
    def ramps(self) -> "Ramps":
        """The maker of certificates for whole protocols."""
        from fastdvh._search.ramps import Ramps

        return Ramps(self.space(), self.job.problem, self.job.goals)

    def _space(self) -> "Space":
        from fastdvh._search.space import Space

        return Space(self.job.problem, self.job.seconds)

    def _prover(self, block: int, side: int) -> "Prover":
        from fastdvh._proofs.prover import Prover

        return Prover(self.studying(block, side), self._seed, self.job.seconds)


class Task(Protocol):
    """A piece of work that can be pickled, and run again if its worker is lost."""

    @property
    def at(self) -> int | None:
        """Its goal, if it has only one."""

    @property
    def seconds(self) -> float:
        """When it should end, counted from when it starts."""

    def run(self, worker: Worker) -> Findings:
        """Do it."""
