"""A pool of plans under one protocol, and the limits that would cut off the worst of them."""

from collections.abc import Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import forms_of, most_beyond
from fastdvh._core.forms import OVER
from fastdvh._core.judge import broken, dvh_of
from fastdvh._core.limits import PLAN_TOLERANCE, TOLERANCE, Limit
from fastdvh._core.protocol import Structure
from fastdvh._planning.selection import Swaps

# The pool flatters limits that no sweep has tried, so the geometry-free area counts a little too.
_CAUTION = 0.05


class WorstPlans:
    """Plans that obey a protocol, seen through the DVH of one `structure` at some doses."""

    def __init__(self, structure: Structure, doses: Floats, unit: float) -> None:
        """The `doses` are the midpoints of even cells from 0. Tolerances are shares of `unit`."""
        self._structure, self._taus, self._unit = structure, doses, unit
        self.plans: list[Floats] = []
        self.dvhs: list[Floats] = []
        self._doses: list[Floats] = []

    def add(self, weights: Floats) -> None:
        """Take in a plan that obeys the protocol."""
        if not any(np.array_equal(weights, plan) for plan in self.plans):
            dose = self._structure.dose(weights)
            self.plans.append(weights)
            self._doses.append(dose)
            self.dvhs.append(dvh_of(dose, self._structure.shares, self._taus, self._early))

    def obeying(self, limits: Sequence[Limit]) -> list[int]:
        """The plans that obey these further limits."""
        eased, shares = self._widened(limits, PLAN_TOLERANCE), self._structure.shares
        doses = enumerate(self._doses)
        return [at for at, dose in doses if not any(broken(eased, dose / self._unit, shares))]

    def worst(self, limits: Sequence[Limit]) -> tuple[Floats, list[Floats]]:
        """The highest DVH of the plans that obey these limits, and the plans that make it up."""
        own = np.array(self.obeying(limits))
        dvhs = np.array(self.dvhs)[own]
        return dvhs.max(axis=0), [self.plans[at] for at in np.unique(own[dvhs.argmax(axis=0)])]

    def geometry_free(self, limits: Sequence[Limit]) -> Floats:
        """The highest DVH of any dose within these limits, and within their tolerance."""
        counted = np.maximum(self._taus / self._unit - TOLERANCE, 0.0)
        return most_beyond(forms_of(self._widened(limits, TOLERANCE)), OVER, counted)

    def best_cut(
        self, candidates: Sequence[Limit], count: int, reference: Floats, weights: Floats
    ) -> list[Limit]:
        """Up to `count` limits that seem to leave the least of the pool above the reference."""
        given = np.vstack([self.geometry_free(self._structure.limits), *self.dvhs])
        curves = np.array([np.minimum(self._left_by(limit), given) for limit in candidates])
        counts = weights / weights.max()

        def areas(upper: Floats) -> Floats:
            worst = np.maximum(upper[..., 1:, :].max(axis=-2), reference)
            return np.asarray((worst + _CAUTION * upper[..., 0, :]) @ counts)

        *_, chosen = Swaps(curves, given, areas).best_sets(count)
        return [candidates[at] for at in chosen]

    def _left_by(self, limit: Limit) -> Floats:
        """A limit's geometry-free bound, and then a guess at what it leaves of each plan's DVH.

        A plan that barely breaks a limit has a neighbour that obeys it and is almost as bad. So it
        is not dropped, but drawn towards the pool's lowest DVH until it obeys.
        """
        dvhs, value, shares = np.array(self.dvhs), limit.quantity.value, self._structure.shares
        lowest, edges = dvhs.min(axis=0), 2 * self._taus[0] * np.arange(self._taus.size + 1)
        masses = -np.diff(np.r_[1.0, lowest, 0.0])
        room = max(limit.budget - value(edges[masses > 0], masses[masses > 0]), 0.0)
        excess = np.array([limit.excess(dose, shares) for dose in self._doses])
        kept = np.divide(room, room + excess, out=np.ones_like(excess), where=excess > self._early)
        bound = self.geometry_free([limit])
        return np.vstack([bound, np.minimum(lowest + kept[:, None] * (dvhs - lowest), bound)])

    @property
    def _early(self) -> float:
        return TOLERANCE * self._unit

    def _widened(self, limits: Sequence[Limit], tolerance: float) -> list[Limit]:
        return [limit.in_unit(self._unit).widened(tolerance) for limit in limits]
