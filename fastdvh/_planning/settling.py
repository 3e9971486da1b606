"""Work beside the scheduler's, on what only a certificate or a plan may settle.

A small case is settled by branching. On a large one, a criterion that is no point of the DVH is
bounded by the hull of its quantity, and broken by climbing one tangent after another.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, OutOfTimeError
from fastdvh._core.forms import OVER, UNDER, tail_shares
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.sizes import LANES, LARGEST_AIDING_MODEL, LARGEST_QUICK_MODEL
from fastdvh._planning.examiner import Examiner, Ground, kept_at
from fastdvh._proofs.branching import Branched, branch, inside, tightest, under
from fastdvh._proofs.programme import Ranges, hull
from fastdvh._sweep.brackets import Brackets, proof_name
from fastdvh._sweep.job import Findings, GoalBound, Job, Plan
from fastdvh._sweep.record import BREAKING_MARGIN
from fastdvh._sweep.work.base import NO_PLAN
from fastdvh._sweep.work.plans import Anchoring
from fastdvh._sweep.worker import Worker

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

_CLIMBS, _CLIMBS_PER_START, _ROUNDS_PER_CLIMB = 9, 3, 5
_RECENT_PLANS = 6
# Of a dose. A plan that breaks a criterion by less may owe that to its limits' tolerance, which
# geometry can magnify, so a proof is still sought.
_CLEARLY = 1e-3


def can_branch(examiner: Examiner) -> bool:
    """Whether an LP takes moments."""
    return examiner.question.protocol.entries <= LARGEST_QUICK_MODEL


def branch_on_criteria(
    examiner: Examiner, numbers: Sequence[int], job: Job, deadline: Deadline
) -> list[Plan]:
    """Share the time among these criteria. Return the last plans that it found."""
    found: list[Floats] = []
    for done, number in enumerate(numbers):
        if deadline.expired() or examiner.is_decided(number, found[-_RECENT_PLANS:], _CLEARLY):
            continue
        own = deadline.share(max(1 / (len(numbers) - done), 0.2))
        denial, solver = examiner.stated(number).denied(), job.options.solver
        branched = branch(examiner.plans, denial, solver, own)
        _settle(examiner, number, branched)
        plans = [] if branched.weights is None else [branched.weights]
        if branched.stuck and not examiner.is_decided(number, plans):
            farther = inside(denial, 1.5 * BREAKING_MARGIN * examiner.plans.unit)
            weights = branch(examiner.plans, farther, solver, own).weights
            plans += [] if weights is None else [weights]
        plans = [w for w in plans if examiner.plans.fault(w, examiner.plans.doses(w)) is None]
        examiner.candidates.setdefault(number, []).extend(plans)
        found += plans
    return [plan for weights in found[-_RECENT_PLANS:] for plan in judged(job, weights)]


def _settle(examiner: Examiner, number: int, found: Branched) -> None:
    """Take the tightest bound that a tree for the criterion's denial proves."""
    (block, criterion), stated = examiner.question.criteria[number], examiner.stated(number)
    plans, certificate, worst = examiner.plans, found.certificate, None
    kept = found.room < 0 and plans.rules_out(stated.denied(), certificate)
    if criterion.point is not None and np.isfinite(found.room):
        steps = math.floor(((stated.most or 0) + Fraction(found.room + 1e-9)) / stated.step) + 1
        worst = float(np.clip(float(steps * stated.step), 0.0, 1.0))
        worst = min(worst, kept_at(criterion, stated)) if kept else worst
    elif criterion.point is None and criterion.budget:
        proven = tightest(plans, block, criterion.stated, found, criterion.budget)
        if (
            proven is not None
            and (stated.sign * (criterion.budget - proven[0]) > 1e-10 * proven[0]) == kept
        ):
            worst, certificate = proven
    if kept or worst is not None:
        worst = kept_at(criterion, stated) if worst is None else worst
        ground = Ground(kept, worst, proof_name(certificate), certificate)
        examiner.settle(number, examiner.checked(number, ground) if criterion.point else ground)


