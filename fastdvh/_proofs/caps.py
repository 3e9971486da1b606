"""The highest dose that any plan can give each voxel.

For any multipliers y ≥ 0 on rows R w ≤ b that every plan obeys, voxel i's dose is at most
y·b + Σ_j limit_j (A_ij − (Rᵀy)_j)⁺. The rows are the mean, and the cap on each beamlet's hottest
voxel. The multipliers come from a fixed greedy rule. Certificates of format versions 1 and 2 name
only its `rounds`, so a change to the rule must never loosen a cap.
"""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.block import mean_span_of
from fastdvh._core.jit import kernel
from fastdvh._core.problem import Problem
from fastdvh._core.rows import Chosen

_ROUNDING = 1e-11
_BISECTIONS = 12


class Caps(NamedTuple):
    """Each row's cap, with its multipliers: on the caps of some `rows`, and last on the mean."""

    doses: Floats
    rows: Ints
    multipliers: Floats


def dose_caps(problem: Problem, rounds: int) -> Caps:
    """The organ's `voxel_ranges`, tightened with up to `rounds` rows for each voxel."""
    caps, block = problem.voxel_ranges[0][1], problem.blocks[0]
    used, multipliers = np.zeros((caps.size, rounds), np.int64), np.zeros((caps.size, rounds + 1))
    if rounds == 0 or not block.reached.any():
        return Caps(caps, used, multipliers)
    tightened = np.empty_like(caps)
    # By the whole matrix's columns, of which those that were dropped have a factor of 0.
    rows, (limits, means) = block.rows, np.zeros((2, problem.beamlets))
    limits[problem.columns] = problem.weight_limits
    means[problem.columns] = rows.transpose_times(problem.shares)
    cap = block.span[1] if block.span[1] < np.inf else float(caps.max())
    if (mean := mean_span_of(block.forms)[1]) == np.inf:
        mean = cap
    by_column = np.array([rows.factors, limits, means])
    _tighten(rows.arrays, by_column, mean, cap, Caps(tightened, used, multipliers))
    return Caps(np.fmin(caps, tightened * (1 + _ROUNDING)), used, multipliers)


@kernel
def _tighten(chosen: Chosen, by_column: Floats, mean: float, cap: float, found: Caps) -> None:
    caps, used, multipliers = found
    rounds = used.shape[1]
    starts, columns, values, rows = chosen
    factors, limits, means = by_column[0], by_column[1], by_column[2]
    peaks, peak_rows = np.zeros(limits.size), np.zeros(limits.size, dtype=np.int64)
    for number, row in enumerate(rows):
        for at in range(starts[row], starts[row + 1]):
            if values[at] > peaks[columns[at]]:
                peaks[columns[at]], peak_rows[columns[at]] = values[at], number
    place = np.full(limits.size, -1, dtype=np.int64)
    work = np.empty((4, limits.size))
    for number, row in enumerate(rows):
        own = columns[starts[row] : starts[row + 1]]
        left, room, cover, tried = work[0], work[1], work[2], work[3]
        for at in range(own.size):
            place[own[at]] = at
            left[at] = values[starts[row] + at] * factors[own[at]]
            room[at], tried[at] = limits[own[at]], 0.0
        paid, best, kept = 0.0, np.inf, 0
        for done in range(rounds):
            if done & (done + 1) == 0 or done == rounds - 1:  # After 0, 1, 3, 7, ... rows.
                for at in range(own.size):
                    cover[at] = means[own[at]]
                multiplier, total = _line_search(left, room, cover, own.size, mean)
                if paid + total < best:
                    best, kept, multipliers[number, rounds] = paid + total, done, multiplier
            worst, most = -1, 0.0
            for at in range(own.size):
                cover[at] = 0.0
                if not tried[at] and left[at] * room[at] > most:
                    worst, most = at, left[at] * room[at]
            if worst < 0 or paid >= cap or done == rounds - 1:
                break
            tried[worst], used[number, done] = 1.0, peak_rows[own[worst]]
            other = rows[used[number, done]]
            for at in range(starts[other], starts[other + 1]):
                if place[columns[at]] >= 0:
                    cover[place[columns[at]]] = values[at] * factors[columns[at]]
            multiplier, total = _line_search(left, room, cover, own.size, cap)
            multipliers[number, done] = multiplier
            if paid + total < best:
                best, kept, multipliers[number, rounds] = paid + total, done + 1, 0.0
            paid += multiplier * cap
            for at in range(own.size):
                left[at] = max(left[at] - multiplier * cover[at], 0.0)
        caps[number], multipliers[number, kept:rounds] = best, 0.0
        for at in range(own.size):
            place[own[at]] = -1


@kernel
def _line_search(
    left: Floats, room: Floats, cover: Floats, count: int, budget: float
) -> tuple[float, float]:
    """A y ≥ 0 that nearly minimises y × budget + Σ room (left − y × cover)⁺, and that value."""
    low, high = 0.0, 0.0
    for at in range(count):
        high += room[at] * left[at] / budget
    for _ in range(_BISECTIONS):
        middle, gain = (low + high) / 2, 0.0
        for at in range(count):
            gain += room[at] * cover[at] * (left[at] > middle * cover[at])
        low, high = (middle, high) if gain > budget else (low, middle)
    total = low * budget
    for at in range(count):
        total += room[at] * max(left[at] - low * cover[at], 0.0)
    return low, total
