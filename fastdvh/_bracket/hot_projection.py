"""Projection of one dose onto "a given volume is hot, and the limits hold".

Given the limits' multipliers, each voxel's projection is one rising, piecewise-linear function of
its input. A sweep applies that function one piece at a time, which vectorises, and then takes a
damped Newton step on the multipliers. They carry over from one call to the next.
"""

import numpy as np

from fastdvh._bracket.limit_table import CVAR, MEAN, MOMENT, TAIL, LimitTable
from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.jit import fast_kernel

_SWEEPS = 2
_CUT_BISECTIONS = 16
_DAMPING = 0.03
_LONGEST_STEP = 0.1
_CURVED_PIECES = 12  # An order other than 2 is followed with this many quadratic pieces.


def fixed_knots(table: LimitTable) -> Floats:
    """The doses, beyond each limit's own, at which the projection changes slope."""
    curved = ((table.kinds == MOMENT) & (table.at != 2)).any()
    return np.linspace(0, 1, 1 + (_CURVED_PIECES if curved else 1))


@fast_kernel
def project_hot(
    point: Singles,
    shares: Singles,
    goal: float,
    aim: float,
    table: LimitTable,
    budgets: Floats,
    grid: Floats,
    multipliers: Floats,
    kinks: Floats,
    floor: Singles,
    dose: Singles,
) -> None:
    """Write to `dose` the projection of `point` with volume `goal` at `aim` or above.

    `kinks` holds where each limit starts to charge: the dominating level for a moment, the dose
    of a tail, and the moving quantile for a CVaR. `floor` is scratch space.
    """
    _choose_hot(point, shares, goal, aim, floor)
    count = multipliers.size
    knots = np.empty(grid.size + count + 1)
    work = np.empty((count + 4, count))
    hessian, excess, left, right, step = work[:count], work[-1], work[-2], work[-3], work[-4]
    for _ in range(_SWEEPS):
        _sort_knots(grid, kinks, aim, knots)
        work[:] = 0
        dose[:] = 0
        for piece in range(knots.size - 1):
            low, high = knots[piece], knots[piece + 1]
            width = high - low
            if width < 1e-7:
                continue
            enters, leaves = low, high
            for limit in range(count):
                left[limit] = _slope(table, limit, kinks[limit], low, low)
                right[limit] = _slope(table, limit, kinks[limit], low, high)
                enters += multipliers[limit] * left[limit]
                leaves += multipliers[limit] * right[limit]
            rate = width / max(leaves - enters, width)
            first, second, free = _add_piece(point, shares, floor, dose, enters, rate, low, width)
            for limit in range(count):
                chord = _charge(table, limit, kinks[limit], high)
                chord = (chord - _charge(table, limit, kinks[limit], low)) / width
                excess[limit] += left[limit] * first + (chord - left[limit]) * second / width
                step[limit] = chord
            for limit in range(count):
                for other in range(count):
                    hessian[limit, other] += free * rate * step[limit] * step[other]
        _newton_step(table, budgets, kinks, aim, hessian, excess, step, multipliers)
        _move_kinks(point, dose, shares, table, multipliers, kinks)


@fast_kernel
def _choose_hot(point: Singles, shares: Singles, goal: float, aim: float, floor: Singles) -> None:
    """Set `floor` to `aim` on the highest voxels that make up the volume `goal`, else to 0."""
    low, high = np.float32(aim - 4), np.float32(aim + 4)
    for _ in range(_CUT_BISECTIONS):
        cut = np.float32(0.5) * (low + high)
        volume = np.float32(0)
        for voxel in range(point.size):
            volume += shares[voxel] * np.float32(point[voxel] >= cut)
        if volume >= goal:
            low = cut
        else:
            high = cut
    for voxel in range(point.size):
        floor[voxel] = np.float32(aim) * np.float32(point[voxel] >= low)


@fast_kernel
def _sort_knots(grid: Floats, kinks: Floats, aim: float, knots: Floats) -> None:
    for filled in range(knots.size):
        knot = aim
        if filled < grid.size:
            knot = grid[filled]
        elif filled < knots.size - 1:
            knot = kinks[filled - grid.size]
        at = filled
        while at > 0 and knots[at - 1] > knot:
            knots[at] = knots[at - 1]
            at -= 1
        knots[at] = knot


@fast_kernel
def _power(dose: float, order: float) -> float:
    return dose if order == 1 else dose * dose if order == 2 else float(dose**order)


@fast_kernel
def _slope(table: LimitTable, limit: int, kink: float, low: float, dose: float) -> float:
    """The slope of `_charge` at `dose`, on the piece that starts at `low`."""
    if low < kink:
        return 0.0
    if table.kinds[limit] != MOMENT:
        return 1.0
    return _power(dose, table.at[limit] - 1) - _power(kink, table.at[limit] - 1)


