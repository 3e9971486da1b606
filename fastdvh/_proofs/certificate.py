"""Certificates, and their value. No solver is involved, and nothing here is trusted.

A certificate splits the plans into regions, as a binary tree, and holds multipliers for each.
Whatever they are, `certified_bound` is an upper bound: poor ones only make it loose. A voxel is
*bad* if it is at the threshold or beyond it, on the side under study.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.forms import OVER, Charge
from fastdvh._core.judge import covered
from fastdvh._core.problem import Problem
from fastdvh._proofs.lagrangian import Multipliers, lagrangian
from fastdvh._proofs.penalty import Penalty, charges, pivot_ranges

_SHORTEST_RAMP = 0.02


class VoxelSplit(NamedTuple):
    """Two regions follow: this row is not bad, then it is."""

    row: int


class QuantileSplit(NamedTuple):
    """Two regions follow: this limit's pivot is at most `at`, then it is at least `at`."""

    limit: int
    at: float


Node = Multipliers | VoxelSplit | QuantileSplit


class Floor(NamedTuple):
    """Multipliers that bound one row's dose from below, as format version 2 stores them."""

    row: int
    leaf: Multipliers


class Certificate(NamedTuple):
    """The tree in pre-order, and what it relies on: `rounds` of the dose caps, and floors."""

    nodes: tuple[Node, ...]
    cap_rounds: int = 0
    floors: tuple[Floor, ...] = ()


@dataclass(frozen=True)
class Region:
    """A set of plans, at one threshold of a widened problem."""

    problem: Problem
    tau: float
    floors: Floats
    caps: Floats
    may_be_bad: Bools
    must_be_bad: Bools
    quantiles: Floats  # the range of each of the organ's pivots

    @classmethod
    def whole(
        cls, problem: Problem, tau: float, caps: Floats | None = None, proven: Floats | float = 0.0
    ) -> Self:
        """Every plan, for the nominal threshold `tau`. `proven` are further floors."""
        floors, own_caps = problem.voxel_ranges[0]
        caps, tau = own_caps if caps is None else caps, covered(tau, problem.side)
        floors = np.maximum(floors, np.minimum(proven, caps))
        may, must = caps >= tau, floors > tau
        if problem.side != OVER:
            may, must = floors <= tau, caps < tau
        return cls(problem, tau, floors, caps, may, must, pivot_ranges(problem.blocks[0]))

    def split(self, node: VoxelSplit | QuantileSplit) -> tuple[Self, Self]:
        """Two regions that cover this one."""
        if isinstance(node, VoxelSplit):
            chosen = np.arange(self.caps.size) == node.row
            return (
                replace(self, may_be_bad=self.may_be_bad & ~chosen),
                replace(self, must_be_bad=self.must_be_bad | chosen),
            )
        lower, upper = self.quantiles.copy(), self.quantiles.copy()
        lower[node.limit, 1] = upper[node.limit, 0] = np.clip(node.at, *lower[node.limit])
        return replace(self, quantiles=lower), replace(self, quantiles=upper)

    def charges(self, levels: Floats) -> list[Charge]:
        """The rows that the organ obeys in this region."""
        return charges(self.problem.blocks[0], levels, self.quantiles)

    def bound(self, leaf: Multipliers) -> float:
        """No plan of this region has a larger bad volume. Below 0, it holds no plan."""
        if (self.must_be_bad & ~self.may_be_bad).any():
            return -np.inf
        return lagrangian(self.problem, leaf, self._gains, self.tilt, self.quantiles)

    @property
    def ramp(self) -> Floats:
        """Each voxel's slope, from 0 at its most lenient dose to 1 at the threshold."""
        lengths = np.abs(self.tau - (self.floors if self.problem.side == OVER else self.caps))
        return np.asarray(self.may_be_bad / np.maximum(lengths, _SHORTEST_RAMP))

    def tilt(self, dose: float) -> Floats | float:
        """About the slope of the bad volume, at a dose."""
        side = self.problem.side
        return side * self.ramp if side * (dose - self.tau) < 0 else 0.0

    def _gains(self, penalty: Penalty, prices: Floats) -> Floats:
        edge = np.clip(self.tau, self.floors, self.caps)
        halves = (self.floors, edge), (edge, self.caps)
        good, bad = (penalty.best_gain(prices, *half) for half in halves[:: self.problem.side])
        return np.maximum(
            np.where(self.must_be_bad, -np.inf, good), np.where(self.may_be_bad, 1 + bad, -np.inf)
        )


def floor_slopes(widened: Problem, row: int) -> Floats:
    """Those whose mean is less one row's dose."""
    return np.where(np.arange(widened.shares.size) == row, -1 / widened.shares, 0.0)


def certified_bound(whole: Region, nodes: tuple[Node, ...]) -> float:
    """The largest bound of any region, or infinity if the tree leaves one without a proof."""
    open_regions, bound = [whole], -np.inf
    for node in nodes:
        if not open_regions:
            return np.inf
        region = open_regions.pop()
        if isinstance(node, Multipliers):
            bound = max(bound, region.bound(node))
        else:
            open_regions.extend(reversed(region.split(node)))
    return np.inf if open_regions else bound
