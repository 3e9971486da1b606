"""Projection of the weights onto `max_spg`, in the engine's own metric.

At a price on its rises, a leaf row's projection is a weighted total-variation filter, which one
pass of dynamic programming solves. Newton's method then moves the prices until each beam's rows
share a level, and the levels fit the budget. The prices carry over from one step to the next.
"""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._core.problem import Problem

_SWEEPS, _SETTLED = 8, 2e-4


class Layout(NamedTuple):
    """Beamlets in their order along the rows. Weights are in units of the budget."""

    columns: Ints
    run_starts: Ints  # of beamlets that touch
    row_starts: Ints  # in runs
    beam_starts: Ints  # in rows
    scales: Floats
    masses: Floats  # the inverse of each one's freedom
    top: float  # the highest weight


def layout_of(problem: Problem, freedom: Singles) -> Layout:
    """For a problem that has a `max_spg`."""
    assert problem.leaves is not None
    table = problem.leaves.columns
    row, along = np.nonzero(table >= 0)
    columns, starts_row = table[row, along], np.diff(row, prepend=-1) != 0
    starts_run = starts_row | (np.diff(along, prepend=0) != 1)
    starts_beam = np.diff(problem.leaves.beams[row], prepend=-1) != 0
    scales = problem.column_scales[columns] / problem.max_spg
    free = freedom[columns] * scales**2
    masses = np.median(free) / free
    nested = starts_run, starts_row[starts_run], starts_beam[starts_row]
    starts = (np.r_[np.flatnonzero(own), own.size] for own in nested)
    return Layout(columns, *starts, scales, masses, min(problem.max_weight / problem.max_spg, 1.0))  # type: ignore[call-arg]


@fast_kernel
def sweep(
    weights: Singles,
    lifts: Singles,
    prices: Floats,
    projected: Singles,
    tops: Singles,
    layout: Layout,
    lanes: Ints,
) -> None:
    """Project some lanes. `tops` gets how far `max_weight` held each weight back."""
    count, rows = layout.columns.size, layout.row_starts.size - 1
    given, smooth = np.empty(count), np.empty(count)
    longest = int(np.diff(layout.run_starts).max())
    work, totals, slopes = np.empty((5, 2 * longest + 2)), np.empty(rows), np.empty(rows)
    earlier = np.empty(rows)
    for lane in lanes:
        own = prices[lane]
        lifted = own.max() == 0  # An aperture's bound needs no slack in the multipliers.
        for at, column in enumerate(layout.columns):
            given[at] = (weights[column, lane] + lifted * lifts[column, lane]) * layout.scales[at]
        total = 0.0
        for tries in range(_SWEEPS):
            for row in range(rows):
                found, slope = _filter_row(given, smooth, own[row], row, layout, work)
                moved = own[row] - earlier[row] if tries else 0.0
                if abs(moved) > 1e-9 * own[row]:
                    # The clips make a total concave in places, where a tangent would overshoot.
                    slope = max(slope, (totals[row] - found) / moved)
                totals[row], slopes[row], earlier[row] = found, slope, own[row]
            total, uneven = _levels(totals, own, layout.beam_starts)
            settled = total <= 1 if own.max() == 0 else abs(total - 1) + uneven < _SETTLED
            if settled or tries == _SWEEPS - 1:
                break
            _move_prices(totals, slopes, own, layout.beam_starts)
        shrink = 1 / max(total * (1 + 1e-6), 1.0)
        for at, column in enumerate(layout.columns):
            kept = min(max(smooth[at], 0.0), layout.top)
            projected[column, lane] = shrink * kept / layout.scales[at]
            tops[column, lane] = max(smooth[at] - kept, 0.0) / layout.scales[at]


