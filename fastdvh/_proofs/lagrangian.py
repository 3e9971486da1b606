"""The value of Lagrange multipliers. Whatever they are, it is an upper bound.

For prices y on the rows, Σ y d = (Aᵀy)·w. Add the left side to the objective and take off the
right. The maximum then falls apart, into one for each voxel and one for each weight.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.block import Block
from fastdvh._core.clock import count_work
from fastdvh._core.forms import OVER
from fastdvh._core.problem import Problem
from fastdvh._proofs.penalty import Penalty, charges, pivots

_ROUNDING = 1e-11  # Of the size of the terms, added to cover rounding in the sums.

Gains: TypeAlias = Callable[[Penalty, Floats], Floats]  # each voxel's best, at these prices
Tilt: TypeAlias = Callable[[float], Floats | float]  # about the objective's slope, at a dose
# The sum of a proof's multipliers by block, by side, and by whether they hold a floor or a cap.
Loads: TypeAlias = dict[tuple[int, int, bool], float]


class Multipliers(NamedTuple):
    """The proof of one bound. Blocks come in the order of the problem that studies it."""

    levels: Floats  # the levels at which `charges` writes the organ's moments
    limits: Floats  # λ ≥ 0, one per charge of each block
    organ: Singles  # y / p, one per row
    others: Singles  # y, one per row of the other blocks
    cuts: Floats = np.zeros(0)  # none, or a λ and a pivot for each limit that has one


def lagrangian(
    problem: Problem, leaf: Multipliers, gains: Gains, tilt: Tilt, ranges: Floats | None = None
) -> float:
    """A bound on the mean of an objective over the organ, whose pivots lie within `ranges`.

    Multipliers that do not fit the problem raise ValueError.
    """
    if not ((leaf.limits >= 0).all() and ((leaf.levels >= 0) & (leaf.levels <= 1)).all()):
        return np.inf
    if any((floors > caps).any() for floors, caps in problem.voxel_ranges):
        return -np.inf
    count_work(3e-4 * len(problem.blocks) + 1.5e-9 * problem.entries + 1e-7 * problem.rows)
    rows = [charges(problem.blocks[0], leaf.levels, ranges), *map(charges, problem.blocks[1:])]
    counts = [len(pivots(block)) * 2 * bool(leaf.cuts.size) for block in problem.blocks]
    others = _pieces(leaf.others, [block.shares.size for block in problem.blocks[1:]])
    limits, cuts = _pieces(leaf.limits, list(map(len, rows))), _pieces(leaf.cuts, counts)
    # Rounding in Aᵀy is priced at the weights' limits, and so at each row's reach.
    total, size, row_prices = 0.0, 0.0, []
    for number, block in enumerate(problem.blocks):
        floors, caps = problem.voxel_ranges[number]
        low, high = float(floors.min()), float(caps.max())
        prices = others[number - 1] / block.shares if number else leaf.organ.astype(np.float64)
        if prices.shape != caps.shape:
            raise ValueError("the prices do not fit the rows")
        penalty = Penalty(rows[number], limits[number], low, high)
        row_prices.append(block.shares * prices)
        slopes, paid = _cut(
            block, penalty, prices, None if number else tilt, cuts[number], low, high
        )
        net = prices - slopes
        best = penalty.best_gain(net, floors, caps) if number else gains(penalty, net)
        terms = [block.shares * best, limits[number] * [row.budget for row in rows[number]], paid]
        total += sum(term.sum() for term in terms)
        size += sum(np.abs(term).sum() for term in terms) + limits[number].sum()
        size += block.shares @ ((np.abs(prices) + np.abs(slopes)) * (1 + 1e-4 * block.reach))
    unpaid = np.maximum(-problem.column_sums(row_prices), 0) @ problem.weight_limits
    total = float(total + unpaid + _ROUNDING * (size + unpaid))
    return total if np.isfinite(total) else np.inf


def plain_refutation(widened: Problem) -> Multipliers | None:
    """The proof that there is no plan, if some voxel's floor is above its cap. It holds nothing."""
    nothing = np.zeros(0, dtype=np.float32)
    leaf = Multipliers(np.zeros(1), np.zeros(0), nothing, nothing)
    return leaf if any((floors > caps).any() for floors, caps in widened.voxel_ranges) else None


def linear_bound(problem: Problem, leaf: Multipliers, slopes: Floats | float) -> float:
    """No plan has a larger mean of slopes × dose over the organ. With 0, below 0 means no plan."""
    floors, caps = problem.voxel_ranges[0]

    def gains(penalty: Penalty, prices: Floats) -> Floats:
        return penalty.best_gain(prices + slopes, floors, caps)

    return lagrangian(problem, leaf, gains, lambda _: slopes)


def _pieces(vector: Floats | Singles, sizes: list[int]) -> list[Floats]:
    if vector.size != sum(sizes):
        raise ValueError("the multipliers do not fit the problem")
    return np.split(vector.astype(np.float64), np.cumsum(sizes, dtype=np.int64)[:-1])


def _cut(
    block: Block,
    penalty: Penalty,
    prices: Floats,
    tilt: Tilt | None,
    cuts: Floats,
    low: float,
    high: float,
) -> tuple[Floats, Floats]:
    """A row Σ p × slopes × d ≤ Σ ends that follows from the block's limits with a pivot.

    Any weights q ≥ 0 make a mean that is no farther out than that of the farthest share α, once
    their sum Q has been topped up to α max q, at the most lenient dose. They are chosen to match
    the prices.
    """
    slopes, ends = np.zeros(prices.size), []
    stored = list(zip(pivots(block), cuts[::2].tolist(), cuts[1::2].tolist(), strict=False))
    for form, multiplier, pivot in stored:
        beside = sum(f.side * m for f, m, at in stored if f.side * (pivot - at) > 0)
        beside += float(penalty.slope(np.array(pivot)))
        wanted = prices - beside + (0.0 if tilt is None else tilt(pivot))
        weights = np.maximum(np.minimum(form.side * wanted, multiplier), 0.0)
        total = float(block.shares @ weights)
        topped = max(total, form.share * float(weights.max()))
        slopes += form.side * weights
        lenient = low if form.side == OVER else high
        ends += [form.side * topped * form.dose, -form.side * (topped - total) * lenient]
    return slopes, np.array(ends)
