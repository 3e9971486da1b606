"""The moment problem max E objective(D), well scaled, and the check that proves a bound on it.

A solver only proposes multipliers y. `System.certify` bounds Σ y·shape(x) − objective(x) from
below on the whole of [0, 1] and lifts y by any shortfall, so no solver's tolerance reaches a bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._moments.proof import Dual, Side, constant_dual
from fastdvh._moments.terms import Chebyshev, Monomial, Own, PositivePart, Taylor, Term

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_SMALLEST_BUDGET = 1e-200  # A moment below it is left out, which only widens a bound.
_SMALLEST_TAIL = 1e-2
_SMALLEST_DIRECTION = 1e-12
_CELLS = np.unique(np.r_[np.linspace(0, 1, 257), np.geomspace(1e-9, 0.04, 160)])
_REFINEMENTS, _PARTS, _MOST_REFINED = 8, 8, 512
_SETTLED = 1e-10


class Payoff(NamedTuple):
    """`cold` below τ, and `hot` from τ up."""

    tau: float
    cold: float
    hot: float

    def __call__(self, dose: Floats) -> Floats:
        return np.where(dose >= self.tau, self.hot, self.cold)


NOTHING = Payoff(0.0, 0.0, 0.0)  # A negative bound on its mean proves the limits infeasible.


def objective_of(side: Side, tau: float) -> Payoff:
    """What to maximise: the volume from τ up, or for a lower bound the volume below it."""
    return Payoff(tau, 0.0, 1.0) if side == "upper" else Payoff(tau, 1.0, 0.0)


class Cells(NamedTuple):
    """Intervals, with every term's Taylor model on each."""

    low: Floats
    high: Floats
    models: Taylor  # each array has one more axis in front, for the terms
    weights: Floats  # the least weight in each cell


