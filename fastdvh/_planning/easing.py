"""Raising the budgets of limits on the studied structure until they leave a plan."""

from collections.abc import Sequence

from fastdvh._core.arrays import Floats
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Structure
from fastdvh._planning.selection import typed_limit
from fastdvh._planning.trials import Trials

_HALVINGS = 6
_SHARE_FOR_A_TRY = 0.08  # of the time that is left; most give up far sooner
_ROOM = 1.004  # A search cannot move from a plan that is right at a limit.


def plan_within(trials: Trials, limits: Sequence[Limit], start: Floats) -> Floats | None:
    """A plan that obeys the protocol and these limits, if a brief search finds one."""
    return trials.attempt([(0, limit) for limit in limits], _SHARE_FOR_A_TRY, start).weights


def nearest_plan(trials: Trials, limits: Sequence[Limit], start: Floats) -> Floats:
    """A plan that obeys these limits, or else comes as far from `start` towards them as it can."""
    if (found := plan_within(trials, limits, start)) is not None:
        return found
    organ = trials.protocol.structures[0]
    excesses = [max(limit.excess(organ.dose(start), organ.shares), 0.0) for limit in limits]
    failed, reached, plan = 0.0, 1.0, start
    for _ in range(_HALVINGS):
        share = (failed + reached) / 2
        pairs = zip(limits, excesses, strict=True)
        eased = [typed_limit(x.quantity, x.budget + share * excess) for x, excess in pairs]
        if (found := plan_within(trials, eased, plan)) is None:
            failed = share
        else:
            reached, plan = share, found
    # The first search may have given up only because it began so far away.
    found = None if failed else plan_within(trials, limits, plan)
    return plan if found is None else found


def eased_for(plan: Floats, organ: Structure, limits: Sequence[Limit]) -> list[Limit]:
    """The limits, with any that this plan breaks raised to leave it a little room."""
    dose = organ.dose(plan)
    return [
        typed_limit(limit.quantity, limit.quantity.value(_ROOM * dose, organ.shares))
        if limit.excess(dose, organ.shares) > 0
        else limit
        for limit in limits
    ]
