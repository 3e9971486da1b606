"""How long, and how wide, a run goes."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from fastdvh._core.errors import InputError

MOST_WORKERS = 1024
_OVERRUN, _MOST_FOR_CLOSING = 0.04, 0.5  # shares of a time limit


@dataclass(frozen=True)
class RunOptions:
    """Its defaults are those of the public functions and of the command line."""

    time_limit: float = 60.0
    gap: float = 0.001
    workers: int | None = None
    scheduler: str | None = None
    seed: int = 0
    work_limit: float | None = None

    def __post_init__(self) -> None:
        check_seconds(self.time_limit)
        if self.work_limit is not None:
            check_seconds(self.work_limit, "`work_limit` must be a positive number of units")
        if not (isinstance(self.gap, Real) and 0 <= self.gap <= 1):
            raise InputError(f"`gap` must be a volume fraction from 0 to 1, not {self.gap}")
        fair = isinstance(self.workers, Integral) and 1 <= int(self.workers) <= MOST_WORKERS
        if not (fair or self.workers is None):
            raise InputError(
                f"`workers` must be a whole number from 1 to {MOST_WORKERS}: {self.workers}"
            )
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"`seed` must be a whole number, 0 or more, not {self.seed}")

    @property
    def budget(self) -> float:
        """The seconds to spend, or else the units of work."""
        return float(self.time_limit if self.work_limit is None else self.work_limit)

    def record(self) -> dict[str, float | None]:
        """As a saved result holds it."""
        record = {"time_limit": float(self.time_limit), "gap": float(self.gap)}
        work = {} if self.work_limit is None else {"work_limit": float(self.work_limit)}
        return {**record, "workers": self.workers, "seed": int(self.seed), **work}


def working_seconds(limit: float, entries: int, pictures: int) -> float:
    """A time limit, less what must follow the work: checking its claims, and drawing a report."""
    closing = 0.3 + 3e-8 * entries + (1.2 + 0.35 * min(pictures, 14)) * bool(pictures)
    return limit - min(max(closing - _OVERRUN * limit, 0.0), _MOST_FOR_CLOSING * limit)


def check_seconds(
    seconds: object, demand: str = "`time_limit` must be a positive number of seconds"
) -> None:
    """Raise InputError unless a limit is positive and finite."""
    if not (isinstance(seconds, Real) and 0 < float(seconds) < math.inf):
        raise InputError(f"{demand}, not {seconds}")