def branch_on_goals(examiner: Examiner, job: Job, brackets: Brackets, deadline: Deadline) -> None:
    """Close each threshold's gap with no MIP, whose tolerances the problem's scale defeats."""
    plans, unit, solver = examiner.plans, examiner.plans.unit, job.options.solver
    # A bound covers the plans within the tolerance, which is wider for the paper's moments.
    eased = [inside(x, -TOLERANCE * unit * (100 if x.kind == "eud" else 1)) for x in plans.limits]
    widened, shown = under(plans, eased), job.goals.size - job.hidden
    if not brackets.has_plan and (first := branch(plans, None, solver, deadline.share(0.3))).stuck:
        brackets.add(Findings(judged(job, first.weights)))
    for goal in range(shown if brackets.has_plan else 0):
        (block, side), own = job.goals.study(goal), deadline.share(1 / (shown - goal) ** 0.5)
        point = plans.read(
            block, f"V{float(job.goals.taus[goal] * unit)!r}Gy{'<' if side > 0 else '>'}=0%"
        )
        while not (brackets.closed[goal] or own.expired()):
            before = brackets.attained[goal]
            volume = Fraction(before + 3e-11)
            kept = point._replace(budget=volume if side == OVER else 1 - volume)
            farther = inside(kept.denied(), (0 if side == OVER else 1.5) * TOLERANCE * unit)
            brackets.add(Findings(judged(job, branch(plans, farther, solver, own).weights)))
            if brackets.attained[goal] > before:
                continue
            found = branch(
                widened, inside(kept.denied(), -TOLERANCE * unit * (side == OVER)), solver, own
            )
            if found.room < 0 and plans.rules_out(kept.denied(), found.certificate):
                brackets.add(
                    Findings(bounds=[GoalBound(goal, float(kept.most or 0), found.certificate)])
                )
            break


def judged(job: Job, weights: Floats | None) -> list[Plan]:
    if weights is None:
        return []
    return job.judged(np.minimum(job.problem.plan_from(weights), job.problem.weight_limits))


def refute(examiner: Examiner, job: Job, brackets: Brackets, deadline: Deadline) -> None:
    """Where there seems to be no plan, have the checker pass a proof of that, or take it back."""

    def is_proven() -> bool:
        goal, certificate = brackets.refutation
        return certificate is not None and examiner.plans.rules_out(
            None, examiner.restated(certificate, goal)
        )

    if is_proven():
        return
    brackets.doubt()
    found = Findings()
    if examiner.plans.rules_out(None):
        found.bounds.append(GoalBound(0, NO_PLAN, checker.Certificate()))
    elif examiner.question.protocol.entries <= LARGEST_AIDING_MODEL:
        tree = branch(examiner.plans, None, job.options.solver, deadline)
        found.bounds += [GoalBound(0, NO_PLAN, tree.certificate)] * (tree.room < 0)
        found.plans += judged(job, tree.weights) * job.exact
    if (
        not (found.bounds or found.plans or deadline.expired())
        and job.exact
        and job.problem.columns.size
    ):
        found = Worker(job).perform(Anchoring.task(None, deadline.seconds, Anchoring.run))
    brackets.add(found)
    if brackets.infeasible and not is_proven():
        brackets.doubt()


def climb(examiner: Examiner, numbers: Sequence[int], job: Job, deadline: Deadline) -> None:
    """Work on each of these criteria in turn, with the engine, until it is decided."""
    from fastdvh._search.anchor import AnchorSearch

    with suppress(OutOfTimeError):
        space = job.space(deadline.expired)
        anchor = AnchorSearch(space, job.problem)
        anchor.advance(deadline.expired)
        if anchor.plan is None:
            return
        waiting = {at: _rounds(examiner, at, space, anchor.plan, deadline) for at in numbers}
        while waiting and not deadline.expired():
            for number, rounds in list(waiting.items()):
                if deadline.expired() or examiner.is_decided(number) or next(rounds, True):
                    del waiting[number]


