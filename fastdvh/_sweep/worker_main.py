"""A worker process: tasks arrive on standard input, and findings leave on standard output."""

import os
import pickle
import queue
import sys
from threading import Event, Thread
from typing import Any, BinaryIO

from fastdvh._core.errors import FastDVHError, SolverError
from fastdvh._sweep.job import Worker


def _listen(source: BinaryIO, inbox: "queue.Queue[Any]", stop: Event) -> None:
    """Pass messages on. None asks the running task to stop."""
    try:
        while True:
            if (message := pickle.load(source)) is None:
                stop.set()
            else:
                inbox.put(message)
    finally:
        os._exit(0)  # The scheduler has gone, so no one wants the result.


def main() -> None:
    """Serve until standard input closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Nothing that a library prints may reach the scheduler's pipe.
    inbox: queue.Queue[Any] = queue.Queue()
    stop = Event()
    Thread(target=_listen, args=(sys.stdin.buffer, inbox, stop), daemon=True).start()
    handle, number = inbox.get()
    worker = Worker(handle.load(), number, stop)
    while True:
        task = inbox.get()
        answer: object
        try:
            answer = task.run(worker)
        except FastDVHError as error:
            answer = error
        except Exception as error:
            answer = SolverError(f"{type(error).__name__}: {error}")
        if isinstance(answer, Exception):
            worker = Worker(worker.job, number, stop)  # Its tools may be half changed.
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    main()
