"""The true, unbinned limits of every block, under any convex reading."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import forms_of, mean_span_of, span_of
from fastdvh._core.forms import ANY_DOSE, Charge
from fastdvh._core.overlap import Overlap
from fastdvh._core.problem import Item, Problem
from fastdvh._core.rows import Rows
from fastdvh._formulations.base import Start
from fastdvh._formulations.excess import Excess, Room, add_excess, row_scale
from fastdvh._formulations.tangents import Tangents, curved_dose
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Constraint, Expression, rows_times
from fastdvh._model.sparse_model import Variables


class Rooms(NamedTuple):
    """The share to leave unused: of each voxel's range, of linear budgets, and of curved ones."""

    bounds: Room = 0.0
    linear: Room = 0.0
    curves: Room = 0.0


class Curved(NamedTuple):
    """A curved limit's variables. The rows of its tangents grow, so they are left to the caller."""

    name: str
    lines: Tangents
    dose: Variables
    terms: Variables

    def rows(self, first: int = 0, lift: Room = 0.0) -> Constraint:
        """The tangents from number `first` on, each raised by `lift`."""
        voxels = self.lines.voxels[first:]
        line = self.lines.slopes[first:] * self.dose[voxels] + self.lines.intercepts[first:]
        return self.terms[voxels] >= line + lift


def add_spg(model: Model, problem: Problem, weights: Variables) -> Callable[[Floats], Start]:
    """The rises of each leaf row fit its beam's level, and the levels fit `max_spg`.

    Return what gives their values under a plan.
    """
    assert problem.leaves is not None
    firsts = problem.leaves.firsts
    steps, sums, beams = problem.leaves.rises(problem.column_scales * firsts.size / problem.max_spg)
    rises = model.variables("spg_rise", steps.shape[0], upper=firsts.size)
    levels = model.variables("spg_beam_level", firsts.size, upper=firsts.size)
    model.constrain("spg_rise", rises >= steps @ weights)
    model.constrain("spg_leaf_row", sums @ rises <= beams @ levels)
    model.constrain("max_spg", levels.sum() <= firsts.size)

    def values(plan: Floats) -> Start:
        risen = np.maximum(steps @ plan, 0.0)
        return [(rises, risen), (levels, np.maximum.reduceat(sums @ risen, firsts))]

    return values


class _HeldRanges:
    """The range in which the blocks so far hold each voxel. Structures share voxels."""

    def __init__(self, problem: Problem) -> None:
        self._blocks = problem.blocks
        self._places = Overlap([block.rows for block in problem.blocks]).places
        voxels = 1 + max(int(places.max(initial=0)) for places in self._places)
        self._floors, self._caps = np.zeros(voxels), np.full(voxels, np.inf)

    def hold(self, number: int, low: float, high: float) -> Rows:
        """Note a block's range, and return those of its rows that it holds any tighter."""
        places = self._places[number]
        floors, caps = self._floors[places], self._caps[places]
        self._floors[places], self._caps[places] = np.maximum(floors, low), np.minimum(caps, high)
        return self._blocks[number].rows[np.flatnonzero((floors < low) | (caps > high))]


