"""Where tasks run. This is the protocol, and the pool of threads."""

from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import Protocol

from fastdvh._sweep.job import Findings, Job, Task, Worker


class WorkerLostError(Exception):
    """A worker died, or was given up."""


class Pool(Protocol):
    """Numbered slots, each running one task at a time on a `Worker` of its own."""

    @property
    def size(self) -> int:
        """The number of slots."""

    def submit(self, slot: int, task: Task) -> Future[Findings]:
        """Start a task in a free slot."""

    def stop(self) -> None:
        """Ask running tasks to return what they have."""

    def close(self) -> None:
        """End every worker now."""


class ThreadPool:
    """Threads start at once, but cannot be killed. They suit models that solve in moments."""

    def __init__(self, job: Job, size: int) -> None:
        self.size, self._stop = size, Event()
        self._workers = [Worker(job, slot, self._stop) for slot in range(size)]
        # HiGHS ties its scheduler to the calling thread, so each worker keeps one thread.
        self._threads = [ThreadPoolExecutor(1, "fastdvh") for _ in range(size)]

    def submit(self, slot: int, task: Task) -> Future[Findings]:
        return self._threads[slot].submit(task.run, self._workers[slot])

    def stop(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self.stop()
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)
