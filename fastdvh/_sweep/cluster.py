"""A connection to a Dask cluster, whose threads the sweeps of this process share out."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread
from typing import Any, NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

_CONNECT_SECONDS = 5
_LOOK_EVERY = 0.25
_CONNECTED: dict[str, "Cluster"] = {}
_CONNECTING = Lock()


class Seat(NamedTuple):
    """One thread of one Dask worker."""

    address: str
    thread: int


class Cluster:
    """The seats that there are now, and who has each."""

    def __init__(self, client: Any) -> None:
        self.client, self.users, self.lost = client, 0, False
        self.threads: dict[str, int] = {}  # by worker's address
        self._memory: dict[str, int] = {}
        self._owners: dict[Seat, object] = {}
        self._lock, self._closed = Lock(), Event()
        self._look()
        Thread(target=self._watch, daemon=True).start()

    @property
    def size(self) -> int:
        """The number of seats."""
        return sum(self.threads.values())

    def seats(self, owner: object, most: int, shared: int, each: int) -> list[Seat]:
        """The owner's seats, after taking free ones up to `most`.

        A worker gives as many as its memory limit holds at `each` bytes beside `shared`, or one.
        """
        with self._lock:
            threads = self.threads
            self._owners = {s: o for s, o in self._owners.items() if s.address in threads}
            own = [seat for seat, holder in self._owners.items() if holder is owner]
            for address, count in threads.items():
                limit = self._memory.get(address)
                room = max((limit - shared) // each, 1) if limit else count
                room -= sum(seat.address == address for seat in own)
                free = [s for n in range(count) if (s := Seat(address, n)) not in self._owners]
                taken = free[: max(min(room, most - len(own)), 0)]
                self._owners |= dict.fromkeys(taken, owner)
                own += taken
            return own

    def release(self, owner: object) -> None:
        """Give back the owner's seats."""
        with self._lock:
            self._owners = {s: o for s, o in self._owners.items() if o is not owner}

    def close(self) -> None:
        """Disconnect. The cluster goes on."""
        self._closed.set()
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.client.close(timeout=0.5)

    def _watch(self) -> None:
        while not self._closed.wait(_LOOK_EVERY):
            try:
                self._look()
            except Exception:  # Dask has many ways to say that a connection broke.
                self.lost = self.client.status != "running"

    def _look(self) -> None:
        threads = dict(self.client.nthreads())
        if threads.keys() - self._memory.keys():
            try:
                workers = self.client.scheduler_info(n_workers=-1)["workers"]
            except TypeError:  # An older Dask lists them all unasked.
                workers = self.client.scheduler_info()["workers"]
            self._memory = {a: int(workers.get(a, {}).get("memory_limit") or 0) for a in threads}
        self.threads = threads


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    """The cluster whose scheduler is at this address, through one connection for all callers."""
    if not isinstance(address, str) or not address.strip():
        raise InputError("`scheduler` takes a Dask scheduler's address, as tcp://HOST:8786")
    with _CONNECTING:
        if address not in _CONNECTED:
            _CONNECTED[address] = _connect(address)
        cluster = _CONNECTED[address]
        cluster.users += 1
    try:
        yield cluster
    finally:
        with _CONNECTING:
            cluster.users -= 1
            if not cluster.users:
                _CONNECTED.pop(address).close()


def _connect(address: str) -> Cluster:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("`scheduler` needs Dask: pip install 'fastdvh[dask]'") from None
    connect: Any = Client
    try:
        return Cluster(connect(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, RuntimeError) as error:
        message = f"`scheduler`: cannot reach a Dask scheduler at {quoted(address)}: {error}"
        raise InputError(message) from None
