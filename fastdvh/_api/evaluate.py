"""Anyone's plan, scored on a protocol."""

import os
from typing import TypeAlias

from numpy.typing import ArrayLike

from fastdvh import _checker as checker
from fastdvh._api.cases import CaseLike, Patient, read_patient
from fastdvh._api.inputs import PathLike
from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.protocol import Protocol
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._core.verdicts import scored
from fastdvh._io.protocol.reading import ProtocolLike, Sheets, chosen
from fastdvh._io.recognise import as_path
from fastdvh._io.weights import checked_weights, read_weights
from fastdvh._report.page import Reported
from fastdvh._report.plans.evaluation import Evaluation
from fastdvh._report.plans.structures import planned_structures
from fastdvh._report.repeat import Call

WeightsLike: TypeAlias = PathLike | ArrayLike | Reported


def evaluate(
    case: CaseLike,
    protocol: ProtocolLike,
    weights: WeightsLike,
    *,
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
) -> Evaluation:
    """Score a plan on a protocol's goals and limits. The other arguments are `audit`'s.

    Args:
        weights: One for each beamlet, for the whole course: an array, a result, or the path of a
            saved result, a ``.npy`` file or a text file. Or a matRad file, whose ``resultGUI.w``
            is multiplied by the number of fractions.

    >>> case = {"PTV": [[1, 0], [0, 1]], "Cord": [[0.5, 0], [0, 0.1]]}
    >>> goals = {"PTV": {"criteria": ["Dmin>=50Gy"]}, "Cord": {"criteria": ["Dmax<=24Gy"]}}
    >>> [(goal.achieved, goal.verdict) for goal in evaluate(case, goals, [50, 52]).goals]
    [(50.0, 'met'), (25.0, 'missed')]
    """
    patient = read_patient(case, chosen(protocol, sheet, skip_missing), None, prescription)
    patient.require_priorities()
    plan, whole = weights_of(weights, patient), patient.protocol
    given = weights if isinstance(weights, str | os.PathLike) else plan
    call = Call.of(evaluate, locals(), case=patient.as_given(case), weights=given)
    delivery = patient.delivery(plan)
    structures = tuple(planned_structures(whole.structures, plan, whole.highest_dose))
    broken = broken_limits(whole, plan)
    return Evaluation(scored(whole, plan), broken, delivery.spg, plan, structures, delivery, call)


def weights_of(given: WeightsLike, patient: Patient) -> Floats:
    """A plan for this case."""
    beamlets = patient.protocol.structures[0].matrix.beamlets
    if isinstance(given, str | os.PathLike):
        return read_weights(as_path(given), beamlets, patient.fractions)
    if (weights := getattr(given, "weights", given)) is None:
        raise InputError("this result holds no plan")
    return checked_weights(weights, beamlets)


def broken_limits(protocol: Protocol, weights: Floats) -> tuple[str, ...]:
    """Those that a plan passes by more than their tolerance."""
    plans = plans_of(protocol, statement_of(protocol, protocol.highest_dose))
    doses, slack = plans.doses(weights), checker.TOLERANCE * plans.unit
    broken = [name for limit, name in plans.judged if not plans.holds(limit, doses, slack)]
    for name, most in protocol.weight_texts.items():
        own = plans.spg(weights) if name == "max_spg" else weights.max()
        broken += [f"{name} {most}"] * bool(own > getattr(protocol, name) * (1 + checker.TOLERANCE))
    return tuple(broken)
