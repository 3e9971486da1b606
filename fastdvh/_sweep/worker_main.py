"""A worker process: tasks arrive on standard input, and answers leave on standard output."""

import os
import pickle
import queue
import warnings
from threading import Event, Thread
from typing import Any, BinaryIO

from fastdvh._core.cpus import using_cores
from fastdvh._core.errors import FastDVHError, FastDVHWarning, SolverError
from fastdvh._core.phases import listening
from fastdvh._sweep.pool import Answer
from fastdvh._sweep.worker import Task, Worker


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


def _answer(task: Task, worker: Worker) -> Answer | FastDVHError:
    try:
        with warnings.catch_warnings(record=True) as caught:
            found = worker.perform(task)
    except FastDVHError as error:
        return error
    except Exception as error:
        return SolverError(f"{type(error).__name__}: {error}")
    texts = (
        str(one.message)
        if issubclass(one.category, FastDVHWarning)
        else f"{one.category.__name__} in a worker: {one.message}"
        for one in caught
    )
    return Answer(found, tuple(dict.fromkeys(texts)))


def main() -> None:
    """Serve until standard input closes."""
    # No library may touch the scheduler's pipes. On Windows even loading one can block on them.
    tasks, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.Queue[Any] = queue.Queue()
    stop = Event()
    Thread(target=_listen, args=(tasks, inbox, stop), daemon=True).start()
    handle, number = inbox.get()
    worker = Worker(handle.load(), number, stop)

    def send(message: object) -> None:
        try:
            pickle.dump(message, answers)
            answers.flush()
        except OSError:
            os._exit(0)

    with listening(send), using_cores(1):
        while True:
            send(_answer(inbox.get(), worker))  # After an error, the scheduler starts a new worker.


if __name__ == "__main__":
    main()
