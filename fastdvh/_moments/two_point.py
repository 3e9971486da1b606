"""The exact geometry-free upper bound for convex limits, with no solver.

Take any dose with volume v at or above τ. Lowering the hot part to τ and levelling the rest, at
the same mean, lowers every convex limit's quantity (Jensen). So v is possible exactly when the
two-point dose "v at τ, the rest at one level" is, and that only gets harder as v grows.
"""

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.limits import Limits

_BISECTIONS = 46
_ROUNDING = 1e-13  # Budgets are eased by this share, so that rounding errs upward.


def upper_bound(limits: Limits, taus: Floats) -> Floats:
    """The largest DVH at each τ under the `relaxed`, `dominated` or `upper` reading.

    It is tight for convex limits. `limits.functions` are left out and `equal` is read as
    `relaxed`, so the value stays valid for those, but not tight.
    """
    possible, impossible = np.zeros_like(taus), np.ones_like(taus)
    for _ in range(_BISECTIONS):
        middle = (possible + impossible) / 2
        fits = _fits(limits, taus, middle)
        possible = np.where(fits, middle, possible)
        impossible = np.where(fits, impossible, middle)
    return np.where(taus <= limits.mean_low, 1.0, impossible)


def cold_level(limits: Limits, taus: Floats, hot: Floats) -> Floats:
    """The dose of the other 1 − `hot` of the volume in the two-point dose."""
    missing = np.maximum(limits.mean_low - hot * taus, 0.0)
    return np.divide(missing, 1 - hot, out=np.zeros_like(missing), where=hot < 1)


def _fits(limits: Limits, taus: Floats, hot: Floats) -> Bools:
    cold = np.minimum(cold_level(limits, taus, hot), taus)
    real_cold = np.zeros_like(cold) if limits.reading == "dominated" else cold

    def tail(start: float, rest: Floats) -> Floats:
        return hot * np.maximum(taus - start, 0) + (1 - hot) * np.maximum(rest - start, 0)

    def cvar(level: float) -> Floats:
        return real_cold + (taus - real_cold) * np.minimum(hot / (1 - level), 1.0)

    uses = [
        (hot * taus, limits.mean_high),
        *((hot * taus**at + (1 - hot) * cold**at, budget) for at, budget in limits.moments),
        *((tail(at, cold), budget) for at, budget in limits.shifts),
        *((tail(at, real_cold), budget) for at, budget in limits.mean_tails),
        *((cvar(at), budget) for at, budget in limits.cvars),
    ]
    return np.asarray(np.all([used <= budget * (1 + _ROUNDING) for used, budget in uses], axis=0))
