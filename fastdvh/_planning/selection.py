"""Choosing the limits that leave the least area between the worst case and the reference.

The worst case is the least of one curve per limit, so a set is scored by a minimum and a sum.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.budgets import limits_from_reference, normalised
from fastdvh._core.dvh import DVH
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit, rounded
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.words import Units
from fastdvh._moments.two_point import upper_caps

CELLS = 100
MIDPOINTS = (np.arange(CELLS) + 0.5) / CELLS
_ORDERS = np.r_[np.arange(1.5, 10, 0.5), np.arange(10, 20), np.arange(20, 101, 5)]
_LEVELS = np.r_[np.arange(1, 100) / 100, 0.995, 0.999]
_NO_GAIN = 1e-10
_RESTARTS = 12
_LARGEST_RESTARTED = 12


class Choice(NamedTuple):
    """The limits beside the mean, and the worst case that they leave at the midpoints."""

    moments: list[float]
    mean_tails: list[float]  # as doses
    cvars: list[float]
    upper: Floats


def best_choices(
    reference: DVH, max_dose: float, reading: str, weights: Floats, most: int
) -> list[Choice]:
    """The best set found of each size from 1 to `most`. A limit that gains nothing is left out."""
    doses = round_doses(max_dose, 200)
    limits = limits_from_reference(
        reference, max_dose, reading, moments=_ORDERS, mean_tails=doses, cvars=_LEVELS
    )
    mean, *others = (cap.volumes for cap in upper_caps(limits, MIDPOINTS))
    curves = np.minimum(others, mean)
    places = np.r_[_ORDERS, doses, _LEVELS]
    kinds = np.repeat([0, 1, 2], [_ORDERS.size, doses.size, _LEVELS.size])
    counts, choices = weights / weights.max(), []
    search = Swaps(curves, mean, lambda upper: upper @ counts)
    for chosen in search.best_sets(most - 1):
        moments, tails, cvars = (
            [float(places[at]) for at in chosen if kinds[at] == kind] for kind in range(3)
        )
        choices.append(Choice(moments, tails, cvars, search.upper(chosen)))
    return choices


def excess_area(worst: Floats, reference: Floats, weights: Floats | None = None) -> float:
    """The mean by which one DVH is above another, at the midpoints."""
    return float(np.average(np.maximum(worst - reference, 0.0), weights=weights))


def floor_curve(reference: DVH, max_dose: float) -> Floats:
    """What no convex limits can pass: at each midpoint, the largest volume with that mean dose."""
    curve = normalised(reference, max_dose)
    volumes, doses = curve.volume[::-1], curve.dose[::-1]
    totals = np.r_[0.0, np.cumsum(np.diff(volumes) * (doses[1:] + doses[:-1]) / 2)]
    low, high = np.zeros(CELLS), np.ones(CELLS)
    for _ in range(48):
        volume = (low + high) / 2
        at = np.searchsorted(volumes, volume, side="right") - 1
        past = volume - volumes[at]
        slope = (doses[at + 1] - doses[at]) / (volumes[at + 1] - volumes[at])
        reaches = totals[at] + past * (doses[at] + slope * past / 2) >= MIDPOINTS * volume
        low, high = np.where(reaches, volume, low), np.where(reaches, high, volume)
    return low


class Swaps:
    """Swaps of one limit for the best other, until none helps."""

    def __init__(self, curves: Floats, given: Floats, areas: Callable[[Floats], Floats]) -> None:
        """Each limit has `curves`, none above the `given` ones. `areas` scores a stack of those."""
        self._curves, self._given, self._areas = curves, given, areas

    def best_sets(self, most: int) -> Iterator[list[int]]:
        """The best set found of each size from 0 to `most`, without limits that gain nothing."""
        random, chosen = np.random.default_rng(0), list[int]()
        yield chosen
        for size in range(1, most + 1):
            starts = [[*chosen, self._best_beside(chosen)]]
            if size < _LARGEST_RESTARTED:
                starts += random.integers(len(self._curves), size=(_RESTARTS, size)).tolist()
            best = min(map(self._improved, starts), key=self._area)
            if self._area(best) < self._area(chosen) - _NO_GAIN:
                chosen = sorted(set(best))
            yield chosen

    def upper(self, chosen: list[int]) -> Floats:
        """The least of these limits' curves."""
        return np.asarray(self._curves[chosen].min(axis=0)) if chosen else self._given

    def _area(self, chosen: list[int]) -> float:
        return float(self._areas(self.upper(chosen)))

    def _best_beside(self, chosen: list[int]) -> int:
        return int(np.argmin(self._areas(np.minimum(self._curves, self.upper(chosen)))))

    def _improved(self, chosen: list[int]) -> list[int]:
        while True:
            before = self._area(chosen)
            for _ in range(len(chosen)):
                chosen = [*chosen[1:], self._best_beside(chosen[1:])]
            if self._area(chosen) > before - _NO_GAIN:
                return chosen


def round_doses(max_dose: float, fewest: int) -> Floats:
    """The multiples of a power of ten below `max_dose`, about `fewest` to ten times as many."""
    digits = -int(np.floor(np.log10(max_dose / fewest)))
    return np.round(np.arange(1, int(max_dose * 10.0**digits)) / 10.0**digits, digits)


def typed_limit(quantity: Quantity, budget: float) -> Limit:
    """A limit as its text reads back. It is rounded up, so what obeyed `budget` obeys it."""
    text = Limit(quantity, rounded(budget, up=True)).spelling("Gy")
    return parse_limits(text, "", Units())[0]
