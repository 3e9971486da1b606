"""What a sweep is asked, what a worker keeps between tasks, and what a task finds."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from threading import Event
from typing import TYPE_CHECKING, NamedTuple, Protocol

from fastdvh._bracket.certificate import Certificate
from fastdvh._core.arrays import Floats
from fastdvh._core.judge import dvh_of
from fastdvh._core.problem import Problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.polish import PolishLP

if TYPE_CHECKING:
    from fastdvh._bracket.prover import Prover
    from fastdvh._bracket.search import Search


@dataclass(frozen=True)
class Job:
    """Everything that each worker needs once."""

    problem: Problem
    taus: Floats  # normalised and ascending
    options: ModelOptions
    exact: bool  # whether the formulation is `threshold`, which the sweep may aid
    gap: float
    seconds: float
    seed: int


class Plan(NamedTuple):
    """A plan that obeys the true limits, and its DVH at every threshold."""

    weights: Floats
    volumes: Floats


class Bound(NamedTuple):
    """An upper bound at one threshold. Without a certificate it is a solver's word."""

    at: int
    value: float  # below 0 if there is no plan at all
    certificate: Certificate | None = None
    solved: bool = False  # whether the solver finished its model


@dataclass
class Findings:
    """The end of a task."""

    plans: list[Plan] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Add the time of a block to a phase."""
        began = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - began


class Worker:
    """One worker's tools. Each is built on first use, and losing one loses no result."""

    def __init__(self, job: Job, number: int, stop: Event) -> None:
        self.job, self.stop, self._seed = job, stop, [job.seed, number]

    def timer(self, seconds: float) -> Callable[[], bool]:
        """A function that says whether this time is over, or the sweep is."""
        deadline = time.monotonic() + seconds
        return lambda: time.monotonic() >= deadline or self.stop.is_set()

    def judged(self, candidate: Floats) -> list[Plan]:
        """The candidate if it obeys the limits, else a multiple of it that does, else nothing."""
        problem = self.job.problem
        plan: Floats | None = candidate
        if not problem.admits(candidate):
            from fastdvh._bracket.repair import scaled_plan

            plan = scaled_plan(problem, candidate)
        if plan is None:
            return []
        return [Plan(plan, dvh_of(problem.dose(plan), problem.shares, self.job.taus))]

    @cached_property
    def model(self) -> LoadedModel:
        """The MIP."""
        return LoadedModel(self.job.problem, self.job.options)

    @cached_property
    def polish(self) -> PolishLP:
        """The LPs with a fixed hot set."""
        return PolishLP(self.job.problem, self.job.options.solver)

    @cached_property
    def search(self) -> "Search":
        """The search for plans."""
        from fastdvh._bracket.search import Search

        return Search(self.job.problem, self.job.taus, self._seed, self.job.seconds)

    @cached_property
    def prover(self) -> "Prover":
        """The maker of certificates."""
        from fastdvh._bracket.prover import Prover

        return Prover(self.job.problem, self._seed, self.job.seconds)


class Task(Protocol):
    """A piece of work that can be pickled, and run again if its worker is lost."""

    @property
    def at(self) -> int | None:
        """Its threshold, if it has only one."""

    @property
    def seconds(self) -> float:
        """When it should end, counted from when it starts."""

    def run(self, worker: Worker) -> Findings:
        """Do it."""
