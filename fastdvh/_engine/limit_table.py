"""Every block's limits as arrays that kernels can read, and the charges that they stand for."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.block import Block
from fastdvh._core.forms import OVER, UNDER, Bound, Charge, Form, Hinge, Linear, Pivot
from fastdvh._core.jit import fast_kernel
from fastdvh._core.problem import Problem

LINEAR, HINGE, PIVOT, CURVE = range(4)
Records: TypeAlias = NDArray[Any]
# A curve is tabulated from `first`, in steps. A margin m takes m × give from a budget or an end.
_LIMIT = ["kind", "side", "kink", "share", "budget", "give", "raised_to", "first", "step"]
_SPAN = ["low", "high", "low_give", "high_give"]
WIDEST_MARGIN = 0.04
_MEAN_SIZE = 0.2  # A limit on a mean is met more closely than one on each voxel.
_CURVE_POINTS = 1025


class LimitTable(NamedTuple):
    """The rows, limits and knots of block b run from entry b of their starts to the next."""

    row_starts: Ints
    limit_starts: Ints
    knot_starts: Ints
    spans: Records
    limits: Records
    curves: Floats  # for each limit, its values and its slopes
    knots: Floats


def limit_table(problem: Problem) -> LimitTable:
    """The convex limits. Bounds make the spans, and no row."""
    spans, limits, curves, knots, counts = [], [], [], [], []
    for block in problem.blocks:
        floors, caps = block.voxel_range
        low, high = float(floors.min()), max(float(caps.max()), float(floors.min()) + 1e-6)
        size = min((high - low) / (4 * WIDEST_MARGIN), 1.0)
        spans.append((low, high, size * (block.span[0] > 0), size * (block.span[1] <= high)))
        doses, own = np.linspace(low, high, _CURVE_POINTS), [np.zeros(0)]
        for limit in block.limits:
            if (form := limit.form) is None or isinstance(form, Bound):
                continue
            raised_to = block.raised_to * limit.quantity.binds_dominating_dose
            limits.append((*_columns(form, block), raised_to, low, doses[1] - low))
            curves.append(np.zeros((2, _CURVE_POINTS)))
            if limits[-1][0] == CURVE and isinstance(form, Charge):
                curves[-1][:] = form.value(doses), form.slope(doses)
                own.append(form.knots(low, high)[1:-1])
        knots.append(np.unique(np.concatenate(own)))
        counts.append((block.shares.size, len(limits), knots[-1].size))
    rows, limit_ends, knot_counts = np.array([(0, 0, 0), *counts]).T.copy()
    return LimitTable(
        np.cumsum(rows),
        limit_ends,
        np.cumsum(knot_counts),
        np.array(spans, [(name, float) for name in _SPAN]),
        np.array(limits, [(name, float) for name in _LIMIT]),
        np.array(curves).reshape(-1, 2, _CURVE_POINTS),
        np.concatenate(knots),
    )


def _columns(form: Form, block: Block) -> tuple[float, ...]:
    """From kind to give. A pivot g leaves its hinge budget − share × side × g."""
    if isinstance(form, Pivot):
        size = form.share * min(_MEAN_SIZE, form.dose / (4 * WIDEST_MARGIN))
        return PIVOT, form.side, form.dose, form.share, form.share * form.side * form.dose, size
    assert isinstance(form, Charge)
    room = abs(form.budget)
    if isinstance(form, Linear):
        room = min(room, _mean_width(block))
    shape = LINEAR if isinstance(form, Linear) else HINGE if isinstance(form, Hinge) else CURVE
    kink = form.kink if isinstance(form, Hinge) else 0.0
    return shape, form.side, kink, 1.0, form.budget, min(_MEAN_SIZE, room / (4 * WIDEST_MARGIN))


def _mean_width(block: Block) -> float:
    """The width of the range that a block's limits leave to its mean."""
    means = [form for form in block.forms if isinstance(form, Linear)]
    most, least = (
        min((form.budget for form in means if form.side == side), default=np.inf)
        for side in (OVER, UNDER)
    )
    return max(most + least, 0.0)


@fast_kernel
def tabulated(limits: Records, curves: Floats, limit: int, dose: float) -> tuple[float, float]:
    """A curve's value and slope. They are exact for a parabola."""
    step = limits[limit].step
    place = (dose - limits[limit].first) / step
    at = min(max(int(place), 0), _CURVE_POINTS - 2)
    past = (place - at) * step
    first = curves[limit, 1, at]
    slope = first + (curves[limit, 1, at + 1] - first) * past / step
    return curves[limit, 0, at] + past * (first + slope) / 2, slope


@fast_kernel
def charge(
    limits: Records, curves: Floats, limit: int, kink: float, inside: float, dose: float
) -> tuple[float, float]:
    """What a dose uses of a limit, and the slope there, on the piece that holds `inside`.

    A raised curve charges its height over the tangent at `kink`, the dominating level.
    """
    shape, side = limits[limit].kind, limits[limit].side
    if shape == LINEAR:
        return side * dose, side
    if shape != CURVE:
        return (side * (dose - kink), side) if side * (inside - kink) > 0 else (0.0, 0.0)
    value, slope = tabulated(limits, curves, limit, dose)
    if not limits[limit].raised_to:
        return value, slope
    if inside < kink:
        return 0.0, 0.0
    base, tilt = tabulated(limits, curves, limit, kink)
    return value - base - tilt * (dose - kink), slope - tilt