class System:
    """Linear limits on a distribution.

    Budgets span hundreds of decades, so each row is divided by its own, and each dose's column
    by its weight: the sum of its rows. Powers are nearly parallel, so the equalities are mixed
    into orthogonal ones. A solver sees ``mix @ shapes(x) / weight(x)``.
    """

    def __init__(self, terms: Sequence[Term], tau: float, seeds: Floats) -> None:
        self.terms = [term for term in terms if _says_something(term)]
        self.budgets = np.array([term.budget for term in self.terms])
        self.equalities = np.array([term.equality for term in self.terms])
        self.scales = scales = np.array([_scale(term) for term in self.terms])
        self.lift = np.array([_never_negative(term) for term in self.terms]) / scales
        self.sizes = np.maximum(np.abs(self.budgets), scales)  # for the budgets' rounding error
        breaks = np.array([tau, *(at for term in self.terms for at in term.shape.breaks)])
        self.breaks = np.unique(np.r_[0.0, breaks[(breaks > 0) & (breaks < 1)], 1.0])
        mean = max(terms[1].budget, 1e-9)
        swinging = [term.shape for term in self.terms if isinstance(term.shape, Chebyshev)][-1:]
        grid = np.r_[np.linspace(0, 1, 49), np.geomspace(mean / 64, 1, 24), mean, seeds]
        grid = np.r_[grid, *(shape.grid(4 * shape.degree) for shape in swinging)]
        self.doses = np.unique(np.r_[grid, self.breaks, np.nextafter(self.breaks, 0)])

        self.mix = np.diag(1 / scales)
        held = np.ix_(self.equalities, self.equalities)
        turn, sizes, _ = np.linalg.svd(self.columns(self.doses)[0][self.equalities], False)
        turn = turn.T / np.maximum(sizes, _SMALLEST_DIRECTION * sizes[0])[:, None]
        self.mix[held] = turn @ self.mix[held]
        self.targets = self.mix @ self.budgets
        self.noise = _ROUNDING * np.abs(self.mix) @ self.sizes
        edges = np.unique(np.r_[_CELLS, self.breaks, *(shape.grid(200) for shape in swinging)])
        self.cells = self._cells(edges, np.r_[edges[1:], 1.0])  # The last cell is the dose 1.

    def shapes(self, doses: Floats) -> Floats:
        """Terms × doses."""
        return np.array([term.shape(doses) for term in self.terms])

    def columns(self, doses: Floats) -> tuple[Floats, Floats]:
        """What a solver sees of each dose, and its weight."""
        shapes = self.shapes(doses)
        weights = self.lift @ shapes
        return self.mix @ (shapes / weights), weights

    def shortfalls(self, multipliers: Floats, objective: Payoff) -> tuple[Floats, Floats]:
        """The doses where the dual function dips furthest below the objective, and how far."""
        doses, dips, _ = self._inspect(self.cells, multipliers, objective)
        padded = np.r_[-np.inf, dips, -np.inf]
        peaks = (dips >= padded[:-2]) & (dips >= padded[2:])
        return doses[peaks], dips[peaks]

    def certify(self, multipliers: Floats, objective: Payoff) -> tuple[float, Floats]:
        """A proven bound on E objective(D) from any multipliers, and the ones that prove it."""
        multipliers = np.where(self.equalities, multipliers, np.maximum(multipliers, 0.0))
        cells, found, shortfall = self.cells, 0.0, 0.0
        for refinement in range(_REFINEMENTS + 1):
            _, dips, doubts = self._inspect(cells, multipliers, objective)
            rounding = _ROUNDING * np.abs(multipliers) @ cells.models.size / cells.weights
            found = max(found, dips.max())
            split = dips + doubts > found + _SETTLED + rounding
            if refinement == _REFINEMENTS or split.sum() > _MOST_REFINED:
                split[:] = False
            shortfall = np.max((dips + doubts + rounding)[~split], initial=shortfall)
            if not split.any():
                break
            edges = np.linspace(cells.low[split], cells.high[split], _PARTS + 1)
            low, high = edges[:-1].ravel(), edges[1:].ravel()
            cells = self._cells(low[low < high], high[low < high])
        lifted = multipliers + shortfall * self.lift
        bound = lifted @ self.budgets + _ROUNDING * np.abs(lifted) @ self.sizes
        return (float(bound) if np.isfinite(bound) else np.inf), lifted

    def dual(self, multipliers: Floats) -> Dual:
        """The dual function with these multipliers."""
        return tuple(zip(multipliers.tolist(), self.terms, strict=True))

    def _cells(self, low: Floats, high: Floats) -> Cells:
        models = zip(*(term.shape.taylor(low, high) for term in self.terms), strict=True)
        stacked = Taylor(*map(np.array, models))
        series = np.tensordot(self.lift, stacked.coefficients, 1)
        least = series[0] - np.abs(series[1:]).sum(axis=0) - self.lift @ stacked.error
        rising = np.array([isinstance(term.shape, Monomial | PositivePart) for term in self.terms])
        at_low = sum(self.lift[at] * self.terms[at].shape(low) for at in np.flatnonzero(rising))
        return Cells(low, high, stacked, np.maximum(least * (1 - _SETTLED), at_low))

    def _inspect(
        self, cells: Cells, multipliers: Floats, objective: Payoff
    ) -> tuple[Floats, Floats, Floats]:
        """Each cell's lowest point by the quadratic part, its dip, and what the rest may add."""
        series = np.tensordot(multipliers, cells.models.coefficients, 1)
        level, slope, bend = series[:3]
        inner = 2 * bend > np.abs(slope)
        t = np.divide(-slope, 2 * bend, out=np.where(slope < 0, 1.0, -1.0), where=inner)
        dips = objective(cells.low) - (level + t * (slope + t * bend))
        doubts = np.abs(series[3:]).sum(axis=0) + np.abs(multipliers) @ cells.models.error
        doses = cells.low + (cells.high - cells.low) * (t + 1) / 2
        doses = np.maximum(np.minimum(doses, np.nextafter(cells.high, 0)), cells.low)
        return doses, dips / cells.weights, doubts / cells.weights


def as_dvh_bound(side: Side, bound: float, dual: Dual | None) -> tuple[float, Dual | None]:
    """From a bound on E `objective_of(side)` to the bound on the DVH."""
    if bound >= 1:
        bound, dual = 1.0, constant_dual(1.0)
    if side == "upper":
        return max(bound, 0.0), dual
    if dual is not None:
        (constant, volume), *rest = dual
        dual = ((1 - constant, volume), *((-weight, term) for weight, term in rest))
    return 1 - max(bound, 0.0), dual


def _says_something(term: Term) -> bool:
    if isinstance(term.shape, PositivePart):  # At 0 it is the mean, and at 1 it is nothing.
        return term.shape.at < 1 and not (term.shape.at == 0 and term.equality)
    return not isinstance(term.shape, Monomial) or term.budget > _SMALLEST_BUDGET


def _never_negative(term: Term) -> bool:
    if isinstance(term.shape, Chebyshev):
        return term.shape.degree % 2 == 0
    return not isinstance(term.shape, Own)


def _scale(term: Term) -> float:
    if isinstance(term.shape, Own | Chebyshev):
        return 1.0
    return max(term.budget, _SMALLEST_TAIL) if isinstance(term.shape, PositivePart) else term.budget
