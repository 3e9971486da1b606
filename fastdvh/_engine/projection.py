"""Projection of one block's dose onto its limits, and onto what a lane demands of it.

Given the limits' multipliers, each voxel's projection is one rising, piecewise-linear function of
its input. A sweep applies that function one piece at a time, which vectorises, and then takes a
damped Newton step on the multipliers. They carry over from one call to the next.
"""

import numpy as np

from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._engine.limit_table import CURVE, PIVOT, Records, charge, tabulated

# The rows of a lane's `state`, which has a column for each limit.
ALLOWED, MULTIPLIERS, KINKS, USED, USED_KINKS = range(5)
# The rows of `voxels`, which has a column for each voxel.
FLOORS, CEILINGS, PULLS, DOSES = range(4)
_CUT_BISECTIONS = 16
_DAMPING = 0.03
_LONGEST_STEP = 0.1
_SETTLED = 1e-5
_PIVOT_STEPS = 12
_PIVOT_SLACK = 0.002


@fast_kernel
def demand(
    point: Singles, shares: Singles, side: float, aim: float, volume: float, held: Singles
) -> None:
    """Hold at `aim`, or beyond, the farthest voxels that make up `volume`."""
    sign, target = np.float32(side), np.float32(side * aim)
    low, high = target - np.float32(4), target + np.float32(4)
    for _ in range(_CUT_BISECTIONS):
        cut = np.float32(0.5) * (low + high)
        total = np.float32(0)
        for voxel in range(point.size):
            total += shares[voxel] * np.float32(sign * point[voxel] >= cut)
        if total >= volume:
            low = cut
        else:
            high = cut
    for voxel in range(point.size):
        chosen = (sign * point[voxel] >= low) & (sign * held[voxel] < target)
        held[voxel] = np.float32(aim) if chosen else held[voxel]


@fast_kernel
def project(
    point: Singles,
    shares: Singles,
    voxels: Singles,
    pull: tuple[float, float],
    limits: Records,
    curves: Floats,
    fixed_knots: Floats,
    state: Floats,
    sweeps: int,
) -> None:
    """Write the projection of `point` to the DOSES of `voxels`.

    `fixed_knots` starts with the block's lowest and highest dose. `pull` is a side and a dose:
    each voxel short of that dose is drawn towards it by its entry of PULLS.
    """
    count, size = limits.shape[0], point.size
    dose = voxels[DOSES, :size]
    rows = voxels[FLOORS, :size], voxels[CEILINGS, :size], voxels[PULLS, :size], dose
    knots = np.empty(fixed_knots.size + count)
    work = np.empty((count + 3, count))
    hessian, excess, left, chords = work[:count], work[-1], work[-2], work[-3]
    for _ in range(sweeps):
        for limit in range(count):
            if limits[limit].kind == PIVOT:
                _move_pivot(point, shares, voxels, pull, limits, curves, fixed_knots, state, limit)
            state[USED, limit] = state[MULTIPLIERS, limit]
            state[USED_KINKS, limit] = state[KINKS, limit]
        _sort_knots(fixed_knots, state[KINKS], knots)
        work[:] = 0
        dose[:] = knots[0]
        for limit in range(count):
            kink = state[KINKS, limit]
            excess[limit] = charge(limits, curves, limit, kink, knots[0], knots[0])[0]
        for piece in range(knots.size - 1):
            low, high = knots[piece], knots[piece + 1]
            width, middle = high - low, (low + high) / 2
            if width < 1e-7:
                continue
            enters, leaves = low, high
            for limit in range(count):
                kink = state[KINKS, limit]
                start, left[limit] = charge(limits, curves, limit, kink, middle, low)
                end, right = charge(limits, curves, limit, kink, middle, high)
                chords[limit] = (end - start) / width
                enters += state[MULTIPLIERS, limit] * left[limit]
                leaves += state[MULTIPLIERS, limit] * right
            rate = width / max(leaves - enters, width)
            drawn = pull[0] if pull[0] * (middle - pull[1]) < 0 else 0.0
            first, second, free = _add_piece(point, shares, rows, (enters, rate, low, width, drawn))
            for limit in range(count):
                excess[limit] += (
                    left[limit] * first + (chords[limit] - left[limit]) * second / width
                )
                for other in range(count):
                    hessian[limit, other] += free * rate * chords[limit] * chords[other]
        moved = _newton_step(limits, curves, state, pull[1], hessian, excess, chords)
        _move_level(dose, shares, limits, state)
        if moved < _SETTLED:
            break


@fast_kernel
def _sort_knots(fixed: Floats, kinks: Floats, knots: Floats) -> None:
    for filled in range(knots.size):
        knot = fixed[filled] if filled < fixed.size else kinks[filled - fixed.size]
        knot, at = min(max(knot, fixed[0]), fixed[1]), filled
        while at > 0 and knots[at - 1] > knot:
            knots[at] = knots[at - 1]
            at -= 1
        knots[at] = knot


