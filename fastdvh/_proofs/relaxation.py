"""Finding good multipliers for one region, from an LP over clusters of voxels."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from fastdvh._core.arrays import Floats
from fastdvh._core.block import Block
from fastdvh._core.forms import OVER, Charge
from fastdvh._core.problem import Problem
from fastdvh._moments.two_point import cold_level, upper_bound
from fastdvh._proofs.certificate import Region
from fastdvh._proofs.clusters import Clusters
from fastdvh._proofs.lagrangian import Multipliers
from fastdvh._proofs.mixture_lp import Iterate, MixtureLP, iterates
from fastdvh._proofs.penalty import Penalty, charges

_EVEN_DOSES = 13
_EVEN_LEVELS = np.array([0, 0.35, 0.6, 0.8])  # As shares of the mean.
_FEATURES = 8
_NEARLY_FEASIBLE = 1e-5


class Partition(NamedTuple):
    """Clusters of each block's rows."""

    blocks: tuple[Clusters, ...]

    @classmethod
    def first(cls, region: Region, count: int, random: np.random.Generator) -> Self:
        """About `count` clusters of the organ's rows, and half as many of all the others.

        Rows in a cluster get like doses from a few random plans.
        """
        problem = region.problem
        plans = random.exponential(size=(_FEATURES, problem.columns.size)) ** 3

        def grown(block: Block, start: Clusters, most: int) -> Clusters:
            if start.labels.size <= most:
                return Clusters(np.arange(start.labels.size), start.shares)
            return start.grown(np.sqrt([block.dose(plan) for plan in plans]), most)

        organ, *others = problem.blocks
        keys = region.may_be_bad + 2 * region.must_be_bad + 4 * organ.reached
        clusters = [grown(organ, Clusters.of(keys, organ.shares), count)]
        for block in others:
            whole = Clusters(np.zeros(block.shares.size, dtype=np.int64), block.shares)
            share = block.shares.size / (problem.rows - organ.shares.size)
            clusters.append(grown(block, whole, max(int(count / 2 * share + 0.5), 1)))
        return cls(tuple(clusters))

    @property
    def size(self) -> int:
        """The number of clusters."""
        return sum(clusters.count for clusters in self.blocks)

    def rows(self, problem: Problem) -> Floats:
        """Each cluster's summed row."""
        rows = [c.summed_rows(b.rows) for c, b in zip(self.blocks, problem.blocks, strict=True)]
        return np.vstack(rows) if len(rows) > 1 else rows[0]

    def refined(self, region: Region, relaxed: "Relaxed", more: int) -> Self:
        """Split up to `more` clusters of the organ, and of the rest: those that hide the most.

        A cluster's reward less its penalty is concave in dose. What the LP gains by averaging
        over a cluster is that function's value at the mean dose, less its mean value.
        """
        problem, (organ, *others) = region.problem, self.blocks
        low, high = float(region.floors.min()), float(region.caps.max())
        rows = region.charges(relaxed.leaf.levels)
        used = relaxed.leaf.limits[: len(rows)]
        penalty = Penalty(rows, used * (used > 1e-6), low, high).value
        side, tau, foot = problem.side, region.tau, low if problem.side == OVER else high

        def worth(dose: Floats) -> Floats:
            way = (dose - foot) / (tau - foot or 1.0)
            ends = -penalty(np.array([foot])), 1 - penalty(np.array([tau]))
            mixed = np.maximum(ends[0] + way * (ends[1] - ends[0]), -penalty(dose))
            bad = np.where(side * (dose - tau) < 0, mixed, 1 - penalty(dose))
            outside = np.abs(dose - np.clip(dose, low, high))
            return np.where(region.may_be_bad, bad, -penalty(dose)) - outside

        dose = problem.dose(relaxed.weights)
        averaged = organ.means(dose)[organ.labels]
        split = [organ.split(dose, organ.totals(worth(averaged) - worth(dose)), more)]
        for clusters, block in zip(others, problem.blocks[1:], strict=True):
            dose = block.dose(relaxed.weights)
            losses = clusters.totals(np.abs(dose - np.clip(dose, *block.voxel_range)))
            split.append(clusters.split(dose, losses, more // len(others)))
        return type(self)(tuple(split))


class Relaxed(NamedTuple):
    """A region's multipliers, the bound that they certify, and the LP's own weights."""

    leaf: Multipliers
    bound: float
    weights: Floats


def relax(
    region: Region,
    partition: Partition,
    rows: Floats,
    expired: Callable[[], bool],
    *,
    precision: float = 1e-4,
    below: float | None = None,
) -> Relaxed:
    """Solve to `precision`. With `below`, end once it is clear whether the bound gets under it."""
    levels = _levels(region)
    best: Iterate | None = None
    # An infeasible region overflows, and is then judged as any other.
    with np.errstate(all="ignore"):
        for step in iterates(_mixture(region, partition, rows, levels)):
            if best is None or step.bound < best.bound:
                best = step
            settled = step.infeasibility < _NEARLY_FEASIBLE and (
                best.bound - step.value < precision or (below is not None and step.value > below)
            )
            if settled or expired() or best.bound < -1:
                break
            if below is not None and best.bound < below:
                leaf = _spread(best, partition, levels)
                if (bound := region.bound(leaf)) < below:
                    return Relaxed(leaf, bound, step.weights)
        assert best is not None
        leaf = _spread(best, partition, levels)
        return Relaxed(leaf, region.bound(leaf), step.weights)


def _likely_level(region: Region) -> Floats:
    """The cold dose of the geometry-free worst case, where the moments hold one up."""
    moments, taus = region.problem.limits, np.array([region.tau])
    if not (moments.moments and moments.mean_low):
        return np.zeros(0)
    return cold_level(moments, taus, upper_bound(moments, taus))


def _levels(region: Region) -> Floats:
    """Where to write the moments' rows. The dominating level is near the geometry-free one."""
    mean = region.problem.blocks[0].raised_to
    if not mean or not (likely := _likely_level(region)).size:
        return np.zeros(1)
    return np.union1d(_EVEN_LEVELS * mean, likely)


def _grid(block: Block, rows: list[Charge], low: float, high: float) -> Floats:
    """The doses between which a block's charges are taken as straight."""
    even = any(form.curve for form in block.forms)
    knots = (row.knots(low, high) for row in rows)
    return np.unique(np.concatenate([np.linspace(low, high, _EVEN_DOSES if even else 2), *knots]))


def _mixture(region: Region, partition: Partition, rows: Floats, levels: Floats) -> MixtureLP:
    problem, organ = region.problem, partition.blocks[0]
    limits = [region.charges(levels), *map(charges, problem.blocks[1:])]
    ranges = [(region.floors, region.caps), *problem.voxel_ranges[1:]]
    grids = [
        _grid(block, own, float(floors.min()), float(caps.max()))
        for block, own, (floors, caps) in zip(problem.blocks, limits, ranges, strict=True)
    ]
    grids[0] = np.union1d(grids[0], np.r_[region.tau, _likely_level(region)])
    width, tau = max(grid.size for grid in grids), region.tau
    may, must = (organ.means(mask * 1.0) > 0.5 for mask in (region.may_be_bad, region.must_be_bad))
    doses = []
    for clusters, grid, (floors, caps) in zip(partition.blocks, grids, ranges, strict=True):
        lows, highs = np.full(clusters.count, np.inf), np.zeros(clusters.count)
        np.minimum.at(lows, clusters.labels, floors)
        np.maximum.at(highs, clusters.labels, caps)
        if clusters is organ:
            above, below = (must, ~may) if problem.side == OVER else (~may, must)
            edges = np.clip(tau, lows, highs)
            lows, highs = np.where(above, edges, lows), np.where(below, edges, highs)
        padding = np.linspace(grid[0], grid[-1], width - grid.size + 2)[1:-1]
        doses.append(np.clip(np.r_[grid, padding], lows[:, None], highs[:, None]))
    stacked = np.vstack(doses)
    rewards = np.zeros_like(stacked)
    rewards[: organ.count] = may[:, None] & (problem.side * (doses[0] - tau) >= 0)
    by_block = (
        np.reshape([row.value(dose) for row in own], (len(own), dose.size))
        for own, dose in zip(limits, doses, strict=True)
    )
    charged = scipy.linalg.block_diag(*by_block).reshape(-1, *stacked.shape)
    budgets = np.array([row.budget for own in limits for row in own])
    volumes = np.concatenate([clusters.totals() for clusters in partition.blocks])
    return MixtureLP(volumes, rows, stacked, rewards, charged, budgets, problem.weight_limits)


def _spread(step: Iterate, partition: Partition, levels: Floats) -> Multipliers:
    """Give each row its cluster's price, by volume."""
    ends = np.cumsum([clusters.count for clusters in partition.blocks])
    pieces = zip(np.split(step.prices, ends[:-1]), partition.blocks, strict=True)
    organ, *others = (prices[clusters.labels] for prices, clusters in pieces)
    scaled = (y * clusters.shares for y, clusters in zip(others, partition.blocks[1:], strict=True))
    return Multipliers(
        levels,
        step.multipliers,
        organ.astype(np.float32),
        np.concatenate([np.zeros(0), *scaled]).astype(np.float32),
    )
