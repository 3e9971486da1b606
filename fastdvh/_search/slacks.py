"""The checker's slacks, as the search for cuts needs them: their values, sizes and tangents.

A *point* holds a system's variables but the doses: the weights, each tail's start and excesses,
and the indicators.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats, Ints, Reals, Sparse
from fastdvh._core.clock import count_work
from fastdvh._core.forms import tail_start
from fastdvh._core.judge import dominating_level
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import LANES
from fastdvh._engine.products import LaneMatrix, lane_array

# How far each kind of variable typically moves. A slack is divided by itself plus this.
DOSE_PAD, TAIL_PAD = 0.2, 0.25  # of the highest dose
WEIGHT_PAD = 1.0  # of a typical weight
INDICATOR_PAD = 0.3
_NEARLY_BINDING = 1e-3


class Kinds(NamedTuple):
    """The slacks that a working set may hold, beside budgets, tangents and cuts."""

    narrow: Ints  # each is about one voxel
    tops: Ints  # each is the top of one weight's or indicator's range
    ramps: Ints  # the narrow ones that tie an indicator to its dose


class Slacks:
    """For the systems of one set of plans."""

    def __init__(self, plans: checker.Plans, problem: Problem) -> None:
        """`problem` has the same limits, on the same matrix."""
        self.plans, self._problem = plans, problem
        self.voxels, self.beamlets = plans.rows.size, plans.matrix.shape[1]
        numbers, self._places = np.unique(plans.rows, return_inverse=True)
        rows = replace(problem.blocks[0].rows, numbers=numbers.astype(np.int64))
        self._matrix, peaks = LaneMatrix([(rows, None)], LANES), np.zeros(self.beamlets)
        peaks[problem.columns] = rows.column_maxima() / problem.column_scales * plans.unit
        self._peaks = np.where(peaks > 0, peaks, peaks.max() or 1.0)
        self.entries = rows.entries

    def doses(self, points: Reals) -> Floats:
        """Every voxel's, for each of up to LANES columns."""
        problem, count = self._problem, points.shape[1]
        plans, doses = lane_array(problem.columns.size, LANES), lane_array(self._matrix.rows, LANES)
        plans[:, :count] = points[problem.columns] / problem.column_scales[:, None]
        self._matrix.times(plans, doses)
        count_work(2e-9 * self.entries + 2e-7 * self.voxels)
        return doses[self._places, :count] * np.float64(self.plans.unit)

    def point(self, system: checker.System, weights: Floats) -> Floats:
        """A plan's point, with the best start for each tail, and each indicator on its ramp."""
        point = system.low.copy()
        point[system.weights] = weights
        point[: self.voxels] = doses = self.doses(weights[:, None])[:, 0]
        for number, start in system.starts.items():
            limit = self.plans.limits[number]
            one = self.plans.structures[limit.structure]
            if limit.kind in ("moh", "moc"):
                pivot = tail_start(doses[one.voxels], one.shares, float(limit.at), limit.side)
                point[start] = np.clip(pivot, system.low[start], system.high[start])
            excesses = np.maximum(limit.side * (doses[one.voxels] - point[start]), 0)
            point[start + 1 : start + 1 + excesses.size] = excesses
        for first, node in system.indicators:
            lenient = (system.low if node.variable > 0 else system.high)[node.voxels]
            lengths = node.variable * (node.at - lenient)
            risen = node.variable * (doses[node.voxels] - lenient) / np.maximum(lengths, 1e-300)
            point[first : first + lengths.size] = np.where(lengths > 0, np.clip(risen, 0, 1), 1)
        return np.asarray(point[self.voxels :])

    def pads(self, system: checker.System, point: Floats) -> tuple[Floats, Floats]:
        """Those of the slacks, and those of a point's variables."""
        unit, pads = self.plans.unit, np.full(system.low.size, TAIL_PAD * self.plans.unit)
        typical = max(float(np.mean(point[: self.beamlets] * self._peaks)), 1e-4 * unit)
        pads[: self.voxels], pads[system.weights] = (
            DOSE_PAD * unit,
            WEIGHT_PAD * typical / self._peaks,
        )
        pads[system.indicators[0][0] :] = INDICATOR_PAD
        own = np.sqrt(system.G.power(2) @ pads**2)
        return np.where(own > 0, own, 1.0), pads[self.voxels :]

    def kinds(self, system: checker.System) -> Kinds:
        """Of a system whose first further node is its indicators."""
        distinct, doses = self.plans.same == np.arange(self.voxels), slice(self.voxels)
        ends, spans, count = system.weights.stop, system.spans, system.indicators[0][1].voxels.size
        added = max([2 * ends + len(self.plans.structures), *(x.stop for x in spans.values())])
        floors = np.flatnonzero(distinct & (system.low[doses] > 0))
        caps = ends + np.flatnonzero(distinct & (system.high[doses] < system.reach))
        tails = [np.arange(span.start, span.stop - 1) for span in spans.values()]
        ramps = added + count + np.arange(count)
        return Kinds(
            np.concatenate([floors, caps, *tails, ramps]),
            np.r_[ends + self.voxels : 2 * ends, added : added + count],
            ramps,
        )

    def volumes(self, voxels: Ints) -> Floats:
        """The share of their structure that these voxels, and those with equal rows, make up."""
        plans = self.plans
        one = next(one for one in plans.structures if one.voxels.stop > voxels[0])
        return np.asarray(np.bincount(plans.same[one.voxels], one.shares)[plans.same[voxels]])

    def fitting(self, slacks: Sparse, entries: int) -> int:
        """How many of these narrow slacks, from the first, need at most so many of the matrix's."""
        on_doses, starts = slacks[:, : self.voxels].tocoo(), self.plans.matrix.indptr
        rows, firsts = np.unique(self.plans.rows[on_doses.col], return_index=True)
        lengths = np.bincount(
            on_doses.row[firsts], starts[rows + 1] - starts[rows], slacks.shape[0]
        )
        return int(np.searchsorted(np.cumsum(lengths), entries, side="right"))

    def on_points(self, rows: Sparse, variables: Ints) -> Floats:
        """Linear functions of a system's variables, as functions of these of a point's.

        The `variables` begin with all the weights.
        """
        dense = rows[:, self.voxels + variables].toarray()
        dense[:, : self.beamlets] += self.plans.column_sums(rows[:, : self.voxels])
        count_work(1e-8 * dense.size)
        return np.asarray(dense)

    def tangents(self, system: checker.System, point: Floats, *, first: bool) -> list[checker.Node]:
        """One for each gEUD, and for `max_spg`, that this point is at or beyond."""
        plans, tangents, weights = self.plans, [], point[: self.beamlets]
        curved = [(at, x) for at, x in enumerate(plans.limits) if x.kind == "eud" and x.convex]
        doses = self.doses(weights[:, None])[:, 0] if curved else weights
        for number, limit in curved:
            one, raised = plans.structures[limit.structure], float(plans.raised(limit.structure))
            dose = np.maximum(doses[one.voxels], 1e-3 * float(limit.budget))
            level = dominating_level(dose, one.shares, raised) if limit.side > 0 else 0.0
            ratio = limit.value(np.maximum(dose, level), one.shares) / float(limit.budget)
            curve = system.charge(number, level, system.low, system.high).curve
            if curve is not None and (first or limit.side * (ratio - 1) > -_NEARLY_BINDING):
                slopes = one.shares * curve(dose if level else dose / ratio)[1]
                tangents.append(_tangent(system, one.voxels, slopes, [number, 1.0, level]))
        if plans.max_spg and plans.spg(weights) > plans.max_spg * (1 - _NEARLY_BINDING):
            tangents.append(_tangent(system, system.weights, self._spg_slopes(weights), []))
        return [node for node in tangents if np.isfinite(node.multipliers).all()]

    def _spg_slopes(self, weights: Floats) -> Floats:
        """Those of the rises, in each beam's rows that are about as high as its highest."""
        leaves, beams = self.plans.leaves, self.plans.beams
        rises = np.maximum(np.diff(np.r_[weights, 0][leaves], prepend=0), 0)
        np.maximum.at(highest := np.zeros(beams.max() + 1), beams, sums := rises.sum(axis=1))
        binds = sums >= 0.98 * highest[beams]
        prices = (binds / np.bincount(beams, binds)[beams])[:, None] * (rises > 0)
        slopes = -np.diff(prices, append=0)
        return np.bincount(leaves[leaves >= 0], slopes[leaves >= 0], self.beamlets).astype(float)


def _tangent(
    system: checker.System, variables: slice, slopes: Floats, terms: Sequence[float]
) -> checker.Node:
    """The checker finds the most that slopes × variables can be, under the limit in `terms`."""
    slacks, used = np.r_[variables] + system.weights.stop * (slopes < 0), slopes != 0
    return checker.Node(
        "tangent", terms=np.array(terms), slacks=slacks[used], multipliers=np.abs(slopes[used])
    )
