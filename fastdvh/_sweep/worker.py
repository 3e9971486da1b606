"""A task, and what a worker keeps between tasks."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache
from threading import Event
from typing import Any, TypeVar, TypeVarTuple, cast

from fastdvh._core.clock import clock, metered
from fastdvh._core.phases import timed
from fastdvh._core.problem import Problem
from fastdvh._sweep.job import Findings, Job

Tool = TypeVar("Tool")
Key = TypeVarTuple("Key")


@dataclass(frozen=True, eq=False)
class Task:
    """A call that can be pickled, and made again if its worker is lost."""

    kind: str
    phase: str | None
    at: int | None  # its goal, if it has only one
    seconds: float  # when it should end, counted from when it starts
    run: Callable[..., Findings]  # It takes the worker, the task and the arguments.
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    seat: int | None = None  # whose tools it uses, in place of the worker's own

    @property
    def goal(self) -> int:
        """`at`, for a task that has one."""
        assert self.at is not None
        return self.at


class Worker:
    """One worker's tools. Each is built on first use, and losing one loses no result."""

    def __init__(self, job: Job, number: int = 0, stop: Event | None = None) -> None:
        self.job, self.stop, self.seed = job, stop or Event(), [job.seed, number]
        self.studying: Callable[[int, int], Problem] = cache(job.problem.studying)
        self._tools: dict[object, object] = {}

    def tool(self, make: Callable[["Worker", *Key], Tool], *key: *Key) -> Tool:
        """What `make` gave for this key, the first time that it was wanted."""
        if (make, key) not in self._tools:
            self._tools[make, key] = make(self, *key)
        return cast(Tool, self._tools[make, key])

    def timer(self, task: Task) -> Callable[[], bool]:
        """A function that says whether the task's time is over, or the sweep is."""
        deadline = clock() + task.seconds
        return lambda: clock() >= deadline or self.stop.is_set()

    def perform(self, task: Task) -> Findings:
        """Run a task, on the job's clock."""
        worker = self if task.seat is None else self.tool(Worker._seated, task.seat)
        with metered(self.job.counts_work), timed(task.phase) if task.phase else nullcontext():
            began = clock()
            found = task.run(worker, task, *task.arguments, **task.keywords)
            found.spent = clock() - began
        return found

    def _seated(self, seat: int) -> "Worker":
        return Worker(self.job, seat, self.stop)
