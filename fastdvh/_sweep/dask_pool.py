"""Slots on a Dask cluster.

Dask cannot end a task that hangs or overruns. So each Dask worker holds a `_Host`, which runs the
tasks in processes of its own, exactly as a local sweep does. A host is the result of a Dask task:
when the sweep ends, however it ends, Dask drops the host and its processes go with it.
"""

import pickle
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from threading import Event, Lock, Thread
from typing import Any

import cloudpickle
import numpy as np

from fastdvh._core.errors import FastDVHError, InputError
from fastdvh._core.version import __version__
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._sweep.cluster import Cluster, Seat
from fastdvh._sweep.job import Job
from fastdvh._sweep.pool import Answer, WorkerLostError, in_background
from fastdvh._sweep.processes import ProcessPool
from fastdvh._sweep.sizing import shared_bytes, worker_bytes
from fastdvh._sweep.worker import Task

_GLANCE = 0.25
_NUMBERS_PER_HOST = 1 << 16
_HOSTS: "weakref.WeakValueDictionary[tuple[str, str], _Host]" = weakref.WeakValueDictionary()


class _Host:
    """A sweep's processes on one Dask worker."""

    def __init__(self, name: tuple[str, str], parcel: list[Any], number: int) -> None:
        job = pickle.loads(parcel[0], buffers=parcel[1:])
        self.pool = ProcessPool(job, 0, number * _NUMBERS_PER_HOST)
        weakref.finalize(self, self.pool.close)
        _HOSTS[name] = self


class _Parcel:
    """The pickled job. Dask would take a bare list apart, and send its pieces to many workers."""

    def __init__(self, job: Job) -> None:
        if job.options.formulation not in BUILT_IN:  # Its file is not on the workers' disks.
            job = replace(job, options=replace(job.options, formulation=resolve(job.options)))
        buffers: list[pickle.PickleBuffer] = []
        skeleton = cloudpickle.dumps(job, protocol=5, buffer_callback=buffers.append)
        self.pieces = [skeleton, *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)]


def _open_host(name: tuple[str, str], parcel: _Parcel, number: int, version: str) -> _Host:
    if version != __version__:
        raise InputError(f"a Dask worker has fastdvh {__version__}, and this is {version}")
    return _Host(name, [parcel.pieces[0], *map(_writable, parcel.pieces[1:])], number)


def _writable(piece: Any) -> Any:
    """Kernels are compiled for writable arrays, and Dask may hand over read-only ones."""
    return piece if piece.flags.writeable else piece.copy()


def _run(host: _Host, slot: int, task: bytes, fresh: bool) -> bytes:
    """Errors travel as values, since Dask would log a traceback for each."""
    if fresh:
        host.pool.discard(slot)
    try:
        return pickle.dumps(host.pool.submit(slot, pickle.loads(task)).result())
    except (FastDVHError, WorkerLostError) as error:
        return pickle.dumps(error)


def _tell(name: str, action: str, *arguments: int, dask_worker: Any) -> Any:
    host = _HOSTS.get((name, dask_worker.address))
    return None if host is None else getattr(host.pool, action)(*arguments)


class DaskPool:
    """Up to `most` seats of a cluster. They come and go with its workers."""

    def __init__(self, job: Job, cluster: Cluster, most: int) -> None:
        self._cluster, self._most, self._parcel = cluster, most, _Parcel(job)
        self._needs = shared_bytes(job), worker_bytes(job)
        self._slots: dict[Seat, int] = {}
        self._seats: list[Seat] = []
        self._name, self._numbers = f"fastdvh-{uuid.uuid4().hex}", count()
        self._sent: Any = None
        self._hosts: dict[str, Any] = {}  # Dask's futures, by worker's address
        self._discarded: set[int] = set()
        self._opening, self._closed = Lock(), Event()

    def slots(self) -> Sequence[int]:
        if self._cluster.lost:
            raise WorkerLostError("the connection to the Dask scheduler was lost")
        seats = self._cluster.seats(self, self._most, *self._needs)
        for seat in seats:
            if seat not in self._slots:
                self._slots[seat] = len(self._seats)
                self._seats.append(seat)
        return [self._slots[seat] for seat in seats]

    def submit(self, slot: int, task: Task) -> Future[Answer]:
        fresh = slot in self._discarded
        self._discarded.discard(slot)
        return in_background(lambda: self._run(self._seats[slot], task, fresh))

    def discard(self, slot: int) -> None:
        seat = self._seats[slot]
        self._discarded.add(slot)
        self._call(lambda: self._tell([seat.address], "discard", seat.thread)).join(_GLANCE)

    def stop(self) -> None:
        self._call(lambda: self._tell(list(self._hosts), "stop"))

    def unanswered_seconds(self) -> Mapping[str, float]:
        replies: list[Any] = []
        hosts = list(self._hosts)
        self._call(lambda: replies.extend(self._tell(hosts, "unanswered_seconds"))).join(_GLANCE)
        return sum(map(Counter, replies), Counter[str]())

    def close(self) -> None:
        self._closed.set()
        self._call(lambda: self._tell(list(self._hosts), "close")).join(0.5)
        self._hosts, self._sent = {}, None
        self._cluster.release(self)

    def _run(self, seat: Seat, task: Task, fresh: bool) -> Answer:
        host = self._host(seat.address)
        self._result(seat, host, fetch=False)
        future = self._submit(seat.address, _run, host, seat.thread, pickle.dumps(task), fresh)
        answer = pickle.loads(self._result(seat, future, fetch=True))
        if isinstance(answer, Answer):
            return answer
        raise answer

    def _host(self, address: str) -> Any:
        """The job is sent once. Dask then copies it from worker to worker, once to each."""
        with self._opening:
            host = self._hosts.get(address)
            if host is None or host.status not in ("pending", "finished"):
                if self._sent is None or self._sent.status != "finished":
                    scatter = self._cluster.client.scatter
                    self._sent = scatter(self._parcel, workers=[address], hash=False)
                arguments = (self._name, address), self._sent, next(self._numbers), __version__
                host = self._hosts[address] = self._submit(address, _open_host, *arguments)
            return host

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._closed.is_set():
            raise WorkerLostError("the sweep has ended")
        return self._cluster.client.submit(function, *arguments, workers=[address], pure=False)

    def _result(self, seat: Seat, future: Any, *, fetch: bool) -> Any:
        """Dask would wait for ever for a worker that has gone, so watch for that."""
        done = Event()
        if not future.done():
            future.add_done_callback(lambda _: done.set())
        while not future.done() and not done.wait(_GLANCE):
            if self._closed.is_set() or seat.address not in self._cluster.threads:
                future.cancel()
                raise WorkerLostError("a Dask worker has left the cluster")
        if future.status == "error":
            error = future.exception()
            if isinstance(error, ImportError):
                raise InputError(f"every Dask worker needs fastdvh installed: {error}")
            raise error
        if future.status != "finished":
            raise WorkerLostError("a Dask worker has left the cluster")
        return future.result() if fetch else None

    def _tell(self, addresses: list[str], action: str, *arguments: int) -> list[Any]:
        if not (present := [address for address in addresses if address in self._cluster.threads]):
            return []
        ask = partial(self._cluster.client.run, workers=present, on_error="ignore")
        return list(ask(_tell, self._name, action, *arguments).values())

    @staticmethod
    def _call(message: Callable[[], object]) -> Thread:
        """In a thread, since a frozen worker never replies."""

        def send() -> None:
            with suppress(Exception):
                message()

        thread = Thread(target=send, daemon=True)
        thread.start()
        return thread