class ConvexLimits:
    """The weights, the doses and the limits on them."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        tangents: list[Tangents],
        rooms: Rooms = Rooms(),  # noqa: B008
        *,
        doses: Collection[int] = (0,),
        left_out: Collection[Item] = (),
        organ_prefix: str = "",
        weight_name: str = "weight",
    ) -> None:
        """The blocks in `doses` get variables for their dose, as do those that need them.

        The names of the organ's limits start with `organ_prefix`.
        """
        self._model, self._problem, self._rooms = model, problem, rooms
        self._tangents = {lines.item: lines for lines in tangents}
        self._dominating: Variables | None = None
        self._held = _HeldRanges(problem) if problem.blocks[1:] else None
        most = problem.weight_limits
        self.weights = model.variables(weight_name, most.size, upper=most)
        self._sweeping = add_spg(model, problem, self.weights) if problem.leaves else None
        self.doses: dict[int, Variables] = {}
        self.excesses: list[tuple[int, Excess]] = []  # with the block's number
        self.curves: list[Curved] = []
        for number, block in enumerate(problem.blocks):
            kept = [at for at in range(len(block.limits)) if (number, at) not in left_out]
            # An exported model calls the structure beside the paper's system "target".
            prefix = organ_prefix if not number else "target_" if problem.moments else f"s{number}_"
            self._add_block(number, kept, prefix, explicit=number in doses)

    def values(self, plan: Floats) -> Start:
        """The value of every variable here."""
        blocks = self._problem.blocks
        doses = {number: blocks[number].dose(plan) for number in self.doses}
        values: Start = [(self.weights, plan), *((self.doses[at], doses[at]) for at in doses)]
        if self._sweeping is not None:
            values += self._sweeping(plan)
        if self._dominating is not None:
            values.append((self._dominating, blocks[0].dominating(doses[0])))
        for _, lines, _, terms in self.curves:
            values.append((terms, lines.terms(curved_dose(self._problem, lines, plan))))
        for number, excess in self.excesses:
            values += excess.values(doses[number], blocks[number].shares)
        return values

    def _add_block(self, number: int, kept: list[int], prefix: str, *, explicit: bool) -> None:
        model, block = self._model, self._problem.blocks[number]
        forms = forms_of(block.limits[at] for at in kept)
        low, cap = span = span_of(forms)
        if cap == np.inf:
            cap = max(float(block.reach.max()) * (1 + 1e-9), low, block.raised_to)
        roomy = isinstance(self._rooms.bounds, Expression)
        tighter = block.rows if roomy or self._held is None else self._held.hold(number, *span)
        dose: Expression | None = None
        if explicit or block.raised_to or any(form.tail or form.curve for form in forms):
            owner = "" if explicit and not number else prefix
            dose = self.doses[number] = model.variables(
                f"{owner}dose", block.shares.size, lower=min(low, cap), upper=cap
            )
            # The organ's rows are copied anyway. The others' can be a whole patient.
            deposited = self._dose_of(block.rows) if number else block.matrix @ self.weights
            model.constrain(f"{owner}deposition", deposited == dose)
        if span != ANY_DOSE and (roomy or low > cap or dose is None):
            ranged = self._dose_of(tighter) if dose is None else dose
            self._add_range(f"{prefix}range", ranged, *span, self._rooms.bounds)
        if (means := mean_span_of(forms)) != ANY_DOSE:
            self._add_means(number, prefix, means, cap)
        counts = Counter[str]()
        for at, form in zip(kept, forms, strict=True):
            quantity = block.limits[at].quantity
            name = f"{prefix}{quantity.kind}{counts[quantity.kind]}"
            counts[quantity.kind] += 1
            if form.tail is not None:
                own, room = self.doses[number], self._rooms.linear
                excess = add_excess(model, name, own, block.shares, form.tail, cap, room)
                self.excesses.append((number, excess))
            if form.curve and (lines := self._tangents.get((number, at))) is not None:
                raised = self._dominating if quantity.binds_dominating_dose else None
                own = self.doses[number] if raised is None else raised
                self._add_curve(name, lines, form.curve, own)

    def _dose_of(self, rows: Rows) -> Expression:
        return rows_times(rows, self.weights.first)

    def _add_range(self, name: str, rows: Expression, low: float, high: float, room: Room) -> None:
        if not isinstance(room, Expression) and low <= high:
            self._model.constrain(name, rows.between(low, high))
            return
        width = max(high - low if high < np.inf else low, 0.0)
        if low > 0:
            self._model.constrain(f"{name}_low", rows >= low + width * room)
        if high < np.inf:
            self._model.constrain(f"{name}_high", rows <= high - width * room)

    def _add_means(self, number: int, prefix: str, means: tuple[float, float], cap: float) -> None:
        model, block = self._model, self._problem.blocks[number]
        scale, room = row_scale(block.shares), self._rooms.linear
        low, high = scale * means[0], scale * means[1]
        if number in self.doses:
            mean: Expression = (scale * block.shares) @ self.doses[number]
        else:
            mean = self.weights @ block.rows.transpose_times(scale * block.shares)
        if block.raised_to:
            dose = self.doses[number]
            above = self._dominating = model.variables("dominating_dose", dose.shape, upper=cap)
            model.constrain("dominance", above >= dose)
            ends = scale * block.raised_to, high
            model.constrain("mean", ((scale * block.shares) @ above).between(*ends))
            if isinstance(room, Expression):
                self._add_range("mean_room", mean, low, high, room)
        else:
            self._add_range(f"{prefix}mean", mean, low, high, room)

    def _add_curve(self, name: str, lines: Tangents, curve: Charge, dose: Variables) -> None:
        # The tangents may be those of a wider limit, so this one is measured on their scale.
        share = float(lines.curve.value(curve.dose_at(np.array(curve.budget)))) / lines.curve.budget
        terms = self._model.variables(f"{name}_term", dose.shape, upper=2 * dose.size)
        self._model.constrain(name, terms.sum() <= dose.size * share * (1 - self._rooms.curves))
        self.curves.append(Curved(name, lines, dose, terms))
