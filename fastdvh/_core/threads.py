"""Sharing one computation among cores. Kernels release the GIL, so threads suffice."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeAlias

from fastdvh._core.cpus import usable_cores

Job: TypeAlias = Callable[[], None]

# Below this, another thread costs more than it saves.
_ENTRIES_PER_THREAD = 1 << 20
_MAX_THREADS = 8


def threads_for(entries: int = _MAX_THREADS * _ENTRIES_PER_THREAD) -> int:
    """How many threads pay for one pass over so many matrix entries, or over very many."""
    return max(min(usable_cores(), _MAX_THREADS, entries // _ENTRIES_PER_THREAD), 1)


def even_parts(size: int, count: int) -> list[slice]:
    """So many consecutive parts of range(size), of which none is empty."""
    count = min(count, size)
    return [slice(size * at // count, size * (at + 1) // count) for at in range(count)]


def run_jobs(jobs: Sequence[Job], threads: int) -> None:
    """Run independent jobs on so many threads, this one among them. Raise what any raises."""
    # Neighbouring jobs share huge pages, and a thread waits while another clears one. So each
    # thread takes a long run of them.
    runs = deque(jobs[part] for part in even_parts(len(jobs), 4 * max(threads, 1)))
    helpers = [_helpers(os.getpid()).submit(_take, runs) for _ in range(threads - 1)]
    try:
        _take(runs)
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        for helper in started:
            helper.result()


@cache
def _helpers(_process: int) -> ThreadPoolExecutor:
    """Kept for each process, since starting a thread would cost a fifth of a product."""
    return ThreadPoolExecutor(thread_name_prefix="fastdvh")


def _take(runs: deque[Sequence[Job]]) -> None:
    while runs:
        try:
            run = runs.popleft()
        except IndexError:  # Another thread took the last.
            return
        for job in run:
            job()
