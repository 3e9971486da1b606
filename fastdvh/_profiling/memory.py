"""This process's resident memory, which includes what a solver allocates."""

import re
import sys
from contextlib import suppress
from pathlib import Path

import psutil


class PeakMemory:
    """The highest resident size since this was made, above the size at that moment."""

    def __init__(self) -> None:
        self.forget_peak()
        self._base = psutil.Process().memory_info().rss

    @staticmethod
    def forget_peak() -> None:
        """Start the peak again from the present size. Only Linux can."""
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")

    def megabytes(self) -> float:
        """The peak so far."""
        return float(max(_peak_bytes() - self._base, 0) / 1e6)


def _peak_bytes() -> int:
    with suppress(OSError):  # Linux's getrusage would count the parent's peak too.
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
