"""The general method with CVaR limits, by branch and bound over each one's variable g.

CVaR_β ≤ B holds when E (D − g)⁺ ≤ (1 − β)(B − g) for some g in [0, B]. For one g that is a linear
limit, but the distributions that obey it for some g are not a convex set.
"""

import heapq
from itertools import count
from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.moments import Moments, Pair
from fastdvh._core.quantities.hottest_mean import CVaR
from fastdvh._moments.exchange import Supremum, maximise
from fastdvh._moments.proof import Atoms
from fastdvh._moments.system import Payoff, System
from fastdvh._moments.terms import PositivePart, Term, terms_of

GAP = 5e-5
_MOST_NODES = 600
_MISFIT = 1e-7
_MOST_SEEDS = 64

Box: TypeAlias = tuple[tuple[float, float], ...]  # a range of g for each CVaR


def maximise_under(limits: Moments, objective: Payoff, reference: DVH | None = None) -> Supremum:
    """The bound over every g. Its dual is that of the range of g with the largest bound."""
    terms, cvars = terms_of(limits, reference), limits.cvars
    corners = np.empty(0) if reference is None else reference.dose
    seeds = corners[:: 1 + corners.size // _MOST_SEEDS]
    best: Atoms | None = None
    reached = -GAP - 1e-9  # With no distribution yet, only infeasible ranges are dropped.

    def broken(atoms: Atoms) -> list[int]:
        return [
            index
            for index, (level, budget) in enumerate(cvars)
            if CVaR(level).value(atoms.doses, atoms.masses) > budget + _MISFIT
        ]

    def solve(box: Box, near: Floats) -> Supremum:
        nonlocal best, reached
        tails = [_implied_tail(limit, *span) for limit, span in zip(cvars, box, strict=True)]
        system = System([*terms, *tails], objective.tau, np.r_[seeds, near])
        found = maximise(system, objective, reached + GAP / 2 if best else -1e-9)
        if found.atoms is not None and not broken(found.atoms):
            value = float(objective(found.atoms.doses) @ found.atoms.masses)
            if value > reached:
                best, reached = found.atoms, value
        return found

    order = count()
    whole = tuple((0.0, min(budget, 1.0)) for _, budget in cvars)
    root = solve(whole, np.empty(0))
    queue = [(-root.bound, next(order), whole, root)]
    for node in range(_MOST_NODES if cvars else 0):
        _, _, box, parent = queue[0]
        if parent.bound <= reached + GAP or (best and reached >= 1 - GAP):
            break
        heapq.heappop(queue)
        near = np.empty(0) if parent.atoms is None else parent.atoms.doses
        if parent.atoms is not None and (node < 8 or node % 4 == 0):
            solve(_quantiles(parent.atoms, cvars), near)
        culprits = (parent.atoms and broken(parent.atoms)) or range(len(cvars))
        index = max(culprits, key=lambda at: box[at][1] - box[at][0])
        low, high = box[index]
        for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
            part = (*box[:index], half, *box[index + 1 :])
            child = solve(part, near)
            if child.bound > parent.bound:
                child = parent._replace(atoms=child.atoms)
            heapq.heappush(queue, (-child.bound, next(order), part, child))
    return queue[0][3]._replace(atoms=best)


def _implied_tail(limit: Pair, low: float, high: float) -> Term:
    """A tail limit that holds if the CVaR's does for any g in the range.

    (1 − β) g + E (D − g)⁺ has a slope between −β and 1 − β, which limits it at a point between.
    """
    level, budget = limit
    return Term(PositivePart(low + level * (high - low)), (1 - level) * max(budget - low, 0.0))


def _quantiles(atoms: Atoms, cvars: tuple[Pair, ...]) -> Box:
    """The best g of each CVaR for this distribution, as a range of one point."""
    below = np.cumsum(atoms.masses)[:-1]
    pivots = [min(atoms.doses[np.searchsorted(below, level)], budget) for level, budget in cvars]
    return tuple((pivot, pivot) for pivot in pivots)
