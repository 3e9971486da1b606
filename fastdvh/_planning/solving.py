"""The best plan, by a solver. Margins serve the search, and proofs are of the limits as typed."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.errors import SolverError
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.objective import Aim, objective_of
from fastdvh._core.statement import without_voxels
from fastdvh._core.status import Status
from fastdvh._planning.request import Outcome, Proof, Request
from fastdvh._proofs.branching import Branched, branch, inside, tightest, under
from fastdvh._proofs.programme import Programme, Solved

MEAN = "Dmean>=0Gy"  # With another budget, it is the claim of a plan's bound.
OPTIMAL = 2e-5  # of the highest dose: a gap that the margins explain
_TANGENT_ROUNDS = 4  # A gEUD is weighed by its slope at the last plan.


class _Margins(NamedTuple):
    """As shares of the highest dose. A voxel on a `closed` point would count against it."""

    limits: float
    criteria: float
    closed: float


# So that rounding leaves a plan inside its limits, if there is room. The last uses the tolerance.
_ROOMY = _Margins(1e-7, 2 * TOLERANCE, 2 * TOLERANCE)
_TIGHT, _TOLERANT = _Margins(0.0, 3e-8, 3e-8), _Margins(-1e-7, 3e-8, 2 * TOLERANCE)


def solve_exactly(request: Request, solver: str, deadline: Deadline, gap: float) -> Outcome:
    """A plan within `gap` of the best, as a share of the highest dose. With 1, any plan will do."""
    return _Solving(request, solver, deadline, gap).outcome()


def least_objective(
    request: Request, aims: Sequence[Aim], start: Floats, solver: str, deadline: Deadline
) -> list[Floats]:
    """Ever better plans from `start`. Each point of the DVH frees that plan's farthest voxels."""
    typed, found = request.plans, [start]
    for margins in (_ROOMY, _TIGHT):
        plans = under(typed, _within(request, margins))
        is_curved = any(without_voxels(aim.limit).kind == "eud" for aim in aims)
        for _ in range(_TANGENT_ROUNDS if is_curved else 1):
            doses, box = typed.doses(found[-1]), plans.box(None)
            terms = [_term(typed, aim, doses) for aim in aims]
            limits = [x if x.convex or x.most is not None else _mean(x) for x in plans.limits]
            system = checker.System(under(plans, limits + [x for x, _ in terms]), None, box)
            weights = {len(limits) + at: weight for at, (_, weight) in enumerate(terms)}
            programme = Programme(system, solver, aims=weights)
            programme.narrow(*_with_only(system, _farthest(programme, doses)))
            values = programme.solve(deadline).values
            if values is None or not request.admits(values[system.weights]):
                break
            found.append(values[system.weights])
        if found[1:]:
            break
    return sorted(found, key=lambda plan: -objective_of(request.protocol, aims, plan))


def _term(plans: checker.Plans, aim: Aim, doses: Floats) -> tuple[checker.Limit, float]:
    """A limit at the present value, and what a unit of its room is worth."""
    one = plans.structures[aim.structure]
    value = max(aim.limit.quantity.value(doses[one.voxels], one.shares), 1e-3 * plans.unit)
    limit = plans.read(aim.structure, aim.limit.stated, value)
    if limit.most is not None:  # An extreme is the mean of the least voxel's share.
        kind, share = "moh" if limit.side > 0 else "moc", Fraction(one.shares.min())
        limit = limit._replace(kind=kind, at=share, sign=limit.side, budget=Fraction(value))
    worth = {"eud": value, "moh": 1.0, "moc": 1.0}.get(limit.kind)
    return limit, aim.weight * (1.0 if worth is None else worth / abs(float(limit.at)))


def _mean(limit: checker.Limit) -> checker.Limit:
    """By Jensen's inequality, it keeps a limit that is neither convex nor a point."""
    return limit._replace(
        kind="mean", at=Fraction(0), sign=limit.side, budget=max(limit.level, Fraction(0))
    )


