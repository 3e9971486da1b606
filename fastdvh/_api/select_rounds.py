"""Choosing limits for one patient: sweep a set, pool its worst plans, and choose again."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fastdvh._api.cases import Patient
from fastdvh._api.running import ProgressLike, run_question
from fastdvh._core.arrays import Floats
from fastdvh._core.block import forms_of, span_of
from fastdvh._core.clock import Deadline
from fastdvh._core.cpus import using_cores
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import SolverError
from fastdvh._core.limits import Limit
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.quantities.geud import Geud
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail
from fastdvh._core.run_options import RunOptions
from fastdvh._formulations.options import ModelOptions
from fastdvh._planning.easing import eased_for, nearest_plan, plan_within
from fastdvh._planning.planner import Result, interruptible
from fastdvh._planning.selection import MIDPOINTS, excess_area, round_doses, typed_limit
from fastdvh._planning.trials import Trials
from fastdvh._planning.worst_plans import WorstPlans
from fastdvh._proofs.plain_bounds import SAME_VOLUME
from fastdvh._report.plans.select_data import Bracket
from fastdvh._report.sweeps.result import SweepResult, sweep_result
from fastdvh._report.sweeps.run import SweepInterrupted
from fastdvh._sweep.record import Question

Limits = tuple[Limit, ...]
_SWEPT = slice(2, None, 5)  # of the midpoints
_ORDERS, _FEWEST_DOSES, _MOST_DOSES = (1.5, 2, 3, 4, 6, 8, 12, 20), 20, 45
_MOST_ROUNDS = 12
# Of the time that is left when each starts.
_SHARE_FOR_FIRST_PLAN, _SHARE_FOR_ROUNDS, _SHARE_FOR_A_ROUND = 0.3, 0.6, 0.11


class Found(NamedTuple):
    """The chosen limits, and a plan that obeys them."""

    limits: Limits
    eased: Limits  # those of them whose budgets are above the reference's
    weights: Floats
    chosen: Bracket
    geometry_free: Bracket


class Rounds:
    """Call `begin`, and then `choose`. Ctrl-C ends the step in hand and skips the rest."""

    def __init__(
        self,
        patient: Patient,
        reference: DVH,
        max_dose: float,
        running: RunOptions,
        deadline: Deadline,
        progress: ProgressLike,
    ) -> None:
        organ, *others = (replace(one, criteria=()) for one in patient.protocol.structures)
        structures = replace(organ, reference=reference), *others
        self._protocol = replace(patient.protocol, structures=structures)
        self._sources, self._reference = patient.sources, reference
        self._running, self._deadline, self._progress = running, deadline, progress
        self.max_dose = max_dose
        self.cap: Limit | None = None  # what holds the structure to `max_dose`, if that is needed
        self.refusal: SweepResult | None = None  # of the protocol, if no plan is found for it
        self._trials = Trials(self._protocol, "highs", deadline, self._unit)

    def begin(self) -> Floats | None:
        """Cap the structure and find a first plan. If need be, `max_dose` rises to allow one."""
        organ, cap = self._protocol.structures[0], typed_limit(Maximum(), self.max_dose)
        own = span_of(forms_of(organ.limits))[1]
        plan = self._first_plan([cap] * (cap.budget < own))
        if plan is None and cap.budget < own:
            plan = self._first_plan([])
        if plan is None and not self._deadline.expired():  # Only a sweep proves that there is none.
            self.refusal = self._sweep((), _SHARE_FOR_FIRST_PLAN * self._deadline.seconds)
            plan = self.refusal.points[0].weights
        if plan is None or own <= cap.budget:
            return plan
        if (eased := eased_for(plan, organ, [cap])[0]) != cap:
            self.max_dose = min(eased.budget, own)
        if eased.budget < own:
            self.cap, self._protocol = eased, self._protocol.with_limits([(0, eased)])
            self._trials = Trials(self._protocol, "highs", self._deadline, self._unit)
        return plan

    def choose(self, plan: Floats, plain: Limits, count: int, weights: Floats) -> Found:
        """Up to `count` limits that do no worse than the geometry-free choice, which is `plain`."""
        organ, wished = self._protocol.structures[0], self._candidates(plain)
        pool = WorstPlans(organ, MIDPOINTS * self.max_dose, self._unit)
        volumes = self._reference.volume_at(MIDPOINTS * self.max_dose)
        pool.add(plan := self._aside(partial(nearest_plan, self._trials, plain, plan)))
        candidates = wished
        if not pool.obeying(plain):  # All budgets then come from one plan, to keep the sets alike.
            plain, candidates = (tuple(eased_for(plan, organ, own)) for own in (plain, wished))

        def area(worst: Floats) -> float:
            return excess_area(worst, volumes, weights)

        def attained(limits: Limits) -> float:
            return area(pool.worst(limits)[0])

        def cut() -> Limits:
            limits = pool.best_cut(candidates, count, volumes, weights)
            if not pool.obeying(limits):
                found = plan_within(self._trials, limits, plan)
                pool.add(plan if found is None else found)
            return tuple(limits if pool.obeying(limits) else eased_for(plan, organ, limits))

        sweeps = self._explore(pool, plain, cut)
        rival = min((own for own in sweeps if own != plain), key=attained, default=plain)
        self._bracket_again(pool, sweeps, list(dict.fromkeys([plain, rival])))

        def bracket(limits: Limits) -> Bracket:
            (worst, plans), swept = pool.worst(limits), sweeps.get(limits)
            proven = self._proven(pool, limits, swept)
            texts = tuple(limit.text for limit in limits)
            return Bracket(texts, area(worst), area(proven), tuple(plans), (worst, proven), swept)

        brackets = {limits: bracket(limits) for limits in (plain, rival)}
        gain = brackets[plain].attained - brackets[rival].attained
        is_tighter = brackets[rival].proven < brackets[plain].proven - SAME_VOLUME
        best = rival if gain > SAME_VOLUME or (gain >= 0 and is_tighter) else plain
        shown = min(pool.obeying(best), key=lambda at: area(pool.dvhs[at]))
        eased = tuple(limit for limit in best if limit not in wished)
        return Found(best, eased, pool.plans[shown], brackets[best], brackets[plain])

    def _explore(
        self, pool: WorstPlans, limits: Limits, cut: Callable[[], Limits]
    ) -> dict[Limits, SweepResult]:
        """Sweep these limits and then each new `cut`, all for the same time."""
        seconds = _SHARE_FOR_A_ROUND * self._deadline.seconds
        rounds, sweeps = self._deadline.share(_SHARE_FOR_ROUNDS), dict[Limits, SweepResult]()
        while not rounds.expired() and not any(set(limits) == set(own) for own in sweeps):
            swept = self._sweep(limits, seconds, pool, seed=len(sweeps))
            if sweeps and self._deadline.stop.is_set():  # Cut short, it would look too good.
                break
            sweeps[limits] = swept
            if len(sweeps) == _MOST_ROUNDS or rounds.seconds < seconds:
                break
            limits = self._aside(cut)
        return sweeps

    def _bracket_again(
        self, pool: WorstPlans, sweeps: dict[Limits, SweepResult], finalists: Sequence[Limits]
    ) -> None:
        """Share the rest of the time evenly. Where brief sweeps closed, sweep every midpoint."""
        statuses = {point.status for swept in sweeps.values() for point in swept.points}
        cells = slice(None) if statuses <= {"optimal", "gap_reached"} else _SWEPT
        seconds = self._deadline.seconds / len(finalists)
        for limits in finalists:
            if seconds > 0 and not self._deadline.stop.is_set():
                swept = self._sweep(limits, seconds, pool, cells, _MOST_ROUNDS)
                if limits not in sweeps or not self._deadline.stop.is_set():
                    sweeps[limits] = swept

    def _sweep(
        self,
        limits: Limits,
        seconds: float,
        pool: WorstPlans | None = None,
        cells: slice = _SWEPT,
        seed: int = 0,
    ) -> SweepResult:
        """It begins with the pool's worst plans within the limits, and adds its own to the pool."""
        protocol = self._protocol.with_limits((0, limit) for limit in limits)
        unit, taus = max(self._unit, protocol.highest_dose), MIDPOINTS[cells] * self.max_dose
        question = Question(protocol, self._sources, unit, "Gy", taus)
        seed += self._running.seed * (_MOST_ROUNDS + 1)
        running = replace(self._running, time_limit=max(seconds, 1e-3), seed=seed)
        if self._progress is True:
            added = ", ".join(limit.text for limit in limits) or "no more limits"
            print(f"Sweeping with {added}", file=sys.stderr, flush=True)
        known = [] if pool is None else pool.worst(limits)[1]
        run = partial(run_question, progress=self._progress, known=known)
        try:
            swept = run(question, ModelOptions(), running, sweep_result)
        except SweepInterrupted as cut:
            self._deadline.stop.set()
            swept = cast(SweepResult, cut.result)
        for point in swept.points:
            if pool is not None and point.weights is not None:
                pool.add(point.weights)
        return swept

    def _proven(self, pool: WorstPlans, limits: Limits, swept: SweepResult | None) -> Floats:
        """At each midpoint. A DVH never rises, so a bound holds at every higher dose too."""
        proven = pool.geometry_free([*self._protocol.structures[0].limits, *limits])
        for point in () if swept is None else swept.points:
            if point.proven is not None:
                above = MIDPOINTS * self.max_dose >= point.tau
                proven = np.where(above, np.minimum(proven, point.proven), proven)
        worst = pool.worst(limits)[0]
        if (worst > proven + SAME_VOLUME).any():
            raise SolverError("a plan exceeds a proven bound. This is a bug: please report it")
        return np.maximum(proven, worst)  # Two sums over the same voxels may differ by rounding.

    def _candidates(self, plain: Limits) -> Limits:
        """With the reference's budgets. A mean tail implies the CVaR there, so none is tried."""
        curve, doses = self._reference, round_doses(self.max_dose, _FEWEST_DOSES)
        stride = next(step for step in (1, 2, 5) if doses.size <= step * _MOST_DOSES)
        doses = doses[stride - 1 :: stride]
        limits = [typed_limit(Mean(), curve.mean_dose)]
        limits += [typed_limit(Geud(order), curve.geud(order)) for order in _ORDERS]
        limits += [typed_limit(MeanTail(dose), curve.mean_tail(dose)) for dose in doses.tolist()]
        return tuple(dict.fromkeys([*limits, *plain]))

    def _first_plan(self, limits: Sequence[Limit]) -> Floats | None:
        owned = [(0, limit) for limit in limits]
        return self._aside(partial(self._trials.attempt, owned, _SHARE_FOR_FIRST_PLAN)).weights

    @property
    def _unit(self) -> float:
        return max(self._protocol.highest_dose, self.max_dose)

    def _aside(self, work: Callable[[], Result]) -> Result:
        with using_cores(self._running.workers):
            return interruptible(work, self._deadline.stop)
