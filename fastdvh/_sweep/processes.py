"""Workers as separate processes, which is the only way to hold a solver to a deadline.

Each is a fresh interpreter that imports fastdvh and nothing of the caller's, so a script needs no
``__main__`` guard. All map one copy of the job's arrays.
"""

import os
import pickle
import subprocess
import sys
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread

from fastdvh._sweep.job import Findings, Job, Task
from fastdvh._sweep.pool import WorkerLostError
from fastdvh._sweep.shared import SharedObject

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class _Process:
    def __init__(self, shared: SharedObject, number: int) -> None:
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(path) for path in sys.path)  # noqa: PTH100
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fastdvh._sweep.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            pass_fds=shared.descriptors,
            start_new_session=True,  # Ctrl-C is the scheduler's to handle.
        )
        self.send((shared.handle, number))

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: object) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # A dead worker shows when its answer is read.
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()

    def run(self, task: Task, future: Future[Findings]) -> None:
        assert self._process.stdout is not None
        self.send(task)
        try:
            answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._process.kill()
            answer = WorkerLostError(f"a worker ended with status {self._process.wait()}")
        if isinstance(answer, Findings):
            future.set_result(answer)
        else:
            future.set_exception(answer)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()


class ProcessPool:
    """One process per slot. One that has died is replaced when it is next needed."""

    def __init__(self, job: Job, size: int) -> None:
        self.size, self._shared = size, SharedObject(job)
        self._processes: dict[int, _Process] = {}
        self._started = 0

    def submit(self, slot: int, task: Task) -> Future[Findings]:
        if slot in self._processes and not self._processes[slot].alive:
            self._processes.pop(slot).kill()
        if slot not in self._processes:
            self._processes[slot] = _Process(self._shared, self._started)
            self._started += 1
        future: Future[Findings] = Future()
        Thread(target=self._processes[slot].run, args=(task, future), daemon=True).start()
        return future

    def stop(self) -> None:
        for process in self._processes.values():
            Thread(target=process.send, args=(None,), daemon=True).start()

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].kill()
        self._shared.close()