def _within(request: Request, margins: _Margins) -> list[checker.Limit]:
    shifted = []
    for stated, limit in zip(request.plans.limits, request.limits, strict=True):
        is_exact = limit.exact or limit.is_point or not stated.convex
        margin = margins.criteria if is_exact else margins.limits
        closed = stated.most is not None and stated.sign > 0 and margin > 0
        shifted.append(inside(stated, (margins.closed if closed else margin) * request.max_dose))
    return shifted


def _with_only(system: checker.System, chosen: dict[int, Bools]) -> tuple[Floats, Floats]:
    """The ranges in which only these voxels pass each point."""
    ranges = system.low.copy(), system.high.copy()
    for number, beyond in chosen.items():
        limit = system.limits[number]
        ends = ranges[limit.side > 0][system.plans.structures[limit.structure].voxels]
        held = np.minimum(limit.side * ends[~beyond], limit.side * float(limit.at))
        ends[~beyond] = limit.side * held
    return ranges


class _Solving:
    """The best plan and the best proof so far."""

    def __init__(self, request: Request, solver: str, deadline: Deadline, gap: float) -> None:
        self._request, self._solver, self._deadline = request, solver, deadline
        self._plans, self._unit, self._began = request.plans, request.max_dose, clock()
        self._gap = np.inf if gap >= 1 else max(gap, OPTIMAL) * self._unit
        self._weights: Floats | None = None
        self._mean, self._proof = np.inf, Proof(checker.Certificate())
        self._solver_bound: float | None = None
        self._refutation: checker.Certificate | None = None
        self._convex = all(limit.convex for limit in self._plans.limits)

    def outcome(self) -> Outcome:
        self._refute(checker.Certificate())
        for margins in (_ROOMY, _TIGHT, _TOLERANT):
            if self._refutation is None and self._weights is None and margins is _TOLERANT:
                found = branch(self._plans, None, self._solver, self._deadline.share(0.9))
                self._refute(found.certificate) if found.room < 0 else self._keep(found.weights)
            open_gap = self._convex and margins is not _TOLERANT and self._left > self._gap
            if self._refutation is None and (self._weights is None or open_gap):
                self._attempt(margins)
        if (refutation := self._refutation) is not None:
            return Outcome("infeasible", prove=lambda: Proof(refutation))
        if self._weights is not None and self._left > self._gap:
            self._close_gap()
        return Outcome(self._status(), self._weights, lambda: self._proof, None, self._solver_bound)

    @property
    def _left(self) -> float:
        return 0.0 if self._gap == np.inf else self._mean - self._proof.bound

    def _status(self) -> Status:
        if self._weights is None:
            return "time_limit" if self._deadline.expired() else "undecided"
        left = min(self._left, self._mean - (self._solver_bound or 0.0))
        if left <= self._gap:
            return "optimal" if left <= OPTIMAL * self._unit else "gap_reached"
        return "time_limit" if self._deadline.seconds < (clock() - self._began) / 5 else "stalled"

    def _attempt(self, margins: _Margins) -> None:
        plans = under(self._plans, _within(self._request, margins))
        system = checker.System(plans, plans.read(0, MEAN, self._unit).denied())
        programme = Programme(system, self._solver)
        root = programme.solve(self._deadline)
        if root.leaf is not None and root.values is None:
            self._refute(checker.Certificate([root.leaf]))
        if root.leaf is None or root.values is None:
            return
        if self._gap < np.inf:
            typed = checker.System(self._plans, system.denial)
            self._prove(
                Branched(checker.Certificate([root.leaf]), typed.value([root.leaf])), self._unit
            )
        if self._keep(root.values[system.weights]) or self._convex:
            return
        if programme.has_chords:
            self._keep(branch(plans, None, self._solver, self._deadline.share(0.5)).weights)
        else:
            self._choose_voxels(programme, root)

    def _choose_voxels(self, fixed: Programme, root: Solved) -> None:
        """The solver's branch and bound, started from the relaxation's farthest voxels."""
        assert root.values is not None
        start = self._with_only(fixed, _farthest(fixed, root.values))
        if self._left <= self._gap and self._weights is not None:
            return
        mip, bound = Programme(fixed.system, self._solver, integer=True), 0.0
        while not self._deadline.expired():
            try:
                found = mip.choose(self._deadline.share(0.8), min(self._gap, self._unit) / 4, start)
            except SolverError:
                return
            if found.status == "infeasible":
                self._solver_bound = None if self._weights is None else self._mean
                return
            if found.bound is not None:
                self._solver_bound = bound = max(bound, self._unit - mip.room(found.bound))
            if found.values is None:
                return
            mip.refine(found)
            chosen = {number: found.values[span] > 0.5 for number, span in mip.choices.items()}
            start = self._with_only(fixed, chosen) or start
            solved = found.status in ("optimal", "gap_reached")
            if not solved or (self._weights is not None and self._mean - bound <= self._gap):
                return
            mip.forbid(chosen)  # This choice has now been solved exactly.

    def _with_only(self, fixed: Programme, chosen: dict[int, Bools]) -> dict[int, Bools] | None:
        """Keep the best plan in which only these voxels pass a point. None if it is worse."""
        system = fixed.system
        fixed.narrow(*_with_only(system, chosen))
        values, before = fixed.solve(self._deadline).values, self._mean
        self._keep(None if values is None else values[system.weights])
        return chosen if self._mean < before else None

    def _close_gap(self) -> None:
        """Branch for a certificate, as long again as the search took. It may find a better plan."""
        seconds = max(clock() - self._began, 1.0) if self._solver_bound or self._convex else np.inf
        deadline = self._deadline.share(0.9, seconds)
        while self._left > self._gap and not deadline.expired():
            aim, before = self._mean - 0.9 * self._gap, self._mean
            found = branch(
                self._plans, self._plans.read(0, MEAN, aim).denied(), self._solver, deadline
            )
            self._prove(found, aim)
            if found.stuck:
                self._solver_bound = None
                if not self._keep(found.weights):  # It sits on a point, so look beside it.
                    near = (
                        x if x.convex else inside(x, 3e-8 * self._unit) for x in self._plans.limits
                    )
                    denial = self._plans.read(0, MEAN, aim).denied()
                    self._keep(
                        branch(under(self._plans, [*near]), denial, self._solver, deadline).weights
                    )
            if self._mean >= before:
                return

    def _prove(self, found: Branched, budget: float) -> None:
        proven = tightest(self._plans, 0, MEAN, found, budget)
        if proven is None and found.room < 0:
            denial = self._plans.read(0, MEAN, budget).denied()
            holds = self._plans.rules_out(denial, found.certificate)
            proven = (budget, found.certificate) if holds else None
        if proven is not None and proven[0] > self._proof.bound:
            self._proof = Proof(proven[1], proven[0])

    def _refute(self, certificate: checker.Certificate) -> None:
        if self._weights is None and self._plans.rules_out(None, certificate):
            self._refutation = certificate

    def _keep(self, weights: Floats | None) -> bool:
        """Recheck a plan, and keep it if it is the best so far."""
        if weights is None or not self._request.admits(weights):
            return False
        first = self._plans.structures[0]
        if (mean := float(first.shares @ self._plans.doses(weights, first.voxels))) < self._mean:
            self._weights, self._mean = weights, mean
        return True


def _farthest(programme: Programme, values: Floats) -> dict[int, Bools]:
    """For each point, the farthest voxels that fit in its volume."""
    chosen = {}
    for number in programme.choices:
        limit = programme.system.limits[number]
        one = programme.system.plans.structures[limit.structure]
        order, chosen[number] = (
            np.argsort(-limit.side * values[one.voxels]),
            np.zeros(one.rows.size, bool),
        )
        chosen[number][order[np.cumsum(one.shares[order]) <= float(limit.most or 0) + 1e-13]] = True
    return chosen
