"""The limits as arrays that kernels can read."""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.limits import Limits

MEAN, MOMENT, TAIL, CVAR = range(4)


class LimitTable(NamedTuple):
    """One row per limit, the mean first.

    A shift is listed as a tail on the real dose. That is exact under ``dominated`` too: the tail
    of max(d, c) above ψ is the larger of d's own and μ₁ − ψ, and the reference's is at least that.
    """

    kinds: Ints
    at: Floats
    budgets: Floats
    mean_low: float  # the mean that the dose must reach, or be raised to under `dominated`
    dominated: bool


def limit_table(limits: Limits) -> LimitTable:
    """The convex limits. A user's own moment functions are left out."""
    rows = [
        (MEAN, 1.0, limits.mean_high),
        *((MOMENT, *limit) for limit in limits.moments),
        *((TAIL, *limit) for limit in limits.shifts + limits.mean_tails),
        *((CVAR, *limit) for limit in limits.cvars),
    ]
    kinds, at, budgets = np.array(rows).T.copy()
    return LimitTable(
        kinds.astype(np.int64), at, budgets, float(limits.mean_low), limits.reading == "dominated"
    )
