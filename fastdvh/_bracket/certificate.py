"""Lagrangian certificates, and their value. No solver is involved, and nothing here is trusted.

A certificate splits the plans into cases, as a binary tree, and holds multipliers for each case.
Whatever they are, `certified_bound` is an upper bound: poor ones only make it loose.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from fastdvh._bracket.caps import dose_caps
from fastdvh._bracket.charges import Charge, Penalty, charges
from fastdvh._core.arrays import Bools, Floats, Singles
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._core.rows import transpose_times

_ROUNDING = 1e-11  # Of the size of the terms, added to cover rounding in the sums.
_MOST_CAP_ROUNDS = 1024


class Multipliers(NamedTuple):
    """A leaf: the proof of one case."""

    levels: Floats  # the levels at which `charges` writes each moment
    limits: Floats  # λ ≥ 0, one per charge
    organ: Singles  # y / p, one per row
    target: Singles  # y, one per row


class VoxelSplit(NamedTuple):
    """Two cases follow: this row is below the threshold, then it is at or above."""

    row: int


class QuantileSplit(NamedTuple):
    """Two cases follow: this CVaR's g is at most `at`, then it is at least `at`."""

    limit: int
    at: float


Node = Multipliers | VoxelSplit | QuantileSplit


class Certificate(NamedTuple):
    """The tree in pre-order, and the `rounds` of the dose caps that it relies on."""

    nodes: tuple[Node, ...]
    cap_rounds: int


@dataclass(frozen=True)
class Case:
    """A set of plans, at one threshold of a widened problem."""

    problem: Problem
    tau: float
    caps: Floats
    may_be_hot: Bools
    must_be_hot: Bools
    quantiles: Floats  # for each CVaR, the range of its g

    @classmethod
    def whole(cls, problem: Problem, tau: float, caps: Floats) -> Self:
        """Every plan. A CVaR's best g is a quantile of the dose, so between 0 and the budget."""
        quantiles = np.array([(0.0, limit.budget) for limit in problem.limits.cvars])
        return cls(problem, tau, caps, caps >= tau, np.zeros(caps.size, dtype=bool), quantiles)

    def split(self, node: VoxelSplit | QuantileSplit) -> tuple[Self, Self]:
        """Two cases that cover this one."""
        if isinstance(node, VoxelSplit):
            chosen = np.arange(self.caps.size) == node.row
            return (
                replace(self, may_be_hot=self.may_be_hot & ~chosen),
                replace(self, must_be_hot=self.must_be_hot | chosen),
            )
        lower, upper = self.quantiles.copy(), self.quantiles.copy()
        lower[node.limit, 1] = upper[node.limit, 0] = np.clip(node.at, *lower[node.limit])
        return replace(self, quantiles=lower), replace(self, quantiles=upper)

    def charges(self, levels: Floats) -> list[Charge]:
        """The rows that this case's plans obey."""
        return charges(self.problem.limits, levels, self.quantiles)

    def bound(self, leaf: Multipliers) -> float:
        """No plan of this case has a larger DVH. Below 0, the case holds no plan."""
        problem, rows = self.problem, self.charges(leaf.levels)
        if (self.must_be_hot & ~self.may_be_hot).any():
            return -np.inf
        if not ((leaf.limits >= 0).all() and ((leaf.levels >= 0) & (leaf.levels <= 1)).all()):
            return np.inf
        penalty, prices = Penalty(rows, leaf.limits), leaf.organ.astype(np.float64)
        edge = np.minimum(self.caps, max(self.tau, 0.0))
        cold = penalty.best_gain(prices, np.zeros_like(edge), edge)
        hot = 1 + penalty.best_gain(prices, edge, self.caps)
        gains = np.maximum(
            np.where(self.must_be_hot, -np.inf, cold), np.where(self.may_be_hot, hot, -np.inf)
        )
        terms = [problem.shares * gains, leaf.limits * [row.budget for row in rows]]
        # Σ y d is (Aᵀy)·w. It was added above, so take it off again at its worst.
        beamlet_prices = transpose_times(problem.organ, problem.shares * prices)
        size = problem.shares @ np.abs(prices) + leaf.limits.sum()
        if (target := problem.target) is not None:
            treated = leaf.target.astype(np.float64)
            terms.append(np.maximum(treated * target.low, treated * target.high))
            beamlet_prices += transpose_times(target.rows, treated)
        terms.append(np.maximum(-beamlet_prices, 0) * problem.weight_limits)
        size += sum(np.abs(term).sum() for term in terms)
        total = float(sum(term.sum() for term in terms) + _ROUNDING * size)
        return total if np.isfinite(total) else np.inf


def certified_bound(whole: Case, nodes: tuple[Node, ...]) -> float:
    """The largest bound of any case, or infinity if the tree leaves a case without a proof."""
    open_cases, bound = [whole], -np.inf
    for node in nodes:
        if not open_cases:
            return np.inf
        case = open_cases.pop()
        if isinstance(node, Multipliers):
            bound = max(bound, case.bound(node))
        else:
            open_cases.extend(reversed(case.split(node)))
    return np.inf if open_cases else bound


def certified_bounds(
    problem: Problem, taus: Floats, certificates: Sequence[Certificate | None]
) -> Floats:
    """What each threshold's stored certificate proves about a nominal problem, or infinity."""
    widened, bounds = problem.widened(), np.full(taus.size, np.inf)
    caps = cache(lambda rounds: dose_caps(widened, min(max(rounds, 0), _MOST_CAP_ROUNDS)))
    for index, certificate in enumerate(certificates):
        if certificate is not None:
            whole = Case.whole(widened, taus[index] - TOLERANCE, caps(certificate.cap_rounds))
            with suppress(ValueError, IndexError):  # One that does not fit proves nothing.
                bounds[index] = certified_bound(whole, certificate.nodes)
    return bounds
