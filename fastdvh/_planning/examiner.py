"""Each criterion's answer over all plans. Nothing is guaranteed unless the checker agrees."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.errors import SolverError
from fastdvh._core.limits import TOLERANCE, Limit, allows
from fastdvh._core.problem import Problem
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._planning.checks import Check, badness, shown, undecided
from fastdvh._planning.limits_alone import worst_case
from fastdvh._proofs.restating import AnyCertificate, Restater
from fastdvh._sweep.brackets import Brackets, proof_name
from fastdvh._sweep.record import BREAKING_MARGIN, Question

_NUDGES = np.geomspace(1e-12, 1e-4, 17)
_TIE = 1e-13  # of a dose
_NEAR_A_STEP = 1e-5  # of the volume, within which only the checker can tell
_ROUNDING = 1e-9  # of the highest dose


class Ground(NamedTuple):
    """A bound on a criterion's `badness`, and whether it is `kept`."""

    kept: bool
    worst: float
    proof: str
    certificate: AnyCertificate | None = None
    goal: int = 0  # at which the search made it


class Examined(NamedTuple):
    """An answer, its proof, and the plan that gives its attained value."""

    check: Check
    ground: Ground
    witness: Floats | None = None


class Examiner:
    """For one run. `settled` and `candidates` hold what was found outside the brackets."""

    def __init__(self, question: Question, problem: Problem) -> None:
        self.question, self.problem = question, problem
        self.settled: dict[int, Ground] = {}
        self.candidates: dict[int, list[Floats]] = {}
        self.solver_kept: set[int] = set()
        self.plain, self.stated = cache(self._plain), cache(self._stated)
        self._passed: dict[tuple[int, int, float], tuple[object, bool]] = {}
        self._judged = lru_cache(64)(self._judge)

    @cached_property
    def statement(self) -> dict[str, object]:
        """The problem that the claims are about."""
        question = self.question
        checks = [criterion for block, criterion in question.criteria if not block]
        return statement_of(question.protocol, question.max_dose, checks)  # type: ignore[no-any-return]

    @cached_property
    def plans(self) -> checker.Plans:
        """The checker's view of it."""
        return plans_of(self.question.protocol, self.statement)

    @cached_property
    def restater(self) -> Restater:
        """For the multipliers of its `problem`."""
        return Restater(self.plans, self.question.protocol, self.problem)

    def restated(self, certificate: AnyCertificate, goal: int) -> checker.Certificate:
        """A goal's certificate, for the checker."""
        goals = self.question.goals
        tau = float(goals.taus[goal]) / self.question.max_dose
        return self.restater.certificate(certificate, goals.study(goal), tau)

    def is_decided(self, number: int, plans: Iterable[Floats] = (), room: float = _TIE) -> bool:
        """Whether a criterion is, without the brackets. One of these `plans` may break it."""
        if self.plain(number).kept or self.settled.get(number, self.plain(number)).kept:
            return True
        for weights in (*self.candidates.get(number, ()), *plans):
            if self.breaking(number, weights, room) is not None:
                self.candidates[number] = [weights]
                return True
        return False

    def settle(self, number: int, ground: Ground) -> None:
        """Keep a bound that the checker has passed, if it is the best."""
        self.settled[number] = self._best(
            number, self.settled.get(number, self.plain(number)), ground
        )

    def examine(self, number: int, brackets: Brackets, spare: Sequence[Floats]) -> Examined:
        """One criterion's answer. `spare` are the brackets' plans, in the user's unit, by goal."""
        found, (block, criterion) = (
            self._examine(number, brackets, spare),
            self.question.criteria[number],
        )
        if found.witness is None:
            return found
        one, doses = self.plans.structures[block], self._judged(found.witness.tobytes())[0]
        achieved = criterion.quantity.value(doses[one.voxels], one.shares)
        return found._replace(check=replace(found.check, achieved=achieved))

    def _examine(self, number: int, brackets: Brackets, spare: Sequence[Floats]) -> Examined:
        (block, criterion), unit = self.question.criteria[number], self.question.unit
        structure, ground = self.question.protocol.structures[block], self.plain(number)
        if brackets.infeasible:
            found = replace(undecided(criterion, unit, np.inf, None), structure=structure.name)
            return Examined(found, ground._replace(certificate=None))
        ground, plans = self.settled.get(number, ground), list(self.candidates.get(number, ()))
        if (goals := self.question.criterion_goals.get(number)) is None:
            plans += list({id(plan): plan for plan in spare}.values())[:16]
        else:
            ground = self._best(number, ground, self._from_goal(number, brackets, goals.proof_goal))
            plans += [spare[goals.plan_goal], spare[goals.proof_goal]] if spare else []
        found = replace(
            undecided(criterion, unit, ground.worst, ground.proof), structure=structure.name
        )
        sign = 1 if criterion.point or criterion.at_most else -1
        valued = [(self._badness(number, plan), plan) for plan in plans]
        within = [pair for pair in valued if not self._passes(number, *pair, ground.worst)]
        witness = None
        if within:
            value, witness = max(within, key=lambda pair: sign * pair[0])
            found = replace(found, attained=shown(criterion, value))
        if ground.kept:
            found = replace(found, answer="guaranteed")
            if (point := criterion.point) is not None:
                survives = not ground.worst or allows(point, ground.worst + structure.shares.max())
                found = replace(found, survives_interpolation=bool(survives))
            return Examined(found, ground, witness)
        worst_first = sorted(valued, key=lambda pair: -sign * pair[0])[:3]
        for room, (_, plan) in product((_TIE, 0.0), worst_first):  # An exact tie is a last resort.
            weights = self.breaking(number, plan, room)
            if weights is not None:
                attained = shown(criterion, self._badness(number, weights))
                found = replace(found, answer="can_be_violated", attained=attained, weights=weights)
                return Examined(found, ground, weights)
        view = replace(found, solver_view="guaranteed") if number in self.solver_kept else found
        return Examined(view, ground, witness)

    def checked(self, number: int, ground: Ground) -> Ground:
        """A bound on a point's volume if the checker passes it, and else the plain one."""
        criterion, stated = self.question.criteria[number][1], self.stated(number)
        if (key := (number, id(ground.certificate), ground.worst)) not in self._passed:
            own = ground.certificate and self.restated(ground.certificate, ground.goal)
            denial = checker.worse_than(stated, shown(criterion, ground.worst))
            passed = self.plans.rules_out(denial, own)
            if passed and ground.kept and not checker.rule_out([denial.denied()], stated.denied()):
                passed = self.plans.rules_out(stated.denied(), own)
            # One for each criterion, and it holds the certificate so that its id stays its own.
            self._passed = {old: x for old, x in self._passed.items() if old[0] != number}
            self._passed[key] = ground.certificate, passed
        return ground if self._passed[key][1] else self.plain(number)

    def breaking(self, number: int, weights: Floats, room: float = _TIE) -> Floats | None:
        """The plan if it breaks a criterion by more than its limits' tolerance could explain.

        One that ends near a tie is scaled a little, to pass that by this share of the dose.
        """
        criterion, stated = self.question.criteria[number][1], self.stated(number)
        doses, most = self._judged(weights.tobytes())[0], self.plans.max_weight
        at_a_tie = stated.strict if stated.most is None else stated.sign > 0
        slack = 0.0 if at_a_tie else BREAKING_MARGIN * self.question.max_dose

        def breaks(own: Floats) -> bool:
            return not self.plans.holds(stated, own * (1 - criterion.side * room), slack)

        factors = 1 + criterion.side * np.r_[0.0, _NUDGES if at_a_tie else []]
        for factor in factors.tolist() if breaks(factors[-1] * doses) else ():
            if breaks(factor * doses):
                plan = np.minimum(factor * weights, most)
                own, obeys = self._judged(plan.tobytes())
                if breaks(own):
                    return plan if obeys() else None
        return None

    def _judge(self, key: bytes) -> tuple[Floats, Callable[[], bool]]:
        weights = np.frombuffer(key)
        doses = np.concatenate(self.question.protocol.doses(weights))
        return doses, cache(lambda: self.plans.fault(weights, doses) is None)

    def _badness(self, number: int, weights: Floats) -> float:
        block, criterion = self.question.criteria[number]
        one, doses = self.plans.structures[block], self._judged(weights.tobytes())[0]
        return badness(criterion, doses[one.voxels], one.shares)

    def _passes(self, number: int, value: float, weights: Floats, worst: float) -> bool:
        """Whether a plan passes a bound, as its tolerance allows. Without that, it is an error."""
        (block, criterion), unit = self.question.criteria[number], self.question.max_dose
        sign, scale = (1, 1.0) if criterion.point else (1 if criterion.at_most else -1, unit)
        if sign * (value - worst) <= 1e-11 * scale:
            return False
        one, doses = self.plans.structures[block], self._judged(weights.tobytes())[0]

        def is_beyond(dose: Floats) -> bool:
            milder = np.maximum(dose - criterion.side * _ROUNDING * unit, 0.0)
            return sign * (badness(criterion, milder, one.shares) - worst) > _ROUNDING * scale

        nudged = (
            x for x in (1.0, 1 - TOLERANCE, 1 + TOLERANCE) if is_beyond(x * doses[one.voxels])
        )
        if any(self.plans.fault(x * weights, x * doses, 0.0) is None for x in nudged):
            raise SolverError(
                f"a plan contradicts the proof about {criterion.text}. This is a bug: please "
                "report it"
            )
        return True

    def _stated(self, number: int) -> checker.Limit:
        block, criterion = self.question.criteria[number]
        return self.plans.read(block, criterion.stated)

    def _plain(self, number: int) -> Ground:
        """From the structure's own limits, or from the ranges of its voxels."""
        (block, criterion), stated, plans = (
            self.question.criteria[number],
            self.stated(number),
            self.plans,
        )
        structures = self.question.protocol.structures
        worst = worst_case(criterion, structures[block].limits)
        if criterion.point is None and np.isfinite(worst):
            denial = plans.read(
                block, criterion.stated, worst * (1 + (1e-11 if criterion.at_most else -1e-11))
            )
            if not plans.rules_out(denial.denied(), free=True):
                worst = np.inf if criterion.at_most else 0.0
        if criterion.point is not None:  # Whole voxels make up no other volume.
            low, worst = (
                min(float(math.floor(Fraction(worst + x) / stated.step) * stated.step), 1.0)
                for x in (1e-12, _NEAR_A_STEP)
            )
            denial = checker.worse_than(stated, shown(criterion, low))
            worst = low if low == worst or plans.rules_out(denial, free=True) else worst
        near = (
            criterion.point is None or worst <= criterion.point.volume + float(stated.step) + 1e-6
        )
        near |= any(limit.strict for limit in structures[block].limits)  # Its form is closed.
        if near and plans.rules_out(stated.denied(), free=True):
            return Ground(True, _at_most(criterion, stated, worst), "geometry-free")
        if stated.most is not None:
            left, parts = plans.reachable(stated), any(one.parent for one in structures)
            if left <= stated.most or (criterion.point and left < worst - TOLERANCE):
                worst = float(left) if criterion.point else _at_most(criterion, stated, worst)
                return Ground(left <= stated.most, worst, "parts" if parts else "dose-caps")
        return Ground(False, worst, "geometry-free")

    def _from_goal(self, number: int, brackets: Brackets, goal: int) -> Ground:
        point = self.question.criterion_goals[number].point
        worst, (source, certificate) = float(brackets.checkable[goal]), brackets.proof_of(goal)
        if allows(point, brackets.proven[goal]):
            self.solver_kept.add(number)
        name, plain = proof_name(certificate, source != goal), self.plain(number)
        ground = Ground(allows(point, worst), worst, name, certificate, source)
        return plain if self._best(number, plain, ground) is plain else self.checked(number, ground)

    def _best(self, number: int, known: Ground, other: Ground) -> Ground:
        """A guarantee, and else the tighter. On a tie, the one that is easier to check."""
        criterion = self.question.criteria[number][1]
        sign = 1 if criterion.point or criterion.at_most else -1
        if known.kept != other.kept:
            return known if known.kept else other
        return (
            other
            if sign * (known.worst - other.worst) > TOLERANCE * abs(other.worst) + 1e-12
            else known
        )


def _at_most(criterion: Limit, stated: checker.Limit, worst: float) -> float:
    """A bound on a kept criterion's `badness`, which is no worse than the criterion itself."""
    if criterion.point is not None:
        return min(worst, float(stated.most or 0))
    return min(worst, criterion.budget) if criterion.at_most else max(worst, criterion.budget)


def kept_at(criterion: Limit, stated: checker.Limit) -> float:
    """The worst `badness` that keeps a criterion."""
    return _at_most(criterion, stated, np.inf if criterion.point or criterion.at_most else 0.0)
