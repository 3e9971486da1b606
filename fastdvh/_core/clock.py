"""The clock of every time limit.

It stands still while a kernel is being compiled. Inside `metered` it counts work in place of time,
so that a run repeats exactly: each costly step then counts about what it takes on one core.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Self

LOG = logging.getLogger("fastdvh.compiling")
_GLANCE = 2e-5  # What reading a meter costs, so that a loop which counts nothing still ends.


class OutOfTimeError(Exception):
    """The time ran out during a set-up, which is of no use half done."""


class _Wall:
    def __init__(self) -> None:
        self._paused, self._depth, self._frozen = 0.0, 0, 0.0

    def __call__(self) -> float:
        """Real seconds from some fixed moment, without those spent compiling."""
        return self._frozen if self._depth else time.perf_counter() - self._paused

    def pause(self) -> None:
        """Numba compiles under one lock, so pauses nest and never overlap."""
        if not (self._paused or self._depth):
            LOG.info("Compiling kernels. This happens once, and counts against no time limit.")
        self._frozen = self()
        self._depth += 1

    def resume(self) -> None:
        """The end of a `pause`."""
        self._paused = time.perf_counter() - self._frozen
        self._depth -= 1


@dataclass
class _Meter:
    spent: float = 0.0


wall = _Wall()
_METER: ContextVar[_Meter | None] = ContextVar("meter", default=None)


def clock() -> float:
    """Seconds, or units of work, from some fixed moment."""
    if (meter := _METER.get()) is None:
        return wall()
    meter.spent += _GLANCE
    return meter.spent


@contextmanager
def metered(on: bool = True) -> Iterator[None]:
    """Have this thread's clock count work, from 0."""
    token = _METER.set(_Meter() if on else None)
    try:
        yield
    finally:
        _METER.reset(token)


def is_metered() -> bool:
    """Whether the clock counts work."""
    return _METER.get() is not None


def count_work(units: float) -> None:
    """Count work, if the clock does."""
    if (meter := _METER.get()) is not None:
        meter.spent += units


@dataclass(frozen=True)
class Deadline:
    """When work must end, on `clock`, and a way to end it sooner."""

    at: float
    stop: Event = field(default_factory=Event)

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return 0.0 if self.stop.is_set() else self.at - clock()

    def expired(self) -> bool:
        """Whether none is."""
        return self.seconds <= 0

    def share(self, share: float, most: float = float("inf")) -> Self:
        """The end of this share of what is left, or of so many seconds if those are fewer."""
        return replace(self, at=clock() + min(share * self.seconds, most))
