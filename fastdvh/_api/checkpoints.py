"""Saving a sweep while it runs."""

import time
import warnings
from collections.abc import Callable

from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._report.sweeps.run import RunResult
from fastdvh._store.folder import SweepFolder
from fastdvh._sweep.brackets import Brackets

_SHARE_OF_TIME = 0.1
_LONGEST_PAUSE = 30.0
_AFTER_FAILURE = 1.0


class Checkpoints:
    """Saves each change at once, unless saving would then take over a tenth of the time."""

    def __init__(
        self, folder: SweepFolder, brackets: Brackets, result: Callable[[], RunResult]
    ) -> None:
        self._folder, self._brackets, self._result = folder, brackets, result
        self._saved: bytes | None = None
        self._due, self._failing = 0.0, False

    def offer(self) -> None:
        """Save if there is news. A first save that fails ends the sweep, and a later one warns."""
        began, brackets = time.monotonic(), self._brackets
        if began < self._due:
            return
        arrays = brackets.attained, brackets.certified, brackets.solver_bounds
        state = b"".join(array.tobytes() for array in (*arrays, brackets.solved, brackets.failed))
        if state == self._saved:
            return
        try:
            self._folder.write(*self._result()._stored())
        except InputError as error:
            if self._saved is None:
                raise
            self._due, warned, self._failing = began + _AFTER_FAILURE, self._failing, True
            if not warned:
                message = f"{error}. The last checkpoint is whole; the sweep goes on and retries"
                warnings.warn(message, FastDVHWarning, stacklevel=2)
            return
        if self._saved is not None:  # The first also hashes the matrix, and may store it.
            self._due = began + min((time.monotonic() - began) / _SHARE_OF_TIME, _LONGEST_PAUSE)
        self._saved, self._failing = state, False