@fast_kernel
def _filter_row(
    given: Floats, smooth: Floats, price: float, row: int, layout: Layout, work: Floats
) -> tuple[float, float]:
    """Return the row's sum of rises, and how fast that falls with the price."""
    total = slope = whole = 0.0
    for run in range(layout.row_starts[row], layout.row_starts[row + 1]):
        span = slice(layout.run_starts[run], layout.run_starts[run + 1])
        own, masses = smooth[span], layout.masses[span]
        _filter(given[span], masses, price / 2, own, work)
        before, at = 0.0, 0
        while at < own.size:  # A plateau moves only if it is a peak or a valley.
            level, mass, start = min(max(own[at], 0.0), layout.top), 0.0, at
            while at < own.size and own[at] == own[start]:
                mass, at = mass + masses[at], at + 1
            after = min(max(own[at], 0.0), layout.top) if at < own.size else 0.0
            total, whole = total + max(level - before, 0.0), whole + mass
            if level > 0 and (level - before) * (level - after) > 0:
                slope += 1 / mass
            before = level
    return total, max(slope, 1 / whole)


@fast_kernel
def _filter(given: Floats, masses: Floats, price: float, out: Floats, work: Floats) -> None:
    """Minimise Σ masses (out − given)² / 2 + price × (Σ |steps| + both ends).

    The cost so far, as a function of the last value, has a piecewise-linear slope. Each step clips
    that to ± price, and keeps its knots in a queue.
    """
    size = given.size
    knots, tilts, offsets, lows, highs = work[0], work[1], work[2], work[3], work[4]
    head, tail = size + 1, size
    left_tilt = right_tilt = 0.0
    left = right = price
    for at in range(size):
        left_tilt, right_tilt = left_tilt + masses[at], right_tilt + masses[at]
        left, right = left - masses[at] * given[at], right - masses[at] * given[at]
        while head <= tail and left_tilt * knots[head] + left < -price:
            left_tilt, left, head = left_tilt + tilts[head], left + offsets[head], head + 1
        lows[at] = (-price - left) / left_tilt
        while head <= tail and right_tilt * knots[tail] + right > price:
            right_tilt, right, tail = right_tilt - tilts[tail], right - offsets[tail], tail - 1
        highs[at] = (price - right) / right_tilt
        head, tail = head - 1, tail + 1
        knots[head], tilts[head], offsets[head] = lows[at], left_tilt, left + price
        knots[tail], tilts[tail], offsets[tail] = highs[at], -right_tilt, price - right
        left_tilt, left, right_tilt, right = 0.0, -price, 0.0, price
    out[size - 1] = lows[size - 1]
    for at in range(size - 2, -1, -1):
        out[at] = min(max(out[at + 1], lows[at]), highs[at])


@fast_kernel
def _levels(totals: Floats, prices: Floats, beam_starts: Ints) -> tuple[float, float]:
    """The SPG, and by how much the rows that pay fall short of their beams' levels."""
    total = uneven = 0.0
    for beam in range(beam_starts.size - 1):
        highest, lowest = 0.0, np.inf
        for row in range(beam_starts[beam], beam_starts[beam + 1]):
            highest = max(highest, totals[row])
            lowest = min(lowest, totals[row]) if prices[row] > 0 else lowest
        total, uneven = total + highest, uneven + max(highest - min(lowest, highest), 0.0)
    return total, uneven


@fast_kernel
def _move_prices(totals: Floats, slopes: Floats, prices: Floats, beam_starts: Ints) -> None:
    """Solve for the prices, as if each row's total were linear in its own."""
    beams = beam_starts.size - 1
    free, levels, budget_price = totals + slopes * prices, np.empty(beams), 0.0
    for _ in range(30):  # The levels are convex in the budget's price, so this rises to it.
        total = falls = 0.0
        for beam in range(beams):
            level, give = -1.0, 0.0
            for _ in range(30):
                held = give = 0.0
                for row in range(beam_starts[beam], beam_starts[beam + 1]):
                    if free[row] >= level:
                        held, give = held + free[row] / slopes[row], give + 1 / slopes[row]
                moved = (held - budget_price) / give - 1e-14 if give else level
                if moved <= level:
                    break
                level = moved
            levels[beam] = max(level, 0.0)
            total, falls = total + levels[beam], falls + (1 / give if level > 0 and give else 0.0)
        if total <= 1 + 1e-9:
            break
        budget_price += (total - 1) / falls
    for beam in range(beams):
        for row in range(beam_starts[beam], beam_starts[beam + 1]):
            prices[row] = max(free[row] - levels[beam], 0.0) / slopes[row] if budget_price else 0.0
