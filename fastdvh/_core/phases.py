"""The time spent in each phase. A listener hears of a phase as it begins, and as it ends."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import local
from typing import NamedTuple

import numpy as np

from fastdvh._core.clock import wall

_PAGE = 4096


class PhaseNews(NamedTuple):
    """A phase has ended after so many seconds or, with None, it has begun."""

    phase: str
    seconds: float | None = None


_LISTENER: ContextVar[Callable[[PhaseNews], None] | None] = ContextVar("phases", default=None)


class _FirstUse(local):
    """The time that this thread has spent on what a process pays only once."""

    seconds, _depth, _began = 0.0, 0, 0.0

    def start(self) -> None:
        """The start of such work, which may nest."""
        self._began = self._began if self._depth else wall()
        self._depth += 1

    def end(self) -> None:
        """Its end."""
        self._depth -= 1
        self.seconds += 0.0 if self._depth else wall() - self._began

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Count a block as such work."""
        self.start()
        try:
            yield
        finally:
            self.end()

    def fetch_memory(self, size: int) -> None:
        """Touch and free so many bytes. A virtual machine's first use of a page is very slow."""
        with self.apart():
            np.empty(size, dtype=np.uint8)[::_PAGE] = 0


first_use = _FirstUse()


class PhaseLog:
    """A listener that adds up what it hears."""

    def __init__(self) -> None:
        self._ended: Counter[str] = Counter()
        self._open: tuple[str, float] | None = None

    def __call__(self, news: PhaseNews) -> None:
        self._open = (news.phase, wall()) if news.seconds is None else None
        self._ended.update({news.phase: news.seconds or 0.0})

    def seconds(self) -> Counter[str]:
        """By phase, with the part so far of one that has not ended."""
        seconds = Counter(dict(self._ended))
        if (current := self._open) is not None:
            seconds.update({current[0]: wall() - current[1]})
        return seconds


@contextmanager
def listening(listener: Callable[[PhaseNews], None]) -> Iterator[None]:
    """Tell this of the phases in this thread."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def timed(phase: str, totals: dict[str, float] | None = None) -> Iterator[None]:
    """Time a block, and add that to any `totals`. Phases do not nest.

    What the block pays only on first use is told apart, as a phase of its own.
    """
    tell = _LISTENER.get() or (lambda _: None)
    tell(PhaseNews(phase))
    began, paid = wall(), first_use.seconds
    try:
        yield
    finally:
        apart = first_use.seconds - paid
        seconds = max(wall() - began - apart, 0.0)
        if totals is not None:
            totals[phase] += seconds
        tell(PhaseNews(phase, seconds))
        if apart:
            tell(PhaseNews("first_use", apart))
