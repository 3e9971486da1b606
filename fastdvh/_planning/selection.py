"""Choosing the limits that leave the least area between the worst case and the reference.

The worst case is the least of one curve per limit, so a set is scored by a minimum and a sum.
"""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.budgets import limits_from_reference, normalised
from fastdvh._core.dvh import DVH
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
    digits = -int(np.floor(np.log10(max_dose / 200)))
    doses = np.round(np.arange(1, int(max_dose * 10.0**digits)) / 10.0**digits, digits)
    limits = limits_from_reference(
        reference, max_dose, reading, moments=_ORDERS, mean_tails=doses, cvars=_LEVELS
    )
    mean, *others = (cap.volumes for cap in upper_caps(limits, MIDPOINTS))
    curves = np.minimum(others, mean)
    places = np.r_[_ORDERS, doses, _LEVELS]
    kinds = np.repeat([0, 1, 2], [_ORDERS.size, doses.size, _LEVELS.size])
    search = _Search(curves, mean, weights / weights.max())
    random, choices = np.random.default_rng(0), []
    chosen: list[int] = []
    for size in range(most):
        if size:
            starts = [[*chosen, search.best_beside(chosen)]]
            if size < _LARGEST_RESTARTED:
                starts += random.integers(places.size, size=(_RESTARTS, size)).tolist()
            best = min(map(search.improved, starts), key=search.area)
            if search.area(best) < search.area(chosen) - _NO_GAIN:
                chosen = sorted(set(best))
        moments, tails, cvars = (
            [float(places[at]) for at in chosen if kinds[at] == kind] for kind in range(3)
        )
        choices.append(Choice(moments, tails, cvars, search.upper(chosen)))
    return choices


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


class _Search:
    """Swaps of one limit for the best other, until none helps."""

    def __init__(self, curves: Floats, mean: Floats, weights: Floats) -> None:
        self._curves, self._mean, self._weights = curves, mean, weights

    def upper(self, chosen: list[int]) -> Floats:
        return np.asarray(self._curves[chosen].min(axis=0)) if chosen else self._mean

    def area(self, chosen: list[int]) -> float:
        return float(self.upper(chosen) @ self._weights)

    def best_beside(self, chosen: list[int]) -> int:
        return int(np.argmin(np.minimum(self._curves, self.upper(chosen)) @ self._weights))

    def improved(self, chosen: list[int]) -> list[int]:
        while True:
            before = self.area(chosen)
            for _ in range(len(chosen)):
                chosen = [*chosen[1:], self.best_beside(chosen[1:])]
            if self.area(chosen) > before - _NO_GAIN:
                return chosen
