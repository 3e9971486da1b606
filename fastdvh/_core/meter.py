"""Counting work, for runs that must repeat. No clock is read.

Each costly step charges what it would take on a typical core, in seconds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Meter:
    """The work that has been charged in one thread."""

    def __init__(self) -> None:
        self.spent = 0.0

    def timer(self, units: float) -> Callable[[], bool]:
        """A function that says whether this much more has been spent. Asking costs a little too."""
        end = self.spent + units

        def expired() -> bool:
            self.spent += 1e-4
            return self.spent >= end

        return expired


_CURRENT: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered() -> Iterator[Meter]:
    """Count the work done inside."""
    token = _CURRENT.set(meter := Meter())
    try:
        yield meter
    finally:
        _CURRENT.reset(token)


def charge(units: float) -> None:
    """Add to the count, if there is one."""
    if (meter := _CURRENT.get()) is not None:
        meter.spent += units