@fast_kernel
def _add_piece(
    point: Singles, shares: Singles, rows: tuple[Singles, ...], piece: tuple[float, ...]
) -> tuple[float, float, float]:
    """Add each voxel's dose within one piece. Return its mean, mean square and free volume."""
    floors, ceilings, pulls, dose = rows
    start, slope, base = np.float32(piece[0]), np.float32(piece[1]), np.float32(piece[2])
    full, drawn = np.float32(piece[3]), np.float32(piece[4])
    zero = first = second = free = np.float32(0)
    for voxel in range(point.size):
        wanted = (point[voxel] + drawn * pulls[voxel] - start) * slope
        least = max(floors[voxel] - base, zero)
        most = min(max(ceilings[voxel] - base, zero), full)
        taken = min(max(wanted, least), most)
        dose[voxel] += taken
        first += shares[voxel] * taken
        second += shares[voxel] * taken * taken
        free += shares[voxel] * np.float32((wanted > least) & (wanted < most))
    return float(first), float(second), float(free)


@fast_kernel
def _newton_step(
    limits: Records,
    curves: Floats,
    state: Floats,
    aim: float,
    hessian: Floats,
    excess: Floats,
    step: Floats,
) -> float:
    """Move the multipliers towards where no limit is passed, and say how far they went."""
    count, moved = limits.shape[0], 0.0
    for limit in range(count):
        kink, room, share = state[KINKS, limit], state[ALLOWED, limit], limits[limit].share
        if limits[limit].kind == PIVOT:
            room -= share * limits[limit].side * kink
            # The voxels that sit on the pivot move with it.
            hessian[limit, limit] = max(hessian[limit, limit], 0.75 * share)
        elif limits[limit].raised_to:
            base, tilt = tabulated(limits, curves, limit, kink)
            room -= base + tilt * (limits[limit].raised_to - kink)
        excess[limit] -= room
        step[limit] = 0
    for _ in range(4):
        for limit in range(count):
            unit = 1.0
            if limits[limit].kind == CURVE and aim > 0 and limits[limit].budget > 0:
                unit = max(abs(tabulated(limits, curves, limit, aim)[1]), 1.0)
            remaining = excess[limit]
            for other in range(count):
                if other != limit:
                    remaining -= hessian[limit, other] * step[other]
            damping = _DAMPING * limits[limit].share * unit * unit
            change = remaining / (hessian[limit, limit] + damping)
            change = min(max(change, -_LONGEST_STEP / unit), _LONGEST_STEP / unit)
            step[limit] = max(change, -state[MULTIPLIERS, limit])
    for limit in range(count):
        state[MULTIPLIERS, limit] += step[limit]
        moved = max(moved, abs(step[limit]))
    return moved


@fast_kernel
def _move_pivot(
    point: Singles,
    shares: Singles,
    voxels: Singles,
    pull: tuple[float, float],
    limits: Records,
    curves: Floats,
    fixed_knots: Floats,
    state: Floats,
    limit: int,
) -> None:
    """Put a pivot where the limit's share is beyond it, or a hair more.

    A voxel that sits on the pivot counts by the part of the multiplier that it has used.
    """
    side, wanted = limits[limit].side, limits[limit].share * (1 + _PIVOT_SLACK)
    reach = max(state[MULTIPLIERS, limit], 1e-4)
    near, far = min(side * fixed_knots[0], side * fixed_knots[1]), side * fixed_knots[int(side > 0)]
    at = min(max(side * state[KINKS, limit], near), far)
    floors, ceilings = voxels[FLOORS, : point.size], voxels[CEILINGS, : point.size]
    pushed, barred = (floors, ceilings) if side > 0 else (ceilings, floors)
    pulls, sign, rate = voxels[PULLS, : point.size], np.float32(side), np.float32(1 / reach)
    for _ in range(_PIVOT_STEPS):
        pivot = enters = side * at
        for other in range(limits.shape[0]):
            if other != limit:
                slope = charge(limits, curves, other, state[KINKS, other], pivot, pivot)[1]
                enters += state[MULTIPLIERS, other] * slope
        drawn = np.float32(pull[0] if pull[0] * (pivot - pull[1]) < 0 else 0.0)
        start, edge = np.float32(enters), np.float32(at)
        zero = held = sitting = np.float32(0)
        for voxel in range(point.size):
            used = sign * (point[voxel] + drawn * pulls[voxel] - start) * rate
            least = np.float32(sign * pushed[voxel] > edge)
            most = np.float32(sign * barred[voxel] > edge)
            held += shares[voxel] * min(max(used, least), most)
            sitting += shares[voxel] * np.float32((used > least) & (used < most))
        if abs(held - wanted) <= _PIVOT_SLACK * limits[limit].share or far - near < 1e-6:
            break
        near, far = (at, far) if held > wanted else (near, at)
        at += (held - wanted) * reach / max(sitting, zero + 1e-9)
        if not near < at < far:
            at = (near + far) / 2
    state[KINKS, limit] = side * at


@fast_kernel
def _move_level(dose: Singles, shares: Singles, limits: Records, state: Floats) -> None:
    """One step of the dominating level towards where it gives the mean."""
    mean, edge = 0.0, np.float32(0)
    for limit in range(limits.shape[0]):
        if limits[limit].raised_to > 0:
            mean, edge = limits[limit].raised_to, np.float32(state[KINKS, limit])
    if mean == 0:
        return
    excess = above = np.float32(0)
    for voxel in range(dose.size):
        share = shares[voxel] * np.float32(dose[voxel] > edge)
        excess += share * (dose[voxel] - edge)
        above += share
    level = min(
        max(float(edge) + float(mean - edge - excess) / max(1 - float(above), 0.1), 0.0), mean
    )
    for limit in range(limits.shape[0]):
        if limits[limit].raised_to > 0:
            state[KINKS, limit] = level