@fast_kernel
def _charge(table: LimitTable, limit: int, kink: float, dose: float) -> float:
    """What one voxel's dose uses of a limit. For a moment, its height over the kink's tangent."""
    if dose <= kink:
        return 0.0
    if table.kinds[limit] != MOMENT:
        return dose - kink
    order: float = table.at[limit]
    rise = (_power(dose, order) - _power(kink, order)) / order
    return rise - _power(kink, order - 1) * (dose - kink)


@fast_kernel
def _add_piece(
    point: Singles,
    shares: Singles,
    floor: Singles,
    dose: Singles,
    enters: float,
    rate: float,
    low: float,
    width: float,
) -> tuple[float, float, float]:
    """Add each voxel's dose within one piece. Return its mean, mean square and free volume."""
    start, slope, base, full = np.array((enters, rate, low, width), dtype=np.float32)
    zero = first = second = free = np.float32(0)
    for voxel in range(point.size):
        wanted = (point[voxel] - start) * slope
        least = max(floor[voxel] - base, zero)
        taken = min(max(wanted, least), full)
        dose[voxel] += taken
        first += shares[voxel] * taken
        second += shares[voxel] * taken * taken
        free += shares[voxel] * np.float32((wanted > least) & (wanted < full))
    return float(first), float(second), float(free)


@fast_kernel
def _newton_step(
    table: LimitTable,
    budgets: Floats,
    kinks: Floats,
    aim: float,
    hessian: Floats,
    excess: Floats,
    step: Floats,
    multipliers: Floats,
) -> None:
    """Move the multipliers towards where no limit is passed, by coordinate descent."""
    count = multipliers.size
    for limit in range(count):
        kind, at, kink, room = table.kinds[limit], table.at[limit], kinks[limit], budgets[limit]
        if kind == MOMENT:
            room = (room - _power(kink, at)) / at - _power(kink, at - 1) * (table.mean_low - kink)
        elif kind == CVAR:
            room = (1 - at) * (room - kink)
        excess[limit] -= room
        step[limit] = 0
    for _ in range(4):
        for limit in range(count):
            unit = 1.0
            if table.kinds[limit] == MOMENT:
                typical = max(aim, budgets[limit] ** (1 / table.at[limit]))
                unit = max(_power(typical, table.at[limit] - 1), 1e-30)
            remaining = excess[limit]
            for other in range(count):
                if other != limit:
                    remaining -= hessian[limit, other] * step[other]
            change = remaining / (hessian[limit, limit] + _DAMPING * unit * unit)
            change = min(max(change, -_LONGEST_STEP / unit), _LONGEST_STEP / unit)
            two_sided = table.kinds[limit] == MEAN and table.mean_low > 0 and not table.dominated
            step[limit] = change if two_sided else max(change, -multipliers[limit])
    for limit in range(count):
        multipliers[limit] += step[limit]


@fast_kernel
def _move_kinks(
    point: Singles,
    dose: Singles,
    shares: Singles,
    table: LimitTable,
    multipliers: Floats,
    kinks: Floats,
) -> None:
    """One step of the dominating level towards the mean, and of each CVaR's quantile."""
    level = -1.0
    for limit in range(kinks.size):
        kind, kink = table.kinds[limit], kinks[limit]
        if kind == MOMENT and table.dominated:
            if level < 0:
                excess, above = _tail(dose, shares, kink)
                level = kink + (table.mean_low - kink - excess) / max(1 - above, 0.1)
                level = min(max(level, 0.0), table.mean_low)
            kinks[limit] = level
        elif kind == CVAR:
            # Voxels held at the quantile count by the part of the charge that they have used.
            enters = kink
            for other in range(kinks.size):
                if kinks[other] < kink or table.kinds[other] == MEAN:
                    enters += multipliers[other] * _slope(table, other, kinks[other], kink, kink)
            start, rate = np.float32(enters), np.float32(1 / max(multipliers[limit], 1e-4))
            top, held = np.float32(kink + 1e-5), np.float32(0)
            for voxel in range(point.size):
                used = max((point[voxel] - start) * rate, np.float32(dose[voxel] > top))
                held += shares[voxel] * min(used, np.float32(1))
            drift = min(held / (1 - table.at[limit]) - 1, 1.0)
            kinks[limit] = min(max(kink + 0.005 * drift, 0.0), table.budgets[limit])


@fast_kernel
def _tail(dose: Singles, shares: Singles, start: float) -> tuple[float, float]:
    edge = np.float32(start)
    excess = volume = np.float32(0)
    for voxel in range(dose.size):
        share = shares[voxel] * np.float32(dose[voxel] > edge)
        excess += share * (dose[voxel] - edge)
        volume += share
    return float(excess), float(volume)


def first_kinks(table: LimitTable) -> Floats:
    """Where each limit starts to charge, before the first projection."""
    return np.select([table.kinds == TAIL, table.kinds == CVAR], [table.at, table.budgets / 2], 0.0)
