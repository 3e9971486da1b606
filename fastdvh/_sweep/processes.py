"""Workers as separate processes, which is the only way to hold a solver to a deadline.

Each is a fresh interpreter that imports fastdvh and nothing of the caller's, so a script needs no
``__main__`` guard, whatever its start method. All map one copy of the job's arrays.
"""

import pickle
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from itertools import count
from threading import Lock, Thread

import psutil

from fastdvh._core.cpus import child_environment
from fastdvh._core.phases import PhaseLog, PhaseNews
from fastdvh._sweep.job import Job
from fastdvh._sweep.pool import Answer, Unanswered, WorkerLostError, in_background
from fastdvh._sweep.shared import SharedObject
from fastdvh._sweep.worker import Task

_GLANCE = 0.5
_IDLE_WHEN_DUE, _IDLE_ANY_TIME = 5.0, 60.0  # The seconds without processor time that make a hang.


class _Process:
    def __init__(self, shared: SharedObject, number: int) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fastdvh._sweep.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(),
            pass_fds=shared.descriptors,
            # Ctrl-C is the scheduler's to handle. Each system ignores the other's setting.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._unsent: list[object] = [(shared.handle, number)]
        self._sending = Lock()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: object) -> None:
        assert self._process.stdin is not None
        with self._sending, suppress(OSError, ValueError):  # A dead worker shows in its answer.
            self._unsent.append(message)
            while self._unsent:
                pickle.dump(self._unsent.pop(0), self._process.stdin)
            self._process.stdin.flush()

    def run(self, task: Task, log: PhaseLog) -> Answer:
        """Do a task. Compiling and setting up take processor time, and a hang takes none."""
        answer = in_background(lambda: self._exchange(task, log))
        waited, idle, used = 0.0, 0.0, -1.0
        while not wait([answer], _GLANCE).done:  # Glances are counted, so a laptop may sleep.
            before, used = used, self._processor_seconds()
            waited, idle = waited + _GLANCE, idle + _GLANCE if used == before else 0.0
            if idle >= (_IDLE_WHEN_DUE if waited > task.seconds else _IDLE_ANY_TIME):
                self.kill()
                raise WorkerLostError(f"a worker hung: it did nothing for {idle:g} s")
        return answer.result()

    def _exchange(self, task: Task, log: PhaseLog) -> Answer:
        assert self._process.stdout is not None
        self.send(task)
        try:
            while isinstance(answer := pickle.load(self._process.stdout), PhaseNews):
                log(answer)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._process.kill()
            status = self._process.wait()
            cause = "was killed, perhaps for lack of memory" if status == -9 else "ended"
            raise WorkerLostError(f"a worker {cause} (status {status})") from None
        if isinstance(answer, Answer):
            return answer
        raise answer

    def _processor_seconds(self) -> float:
        """NaN if unknown. On Windows a virtual environment's Python works in a child."""
        try:
            process = psutil.Process(self._process.pid)
            family = [process, *(process.children() if sys.platform == "win32" else ())]
            return float(sum(sum(member.cpu_times()[:2]) for member in family))
        except psutil.Error:
            return float("nan")

    def kill(self) -> None:
        self._process.kill()

    def bury(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()


class ProcessPool:
    """One process per slot. One that has died is replaced when it is next needed."""

    def __init__(self, job: Job, size: int, first_number: int = 0) -> None:
        """Workers are numbered from `first_number`, which sets their random streams apart."""
        self._size, self._numbers = size, count(first_number)
        self._shared, self._unanswered = SharedObject(job), Unanswered()
        self._processes: dict[int, _Process] = {}

    def slots(self) -> Sequence[int]:
        return range(self._size)

    def submit(self, slot: int, task: Task) -> Future[Answer]:
        if slot in self._processes and not self._processes[slot].alive:
            self.discard(slot)
        if slot not in self._processes:
            self._processes[slot] = _Process(self._shared, next(self._numbers))
        process = self._processes[slot]
        return in_background(lambda: self._unanswered.run(partial(process.run, task)))

    def unanswered_seconds(self) -> Mapping[str, float]:
        return self._unanswered.seconds()

    def discard(self, slot: int) -> None:
        if (process := self._processes.pop(slot, None)) is not None:
            process.bury()

    def stop(self) -> None:
        for process in list(self._processes.values()):
            Thread(target=process.send, args=(None,), daemon=True).start()

    def close(self) -> None:
        for process in list(self._processes.values()):
            process.kill()
        for slot in list(self._processes):
            self.discard(slot)
        self._shared.close()
