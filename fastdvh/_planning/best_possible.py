"""For a goal that a plan does not meet, a proven value that no plan passes.

The plans are those that obey the limits and keep each goal of a higher priority at its verdict.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol
from fastdvh._core.quantities.cold_tail import ColdTail
from fastdvh._core.quantities.extremes import Maximum, Minimum
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail
from fastdvh._core.verdicts import level_kept, rank
from fastdvh._planning.request import Proof, Request
from fastdvh._planning.trials import Owned, Trials
from fastdvh._proofs.branching import Branched, branch, tightest
from fastdvh._proofs.restating import Restater

_HALVINGS, _ROUNDS, _SECONDS_TO_BRANCH = 14, 30, 5.0


def best_possible(trials: Trials, weights: Floats) -> tuple[Request, dict[int, Proof]]:
    """The protocol with the kept goals among its limits, and each unmet goal's proof."""
    protocol, proofs = trials.protocol, {}
    doses, owners = protocol.doses(weights), protocol.structures
    levels = [level_kept(goal, doses[at], owners[at].shares) for at, goal in protocol.criteria]
    pairs = list(zip(protocol.criteria, levels, strict=True))
    kept = [(at, replace(x, priority=goal.priority)) for (at, goal), x in pairs if x]
    stated = Request(protocol.with_limits(kept), trials.typed.max_dose)
    unmet = [number for number, ((_, goal), level) in enumerate(pairs) if level is not goal]
    unmet.sort(key=lambda n: isinstance(pairs[n][0][1].quantity, Mean))  # Those take the longest.
    for done, number in enumerate(unmet):
        at, goal = protocol.criteria[number]
        keeps = [
            [n for n, x in enumerate(one.limits) if n < len(own.limits) or rank(x) < rank(goal)]
            for one, own in zip(stated.protocol.structures, owners, strict=True)
        ]
        higher = [(owner, x) for owner, x in kept if rank(x) < rank(goal)]
        plans, deadline = (
            stated.plans.keeping(keeps),
            trials.deadline.share(1 / (len(unmet) - done)),
        )
        achieved = goal.quantity.value(doses[at], owners[at].shares)
        proof = _proof(trials, plans, higher, (at, goal), (weights, achieved), deadline)
        if proof is not None:
            proofs[number] = Proof(proof.certificate._replace(keeps=keeps), proof.bound)
    return stated, proofs


def _proof(
    trials: Trials,
    plans: checker.Plans,
    higher: Owned,
    owned: tuple[int, Limit],
    found: tuple[Floats, float],
    deadline: Deadline,
) -> Proof | None:
    (at, goal), (weights, achieved) = owned, found

    def ruled_out(value: float, deadline: Deadline | None = None) -> checker.Certificate | None:
        denial, bare = plans.read(at, goal.stated, value), checker.Certificate()
        if plans.rules_out(denial, bare):
            return bare
        if deadline is None or deadline.expired():
            return None
        tree = branch(plans, denial, trials.solver, deadline.share(0.3))
        holds = tree.room < 0 and plans.rules_out(denial, tree.certificate)
        return tree.certificate if holds else None

    far = 0.0 if goal.at_most else 1.0 if goal.quantity.is_volume else 2 * trials.typed.max_dose
    is_mean = isinstance(goal.quantity, Mean) and not trials.is_exact
    solving = deadline.share(1.0, _SECONDS_TO_BRANCH) if trials.is_exact else None
    proof = _bisected(lambda value: ruled_out(value, solving), far, achieved)
    if is_mean and (mean := mean_proof(trials, plans, higher, owned, weights, deadline)):
        better = proof is None or (mean.bound > proof.bound) == goal.at_most
        proof = mean if better else proof
    if proof is None and (goal.at_most or goal.quantity.is_volume):
        return Proof(checker.Certificate(), far)
    return proof


def _bisected(
    ruled_out: Callable[[float], checker.Certificate | None], far: float, near: float
) -> Proof | None:
    """The value nearest to `near` that is ruled out."""
    proof = None
    for _ in range(_HALVINGS * (far != near)):
        if (certificate := ruled_out(middle := (far + near) / 2)) is None:
            near = middle
        else:
            proof, far = Proof(certificate, middle), middle
    return proof


def mean_proof(
    trials: Trials,
    plans: checker.Plans,
    higher: Owned,
    owned: tuple[int, Limit],
    weights: Floats,
    deadline: Deadline,
) -> Proof | None:
    """By the engine, with each point of the DVH eased to its convex hull."""
    from fastdvh._search.descent import Descent

    (at, goal), relaxed = owned, _hulls(trials.protocol.with_limits(higher), plans)
    if trials.space is None or relaxed is None:
        return None
    request, side = trials.request([]).under(relaxed), -goal.side
    problem, budget = request.problem, plans.unit * goal.at_most or goal.budget
    descent = Descent(trials.space, problem, (at, side), problem.plan_from(weights))
    for _ in range(_ROUNDS):
        if not (deadline.expired() or descent.gap < 0.003):
            descent.advance(deadline.expired)
    if descent.leaf is None:
        return None
    restater, text = Restater(plans, relaxed, problem), f"Dmean{'>' if goal.at_most else '<'}=0Gy"
    certificate = restater.linear(descent.leaf, (at, side), float(side), 1.0, 0.0)
    room = checker.System(plans, plans.read(at, text, budget).denied()).value(certificate.nodes)
    proven = tightest(plans, at, text, Branched(certificate, room), budget)
    return None if proven is None else Proof(proven[1], proven[0])


def _hulls(protocol: Protocol, plans: checker.Plans) -> Protocol | None:
    """A convex limit in each one's place, as the checker would charge it. None if one has none."""
    (low, high, _), stated, structures = plans.box(None), iter(plans.limits), []
    for number, one in enumerate(protocol.structures):
        voxels, limits = plans.structures[number].voxels, []
        for limit, own in zip(one.limits, stated, strict=False):
            dose, over = float(own.at), own.side == OVER
            if own.most == 0:
                limit = Limit(Maximum() if over else Minimum(), dose, over)
            elif own.most is not None:
                ends = (high if over else low)[voxels]
                reach = float(np.max(own.side * (ends - dose), initial=1e-9))
                tail = ColdTail(dose) if own.side == UNDER else MeanTail(dose)
                limit = Limit(tail, float(own.most) * min(reach, 1e3 * plans.unit))
            elif limit.form is None:
                return None
            limits.append(replace(limit, exact=False))
        structures.append(replace(one, limits=tuple(limits)))
    return replace(protocol, structures=tuple(structures))
