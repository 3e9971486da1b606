"""The search's multipliers, restated for the checker: by voxel, in Gy, for the limits as typed.

The search works on a widened problem, so its multipliers prove at least as much here. A checker's
leaf is the search's times the highest dose, which leaves float32 prices as they were.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.forms import OVER, UNDER, Hinge, Linear, Power
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._core.protocol import Protocol
from fastdvh._core.statement import stated_limits
from fastdvh._proofs.caps import dose_caps
from fastdvh._proofs.certificate import (
    Certificate,
    Floor,
    Node,
    Region,
    VoxelSplit,
    floor_slopes,
)
from fastdvh._proofs.lagrangian import Multipliers, Tilt, linear_bound, priced
from fastdvh._proofs.penalty import pivots

DENIAL = -1  # as a limit's number
BARE_LEAF = checker.Node("leaf", terms=np.array([DENIAL, 1.0, 0.0]))  # the voxels' ranges alone
Study = tuple[int, int]  # a block and a side
AnyCertificate = Certificate | checker.Certificate


class _Numbering(NamedTuple):
    """Of the checker's variables and slacks."""

    weights: slice
    starts: dict[int, int]
    spans: dict[int, slice]


class Restater:
    """For one problem. It remembers its work, since checkpoints repeat most certificates."""

    def __init__(
        self, plans: checker.Plans, protocol: Protocol, problem: Problem, owners: Sequence[int] = ()
    ) -> None:
        """The problem is the protocol's. `owners` are its structures' numbers among the plans'."""
        self.plans, self._protocol, self._problem = plans, protocol, problem
        self._owners = owners or range(len(protocol.structures))
        self._studying, self._caps = cache(problem.widened().studying), cache(self._caps_node)
        self._floors: dict[int, tuple[Floor, checker.Node]] = {}
        self._certificates: dict[int, tuple[Certificate, checker.Certificate]] = {}

    def certificate(self, found: AnyCertificate, study: Study, tau: float) -> checker.Certificate:
        """A proof about the volume beyond the normalised dose `tau`, or that there is no plan."""
        if isinstance(found, checker.Certificate):
            return found
        if id(found) not in self._certificates:
            nodes = list(self._nodes(found, study, tau))
            self._certificates[id(found)] = found, checker.Certificate(nodes)
        return self._certificates[id(found)][1]

    def linear(
        self, leaf: Multipliers, study: Study, slopes: Floats | float, *term: float
    ) -> checker.Certificate:
        """A proof about the mean of slopes × dose. `term` is the denial's multiplier and level."""
        return checker.Certificate([self._leaf(leaf, study, lambda _: slopes, None, term)])

    def end(self, leaf: Multipliers, study: Study, row: int) -> checker.Node:
        """One row's floor, or for OVER its cap."""
        (block, side), studied = study, self._studying(*study)
        slopes = -side * floor_slopes(studied, row)
        dose = side * linear_bound(studied, leaf, slopes)
        node, voxel = (
            self._leaf(leaf, study, lambda _: slopes, None, ()),
            self._voxels(block, row)[0],
        )
        return node._replace(
            kind="cap" if side == OVER else "floor", variable=int(voxel), at=dose * self.plans.unit
        )

    def voxel_rows(self, block: int) -> Ints:
        """Each of a structure's voxels' row in its block."""
        own = self._problem.blocks[block]
        return np.arange(own.shares.size) if own.voxel_rows is None else own.voxel_rows

    def _voxels(self, block: int, row: int) -> Ints:
        first = self.plans.structures[self._owners[block]].voxels.start
        return np.asarray(first + np.flatnonzero(self.voxel_rows(block) == row))

    @cached_property
    def _numbering(self) -> _Numbering:
        """A whole `System` would pass over the matrix, and keep several slacks for each voxel."""
        plans = self.plans
        anything = np.zeros(plans.rows.size + plans.matrix.shape[1])
        stated = checker.Inequalities(plans, plans.limits, anything, anything)
        return _Numbering(stated.weights, stated.starts, stated.spans)

    def numbers(self, block: int) -> list[int]:
        """The checker's number for each of a block's limits."""
        first = sum(limit.structure < self._owners[block] for limit in self.plans.limits)
        stated, own = stated_limits(self._protocol.structures[block]), self._problem.blocks[block]
        numbers = [first + at for at, limit in enumerate(stated) if not limit.is_point]
        if len(numbers) != len(own.limits):
            raise ValueError("a limit that the checker cannot state has no multiplier")
        return numbers

    def _nodes(self, found: Certificate, study: Study, tau: float) -> Iterator[checker.Node]:
        block, studied = study[0], self._studying(*study)
        if isinstance(first := found.nodes[0], Multipliers) and not first.organ.size:
            return  # Some voxel's floor is above its cap, which the checker sees for itself.
        floors, caps = np.zeros(studied.shares.size), None
        for floor in found.floors:
            yield (node := self._floor(floor, block))
            floors[floor.row] = max(floors[floor.row], node.at / self.plans.unit)
        if found.cap_rounds:
            caps, node = self._caps(block, found.cap_rounds)
            yield node
        whole = Region.whole(studied, tau, caps, floors)
        yield from self._tree(iter(found.nodes), whole, study)

    def _tree(self, steps: Iterator[Node], whole: Region, study: Study) -> list[checker.Node]:
        (block, side), unit, own = study, self.plans.unit, whole.problem.blocks[0]
        limits = zip(self.numbers(block), own.limits, strict=True)
        pivoted = [at for at, x in limits if x.form and x.form.tail in pivots(own)]
        nodes = list[Any]()
        waiting = [(whole, nodes)]
        for step in steps:
            region, place = waiting.pop()
            if isinstance(step, Multipliers):
                place.append(self._leaf(step, study, region.tilt, region.quantiles, (unit, 0.0)))
                continue
            if isinstance(step, VoxelSplit):
                variable, at = int(self._voxels(block, step.row)[0]), region.tau * (1 + 1e-13)
            else:
                variable, at = self._numbering.starts.get(pivoted[step.limit], -1), step.at
            halves = list[Any](), list[Any]()
            waiting += reversed(list(zip(region.split(step), halves, strict=True)))
            # The search takes the voxel that is not bad first, and the checker the lower dose.
            ordered = halves[:: side if isinstance(step, VoxelSplit) else 1]
            place.extend([checker.Node("split", variable, at * unit + 1e-100), *ordered])
        return in_order(nodes)

    def _floor(self, floor: Floor, block: int) -> checker.Node:
        if id(floor) not in self._floors:
            self._floors[id(floor)] = floor, self.end(floor.leaf, (block, UNDER), floor.row)
        return self._floors[id(floor)][1]

    def _caps_node(self, block: int, rounds: int) -> tuple[Floats, checker.Node]:
        studied, numbering = self._studying(block, OVER), self._numbering
        doses, rows, multipliers = dose_caps(studied, rounds)
        owner, own = self._owners[block], self.voxel_rows(block)
        voxels, count = self.plans.structures[owner].voxels, numbering.weights.stop
        limits = zip(self.numbers(block), studied.blocks[0].limits, strict=True)
        means = [(x.budget, n) for n, x in limits if isinstance(x.form, Linear) and x.at_most]
        span = numbering.spans.get(min(means)[1]) if means else None
        firsts = voxels.start + np.unique(own, return_index=True)[1]
        mean = np.full(doses.size, 2 * count + owner if span is None else span.start)
        slacks = np.c_[count + firsts[rows], mean]
        tighter = np.flatnonzero(doses < studied.voxel_ranges[0][1])
        used = multipliers[tighter] > 0
        return doses, checker.Node(
            "caps",
            voxels=firsts[tighter],
            slacks=slacks[tighter][used],
            multipliers=multipliers[tighter][used],
            starts=np.r_[0, np.cumsum(used.sum(axis=1))],
        )

    def _leaf(
        self,
        leaf: Multipliers,
        study: Study,
        tilt: Tilt,
        ranges: Floats | None,
        denial: Sequence[float],
    ) -> checker.Node:
        studied, unit = self._studying(*study), self.plans.unit
        order = [study[0], *(at for at in range(len(studied.blocks)) if at != study[0])]
        terms, prices = [(DENIAL, *denial)] * bool(denial), np.zeros(self.plans.rows.size)
        slacks, multipliers = [np.zeros(0, np.int64)], [np.zeros(0)]
        if (topped := np.flatnonzero(leaf.tops > 0)).size:
            weights = self._numbering.weights
            slacks.append(weights.stop + weights.start + studied.columns[topped])
            multipliers.append(leaf.tops[topped] * unit / studied.column_scales[topped])
        parts = zip(order, studied.blocks, priced(studied, leaf, tilt, ranges), strict=True)
        for number, block, part in parts:
            one, rows = self.plans.structures[self._owners[number]], self.voxel_rows(number)
            prices[one.voxels] = _tidy(one.shares * part.prices[rows])
            sizes, tails = iter(part.multipliers.tolist()), iter(part.tails)
            for at, limit in zip(self.numbers(number), block.limits, strict=True):
                form, stated = limit.form, self.plans.limits[at]
                is_curve = isinstance(form, Power) and form.side == OVER and number == study[0]
                levels = leaf.levels.tolist() if is_curve else [0.0]
                if form is None or not form.charges([0.0, 0.0], None, 0.0):
                    continue
                for level, size in zip(levels, sizes, strict=False):
                    if isinstance(form, Power):
                        ratio = float(stated.budget) / unit / form.unit
                        size *= unit * form.budget * (ratio or 1.0) ** form.order
                    if stated.most and isinstance(form, Hinge):  # It is the point's convex hull.
                        size *= (form.budget - TOLERANCE) * unit / float(stated.most)
                    if size > 0 and (
                        stated.most is None or (stated.most and isinstance(form, Hinge))
                    ):
                        terms.append((at, size, level * unit))
                tail = next(tails, None) if form.tail and form.tail.share else None
                if tail is not None and (span := self._numbering.spans.get(at)) is not None:
                    own = np.r_[one.shares * tail[1][rows], tail[2] / tail[0].share]
                    slacks.append(span.start + np.flatnonzero(own))
                    multipliers.append(own[own != 0])
        return checker.Node(
            "leaf",
            terms=np.array(terms, dtype=float).ravel(),
            voxels=np.flatnonzero(prices),
            prices=prices[prices != 0],
            slacks=np.concatenate(slacks),
            multipliers=np.concatenate(multipliers),
        )


def in_order(nested: list[Any]) -> list[checker.Node]:
    """A tree's nodes in pre-order. It is a leaf, or a split and two trees."""
    nodes, waiting = [], [nested]
    while waiting:
        node, *halves = waiting.pop()
        nodes.append(node)
        waiting += halves[::-1]
    return nodes


def _tidy(prices: Floats) -> Floats:
    """Those that were float32 are so again, which halves a file."""
    single = prices.astype(np.float32)
    return np.where(np.abs(single - prices) <= 1e-15 * np.abs(prices), single, prices)
