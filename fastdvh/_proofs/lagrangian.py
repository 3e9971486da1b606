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
from fastdvh._core.forms import OVER, Charge, Tail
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
    tops: Floats = np.zeros(0)  # none, or under `max_spg` a multiplier on each weight's limit


class Priced(NamedTuple):
    """One block's part of some multipliers."""

    prices: Floats  # y / p
    rows: list[Charge]
    multipliers: Floats  # of the `rows`
    penalty: Penalty
    tails: list[tuple[Tail, Floats, float]]  # for each pivot, weights on the rows and their total


def priced(problem: Problem, leaf: Multipliers, tilt: Tilt, ranges: Floats | None) -> list[Priced]:
    """Multipliers by block. Those that do not fit the problem raise ValueError."""
    rows = [charges(problem.blocks[0], leaf.levels, ranges), *map(charges, problem.blocks[1:])]
    counts = [len(pivots(block)) * 2 * bool(leaf.cuts.size) for block in problem.blocks]
    others = _pieces(leaf.others, [block.shares.size for block in problem.blocks[1:]])
    limits, cuts = _pieces(leaf.limits, list(map(len, rows))), _pieces(leaf.cuts, counts)
    parts = []
    for number, block in enumerate(problem.blocks):
        floors, caps = problem.voxel_ranges[number]
        prices = others[number - 1] / block.shares if number else leaf.organ.astype(np.float64)
        if prices.shape != caps.shape:
            raise ValueError("the prices do not fit the rows")
        penalty = Penalty(rows[number], limits[number], float(floors.min()), float(caps.max()))
        tails = _tails(block, penalty, prices, None if number else tilt, cuts[number])
        parts.append(Priced(prices, rows[number], limits[number], penalty, tails))
    return parts


def lagrangian(
    problem: Problem, leaf: Multipliers, gains: Gains, tilt: Tilt, ranges: Floats | None = None
) -> float:
    """A bound on the mean of an objective over the organ, whose pivots lie within `ranges`."""
    if not ((leaf.limits >= 0).all() and ((leaf.levels >= 0) & (leaf.levels <= 1)).all()):
        return np.inf
    if any((floors > caps).any() for floors, caps in problem.voxel_ranges):
        return -np.inf
    count_work(3e-4 * len(problem.blocks) + 1.5e-9 * problem.entries + 1e-7 * problem.rows)
    # Rounding in Aᵀy is priced at the weights' limits, and so at each row's reach.
    total, size, row_prices = 0.0, 0.0, []
    parts = zip(problem.blocks, priced(problem, leaf, tilt, ranges), strict=True)
    for number, (block, (prices, rows, multipliers, penalty, tails)) in enumerate(parts):
        (floors, caps), slopes, paid = problem.voxel_ranges[number], np.zeros(prices.size), []
        for (side, dose, *_), weights, topped in tails:
            slopes += side * weights
            lenient = floors.min() if side == OVER else caps.max()
            paid += [side * topped * dose, -side * (topped - block.shares @ weights) * lenient]
        row_prices.append(block.shares * prices)
        net = prices - slopes
        best = penalty.best_gain(net, floors, caps) if number else gains(penalty, net)
        terms = [block.shares * best, multipliers * [row.budget for row in rows], np.array(paid)]
        total += sum(term.sum() for term in terms)
        size += sum(np.abs(term).sum() for term in terms) + multipliers.sum()
        size += block.shares @ ((np.abs(prices) + np.abs(slopes)) * (1 + 1e-4 * block.reach))
    unpaid = _best_weights(problem, -problem.column_sums(row_prices), leaf.tops)
    total = float(total + unpaid + _ROUNDING * (size + unpaid))
    return total if np.isfinite(total) else np.inf


def _best_weights(problem: Problem, gains: Floats, tops: Floats) -> float:
    """At least the most that gains × weights can be."""
    tops = np.maximum(tops, 0.0) if tops.size else np.zeros(gains.size)
    rest = float(np.maximum(gains - tops, 0) @ problem.weight_limits)
    if problem.leaves is not None:
        swept = problem.leaves.best_aperture((gains - tops) / problem.column_scales)
        rest = min(rest, problem.max_spg * swept)
    return float(tops @ problem.weight_limits) + rest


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


def _tails(
    block: Block, penalty: Penalty, prices: Floats, tilt: Tilt | None, cuts: Floats
) -> list[tuple[Tail, Floats, float]]:
    """A linear row that follows from each of the block's limits with a pivot.

    Any weights q ≥ 0 make a mean that is no farther out than that of the farthest share α, once
    their sum Q has been topped up to α max q, at the most lenient dose. They are chosen to match
    the prices.
    """
    stored = list(zip(pivots(block), cuts[::2].tolist(), cuts[1::2].tolist(), strict=False))
    tails = []
    for form, multiplier, pivot in stored:
        beside = sum(f.side * m for f, m, at in stored if f.side * (pivot - at) > 0)
        beside += float(penalty.slope(np.array(pivot)))
        wanted = prices - beside + (0.0 if tilt is None else tilt(pivot))
        weights = np.maximum(np.minimum(form.side * wanted, multiplier), 0.0)
        topped = max(float(block.shares @ weights), form.share * float(weights.max()))
        tails.append((form, weights, topped))
    return tails
