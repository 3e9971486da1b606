"""Where tasks run. This is the protocol, and the pool of threads."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from threading import Event, Thread
from typing import NamedTuple, Protocol

from fastdvh._core.phases import PhaseLog, listening
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.worker import Task, Worker


class WorkerLostError(Exception):
    """A worker died, or was given up."""


class Answer(NamedTuple):
    """What comes back from a task, and the warnings that it gave in another process."""

    found: Findings
    warnings: tuple[str, ...] = ()
    seconds: Mapping[str, float] = {}  # by phase


class Unanswered:
    """The phases of tasks that are still running, or that never came back."""

    def __init__(self) -> None:
        self._logs: list[PhaseLog] = []
        self._lost: Counter[str] = Counter()

    def run(self, work: Callable[[PhaseLog], Answer]) -> Answer:
        """Do a task that tells a log of its phases. If it ends well, they are in its answer."""
        self._logs.append(log := PhaseLog())
        try:
            return work(log)._replace(seconds=log.seconds())
        except BaseException:
            self._lost.update(log.seconds())
            raise
        finally:
            self._logs.remove(log)

    def seconds(self) -> Counter[str]:
        """By phase."""
        return sum((log.seconds() for log in list(self._logs)), self._lost.copy())


class Pool(Protocol):
    """Numbered slots, each running one task at a time on a `Worker` of its own."""

    def slots(self) -> Sequence[int]:
        """The slots that there are now. Raise WorkerLostError if there will be no more."""

    def submit(self, slot: int, task: Task) -> Future[Answer]:
        """Start a task in a free slot."""

    def discard(self, slot: int) -> None:
        """Give up a slot's worker. Its next task gets a new one."""

    def stop(self) -> None:
        """Ask running tasks to return what they have."""

    def unanswered_seconds(self) -> Mapping[str, float]:
        """The time by phase that is in no answer."""

    def close(self) -> None:
        """End every worker now."""


class ThreadPool:
    """Threads start at once, but cannot be killed. They suit models that solve in moments."""

    def __init__(self, job: Job, size: int) -> None:
        self._job, self._size, self._numbers = job, size, count()
        self._unanswered = Unanswered()
        # HiGHS ties its scheduler to the calling thread, so each worker keeps one thread.
        self._workers: dict[int, tuple[Worker, ThreadPoolExecutor]] = {}

    def slots(self) -> Sequence[int]:
        return range(self._size)

    def submit(self, slot: int, task: Task) -> Future[Answer]:
        if slot not in self._workers:
            worker = Worker(self._job, next(self._numbers), Event())
            self._workers[slot] = worker, ThreadPoolExecutor(1, "fastdvh")
        worker, thread = self._workers[slot]

        def work(log: PhaseLog) -> Answer:
            with listening(log):
                return Answer(worker.perform(task))

        return thread.submit(self._unanswered.run, work)

    def unanswered_seconds(self) -> Mapping[str, float]:
        return self._unanswered.seconds()

    def discard(self, slot: int) -> None:
        if slot in self._workers:
            worker, thread = self._workers.pop(slot)
            worker.stop.set()
            thread.shutdown(wait=False, cancel_futures=True)

    def stop(self) -> None:
        for worker, _ in self._workers.values():
            worker.stop.set()

    def close(self) -> None:
        for slot in list(self._workers):
            self.discard(slot)


def in_background(work: Callable[[], Answer]) -> Future[Answer]:
    """Call `work` in a thread that nothing waits for, not even the interpreter's exit."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future
