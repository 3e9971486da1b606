"""The clock of every time limit. It stands still while a kernel is being compiled."""

import logging
import time

LOG = logging.getLogger("fastdvh.compiling")


class _Clock:
    def __init__(self) -> None:
        self._paused, self._depth, self._frozen = 0.0, 0, 0.0

    def __call__(self) -> float:
        """Seconds from some fixed moment."""
        return self._frozen if self._depth else time.monotonic() - self._paused

    def pause(self) -> None:
        """Numba compiles under one lock, so pauses nest and never overlap."""
        if not (self._paused or self._depth):
            LOG.info("Compiling kernels. This happens once, and counts against no time limit.")
        self._frozen = self()
        self._depth += 1

    def resume(self) -> None:
        """The end of a `pause`."""
        self._paused = time.monotonic() - self._frozen
        self._depth -= 1


clock = _Clock()
