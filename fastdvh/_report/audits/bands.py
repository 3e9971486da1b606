"""The band that holds a structure's DVH under every plan that obeys a protocol."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import forms_of, most_beyond, span_of
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.judge import dvh_of
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._planning.checks import Check
from fastdvh._report.envelope import envelope
from fastdvh._report.sweeps.run import RunState
from fastdvh._sweep.record import BREAKING_MARGIN

_STEPS = 500
_MOST_UNJUDGED = 12  # With more structures than this, those with no criterion are left out.


class Band(NamedTuple):
    """At each dose, every plan's DVH is from `lower` to `upper`.

    `plans` has a row for the DVH of each real plan that is known.
    """

    structure: Structure
    checks: tuple[Check, ...]
    doses: Floats
    lower: Floats
    upper: Floats
    plans: Floats


def bands_of(state: RunState) -> list[Band]:
    """A band for each structure, but none for a part that has only limits."""
    question = state.question
    structures = question.protocol.structures
    weights = [*(x.weights for x in state.points if x.weights is not None), *state.witnesses]
    distinct = {plan.tobytes(): plan for plan in weights}
    doses = [question.protocol.doses(plan) for plan in distinct.values()]
    shown = [at for at, one in enumerate(structures) if one.criteria or not one.parent]
    if len(shown) > _MOST_UNJUDGED:
        shown = [at for at in shown if structures[at].criteria]
    return [_band(state, at, [own[at] for own in doses]) for at in shown]


def _band(state: RunState, block: int, planned: Sequence[Floats]) -> Band:
    question = state.question
    one, top = question.protocol.structures[block], question.max_dose
    owners = zip(question.criteria, state.checks, strict=True)
    checks = tuple(check for (owner, _), check in owners if owner == block)
    low, high = _span(question.protocol, one)
    proven = list(_proven(state, block, checks))
    # A proof counts a voxel from a tolerance short of its dose, so it is used only past that.
    margin = BREAKING_MARGIN * top
    corners = np.array([low, high, *(x.dose for x in one.limits), *(tau for _, tau, _ in proven)])
    hottest = max((float(dose.max()) for dose in planned), default=top)
    end = 1.04 * float(np.clip(hottest, top, 1.5 * top))
    doses = np.unique(np.r_[np.linspace(0, end, _STEPS + 1), corners - margin, corners + margin])
    doses = doses[(doses >= 0) & (doses <= end)]
    upper = np.where(doses > high, 0.0, envelope(one.limits, doses))
    lower = np.where(doses <= low, 1.0, 1 - most_beyond(forms_of(one.limits), UNDER, doses))
    for side, tau, volume in proven:  # A DVH never rises.
        if side == OVER:
            upper = np.where(doses >= tau + margin, np.minimum(upper, volume), upper)
        else:
            lower = np.where(doses <= tau - margin, np.maximum(lower, volume), lower)
    curves = np.array([dvh_of(dose, one.shares, doses, 0.0) for dose in planned])
    return Band(one, checks, doses, lower, upper, curves.reshape(len(planned), doses.size))


def _span(protocol: Protocol, one: Structure) -> tuple[float, float]:
    """A part's voxels are also within the minimum and the maximum of its whole."""
    whole = [x for x in protocol.structures if x.name in (one.name, one.parent)]
    return span_of(form for x in whole for form in forms_of(x.limits))


def _proven(
    state: RunState, block: int, checks: Sequence[Check]
) -> Iterator[tuple[int, float, float]]:
    """The side, the dose and the DVH value of each bound on one structure."""
    goals = state.question.goals
    for at, point in enumerate(state.points):
        if goals.blocks[at] == block and point.proven is not None:
            yield int(goals.sides[at]), point.tau, point.proven
    for check in checks:
        if check.volume is not None and check.proven is not None:
            yield OVER if check.side == "over" else UNDER, check.tau, check.proven
