"""The exact geometry-free bounds for convex limits, with no solver.

Take any dose with volume v at or above τ. Lowering the hot part to τ and levelling the rest, at
the same mean, lowers every convex limit's quantity (Jensen). So v is possible exactly when the
two-point dose "v at τ, the rest at one level" is, and that only gets harder as v grows. Each limit
therefore caps v by itself, and the bound is the least of those caps.

The lower bound is the mirror image: the cold part is raised to just below τ, and the hot part
levelled.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.moments import Moments, Pair

_BISECTIONS = 46
_ROUNDING = 1e-13  # Budgets are eased by this share, so that rounding errs outward.
_UNDERFLOW = 1e-300  # A high moment's budget may have been rounded to 0.


class Cap(NamedTuple):
    """The bound at each τ from the mean and one more limit. A CVaR's `limit` is as a tail."""

    kind: Literal["mean", "moment", "shift", "mean_tail", "cvar"]
    limit: Pair
    volumes: Floats


def upper_bound(limits: Moments, taus: Floats) -> Floats:
    """The largest DVH at each τ under the `relaxed`, `dominated` or `upper` reading.

    It is tight for convex limits. `limits.functions` are left out and `equal` is read as
    `relaxed`, so the value stays valid for those, but not tight.
    """
    return np.asarray(np.min([cap.volumes for cap in upper_caps(limits, taus)], axis=0))


def upper_caps(limits: Moments, taus: Floats) -> Iterator[Cap]:
    """The largest volume at each τ that each limit allows. The mean's comes first."""
    doses = np.maximum(taus, 0.0)

    def markov(start: float, budget: float) -> Floats:
        return _share(_eased(budget), doses - start)

    yield Cap("mean", Pair(1.0, limits.mean_high), markov(0.0, limits.mean_high))
    for limit in limits.moments:
        yield Cap("moment", limit, _most_under_moment(limits, doses, *limit))
    for limit in limits.shifts:
        yield Cap("shift", limit, markov(*limit))
    for limit in limits.mean_tails:
        yield Cap("mean_tail", limit, markov(*limit))
    for level, budget in limits.cvars:
        if level == 0:  # It is the mean of the real dose.
            yield Cap("mean_tail", Pair(0.0, budget), markov(0.0, budget))
            continue
        held = limits.mean_low if limits.reading in ("relaxed", "equal") else 0.0
        most = _eased(budget)
        pivot = _cvar_pivot(held, level, most)
        tail = Pair(pivot, (1 - level) * (most - pivot))
        yield Cap("cvar", tail, np.where(doses > most, markov(*tail), 1.0))


def lower_caps(limits: Moments, taus: Floats) -> Iterator[Cap]:
    """The least volume at each τ that each limit allows under `relaxed`, with no slack."""
    mean = limits.mean

    def markov(start: float, budget: float) -> Floats:
        room = budget - (mean - start)  # E (start − D)⁺
        if room <= 4 * np.spacing(mean):  # No dose is below `start`.
            return (taus <= start).astype(np.float64)
        return 1 - _share(room + _ROUNDING * (budget + mean), start - taus)

    yield Cap("mean", Pair(1.0, mean), markov(1.0, 0.0))
    for limit in limits.moments:
        yield Cap("moment", limit, _least_under_moment(mean, taus, *limit))
    for limit in limits.shifts:
        yield Cap("shift", limit, markov(*limit))
    for limit in limits.mean_tails:
        yield Cap("mean_tail", limit, markov(*limit))
    for level, budget in limits.cvars:
        if level > 0:
            binds = taus < _cvar_pivot(mean, level, _eased(budget))
            yield Cap("cvar", Pair(budget, 0.0), np.where(binds, markov(budget, 0.0), 0.0))


def cold_level(limits: Moments, taus: Floats, hot: Floats) -> Floats:
    """The dose of the other 1 − `hot` of the volume in the two-point dose."""
    missing = np.maximum(limits.mean_low - hot * taus, 0.0)
    level = np.divide(missing, 1 - hot, out=np.zeros_like(missing), where=hot < 1)
    return np.minimum(level, limits.mean_low)


def hot_level(mean: float, taus: Floats, hot: Floats) -> Floats:
    """The dose of `hot` of the volume when the rest is at τ, below the mean."""
    rise = np.divide(mean - taus, hot, out=np.ones_like(taus), where=hot > 0)
    return np.clip(taus + rise, mean, 1.0)


def _eased(budget: float) -> float:
    return budget * (1 + _ROUNDING)


def _share(part: float, whole: Floats) -> Floats:
    """part / whole, or 1 where the whole is no larger."""
    shares = np.ones_like(whole)
    np.divide(part, whole, out=shares, where=whole > max(part, 0.0))
    return shares


def _cvar_pivot(mean: float, level: float, budget: float) -> float:
    """The mean dose of the coldest `level` of the volume when the CVaR is at its budget."""
    return min(max((mean - (1 - level) * budget) / level, 0.0), mean)


def _most_under_moment(limits: Moments, taus: Floats, order: float, budget: float) -> Floats:
    most, mean, top = _eased(budget) + _UNDERFLOW, limits.mean_low, taus**order
    alone = _share(most, top)  # With the cold part at 0, which is right if it fills the mean.
    if order == 2:  # Cantelli's inequality
        variance = max(most - mean**2, _UNDERFLOW)
        levelled = variance / (variance + np.maximum(taus - mean, 0.0) ** 2)
    else:
        levelled = _first_misfit(
            lambda hot: hot * top + (1 - hot) * cold_level(limits, taus, hot) ** order <= most,
            np.zeros_like(taus),
            alone,
        )
    levelled = np.where(taus <= mean, 1.0, levelled)
    return np.asarray(np.where(alone * taus >= mean, alone, levelled))


def _least_under_moment(mean: float, taus: Floats, order: float, budget: float) -> Floats:
    most, bottom = _eased(budget) + _UNDERFLOW, taus**order
    if order == 2:
        variance = max(most - mean**2, _UNDERFLOW)
        return np.asarray(1 - variance / (variance + np.maximum(mean - taus, 0.0) ** 2))
    # Below the mean's own bound the hot part would pass the maximum dose.
    floor = 1 - _share(1 - mean, 1 - taus)
    least = _first_misfit(
        lambda hot: hot * hot_level(mean, taus, hot) ** order + (1 - hot) * bottom <= most,
        np.ones_like(taus),
        floor,
    )
    return np.asarray(np.where((taus < mean) & (least > floor), least, 0.0))


def _first_misfit(fits: Callable[[Floats], Bools], possible: Floats, impossible: Floats) -> Floats:
    for _ in range(_BISECTIONS):
        middle = (possible + impossible) / 2
        fitting = fits(middle)
        possible = np.where(fitting, middle, possible)
        impossible = np.where(fitting, impossible, middle)
    return impossible