def _rounds(
    examiner: Examiner, number: int, space: "Space", anchor: Floats, deadline: Deadline
) -> Iterator[None]:
    """Climbs up the hull, which give the proofs, take turns with climbs up tangents."""
    from fastdvh._search.descent import Descent

    (at, criterion), problem, plans = (
        examiner.question.criteria[number],
        examiner.problem,
        examiner.plans,
    )
    system = checker.System(plans, denial := examiner.stated(number).denied())
    one, block, rows = plans.structures[at], problem.blocks[at], examiner.restater.voxel_rows(at)
    weights, free = problem.user_weights(anchor), plans.caps[2]
    if denial.side < 0:  # The engine's weights stop where the DVH does, and a mean goes on.
        weights[free] = np.minimum(system.high[system.weights], plans.max_weight)[free]
    examiner.is_decided(number, [weights])
    yield
    random, latest, study = np.random.default_rng(number), anchor, (at, criterion.side)
    ends, tried = list[checker.Node](), np.zeros(block.shares.size, dtype=bool)
    is_linear = denial.kind == "mean" or denial.most is not None
    for climbs in range(1) if is_linear else count():
        proves = denial.most is None and (denial.convex or not climbs % _CLIMBS_PER_START)
        if climbs >= _CLIMBS and (denial.convex or tried.all()):
            return
        dose, tilt = block.dose(latest)[rows] * plans.unit, random.uniform(0.7, 1.3, rows.size)
        if proves and climbs and not denial.convex:  # Narrower ranges make a tighter hull.
            widths = np.subtract(*system.ranges(ends)[::-1])[one.voxels]
            order = np.argsort(-np.bincount(rows, one.shares * widths) * ~tried, kind="stable")
            for first in range(0, min(int((~tried).sum()), LANES * climbs), LANES):
                tried[chosen := order[first : first + LANES]] = True
                ends += _ends(examiner, at, chosen.tolist(), space, anchor, deadline)
                yield
        if not proves and climbs % _CLIMBS_PER_START == 1:  # From voxels well beyond the criterion.
            dose = criterion.dose * tilt + (dose - dose.mean()) / 10
        level, slopes = _slopes(system, dose, system.ranges(ends), proves=proves)
        if not proves:  # A tilt breaks ties, which would spread the dose evenly.
            slopes = slopes * tilt ** (0.3 * criterion.side)
        if not 0 < (scale := float(one.shares @ slopes)) < np.inf:
            continue
        by_row = np.bincount(rows, one.shares * slopes / scale) / block.shares
        descent, leaf = Descent(space, problem, study, anchor, slopes=by_row), None
        for _ in count() if denial.kind == "mean" else range(_ROUNDS_PER_CLIMB * (1 + 2 * proves)):
            descent.advance(deadline.expired)
            found = problem.user_weights(best := descent.best())
            examiner.candidates[number] = _worst(examiner, number, found)
            if proves and descent.leaf is not None and descent.leaf is not leaf:
                leaf, slope = descent.leaf, criterion.side * by_row
                (node,) = examiner.restater.linear(leaf, study, slope, 1 / scale, level).nodes
                nodes = [*ends, _with_unit_multiplier(system, node, scale, slopes)]
                _settle(examiner, number, Branched(checker.Certificate(nodes), system.value(nodes)))
            yield
            if descent.stalled:
                break
        latest = (latest + best) / 2 if denial.convex else best


def _ends(
    examiner: Examiner,
    block: int,
    rows: list[int],
    space: "Space",
    start: Floats,
    deadline: Deadline,
) -> Iterator[checker.Node]:
    """A floor and a cap for each of these rows."""
    from fastdvh._search.pressing import press_rows

    for study in ((block, UNDER), (block, OVER)):
        leaves = press_rows(space, examiner.problem, study, rows, start, deadline.expired)
        yield from (
            examiner.restater.end(x, study, row) for x, row in zip(leaves, rows, strict=True)
        )


def _slopes(
    system: checker.System, dose: Floats, ranges: Ranges, *, proves: bool
) -> tuple[float, Floats]:
    """A level, and how fast each voxel's dose brings the denial on."""
    denial = system.limits[-1]
    shares, level = system.plans.structures[denial.structure].shares, 0.0
    if denial.most is not None:
        return level, np.ones(dose.size)
    if denial.kind in ("moh", "moc") and (denial.convex or not proves):
        return level, tail_shares(dose, shares, float(denial.at), denial.end) / shares
    if proves:
        level, _, slopes, _ = hull(system, len(system.limits) - 1, dose, ranges)
        return level, np.abs(slopes)
    curve = system.charge(-1, level, *ranges).curve
    assert curve is not None
    with np.errstate(all="ignore"):
        return level, np.abs(curve(np.maximum(dose, 1e-3 * float(denial.level)))[1])


def _with_unit_multiplier(
    system: checker.System, node: checker.Node, scale: float, slopes: Floats
) -> checker.Node:
    """A leaf times `scale`. A convex tail's denial enters by its slacks, and not by a charge."""
    terms, denial = node.terms.reshape(-1, 3) * [1, scale, 1], system.limits[-1]
    node = node._replace(prices=node.prices * scale, multipliers=node.multipliers * scale)
    if denial.kind in ("moh", "moc") and denial.convex:
        own = np.r_[system.plans.structures[denial.structure].shares * slopes, 1.0]
        slacks = np.r_[node.slacks, system.spans[len(system.limits) - 1]]
        node, terms = (
            node._replace(slacks=slacks, multipliers=np.r_[node.multipliers, own]),
            terms[1:],
        )
    return node._replace(terms=terms.ravel())


def _worst(examiner: Examiner, number: int, weights: Floats) -> list[Floats]:
    block, criterion = examiner.question.criteria[number]
    one = examiner.question.protocol.structures[block]
    plans = [weights, *examiner.candidates.get(number, ())]
    return [max(plans, key=lambda plan: criterion.excess(one.dose(plan), one.shares))]
