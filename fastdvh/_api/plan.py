"""The paper's (Planning) model."""

import math
import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, ReferenceLike, as_reference
from fastdvh._api.sources import as_source
from fastdvh._api.sweep import dose_range
from fastdvh._core.arrays import finite_vector
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._planning.asking import FromReference, Texts, ask, parse_texts
from fastdvh._planning.rules import rule
from fastdvh._planning.solving import solve_request
from fastdvh._planning.structures import Request, Structure
from fastdvh._report.plan import PlanResult, plan_result
from fastdvh._report.repeat import Call
from fastdvh._solvers.registry import check_solver


@dataclass(frozen=True)
class Organ:
    """An organ for `plan`, with its own limits. Each field is as `plan`'s argument of that name."""

    matrix: MatrixLike
    reference: ReferenceLike | None = None
    _: KW_ONLY
    structure: str | None = None
    limits: Texts = ()
    max_dose: float | None = None
    moments: ArrayLike | None = None
    shifts: ArrayLike | None = None
    mean_tails: ArrayLike = ()
    cvars: ArrayLike = ()
    dose_volume: ArrayLike = ()


def plan(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    *,
    target_dose: tuple[float, float],
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_limits: Texts = (),
    structure: str | None = None,
    limits: Texts = (),
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    dose_volume: ArrayLike = (),
    organs: Sequence[Organ] = (),
    prescription: float | None = None,
    solver: str = "highs",
    time_limit: float = 120.0,
) -> PlanResult:
    """Minimise the organ's mean dose, with every target voxel within `target_dose`.

    The limits are those of `sweep` under the upper reading: the reference's, or typed `limits`.
    Dose-volume points, typed as ``"V20Gy<=35%"`` or taken from the reference at the doses in
    `dose_volume`, are met exactly by a MIP. `organs` are further organs with their own limits.
    `target_limits` are lower limits such as ``"gEUD(-10)>=48Gy"``. An infeasible request is a
    result, whose `conflict` names a smallest set of limits that cannot hold together.

    >>> found = plan([[1, 3]], target=[[2, 2]], target_dose=(50, 55), limits=["Dmax<=40Gy"])
    >>> found.status, round(found.objective, 3)
    ('optimal', 25.0)
    """
    given, began = dict(locals()), time.monotonic()
    check_solver(solver)
    if not (isinstance(time_limit, Real) and 0 < time_limit < math.inf):
        raise InputError(f"`time_limit` must be a positive number of seconds, not {time_limit}")
    if (ends := dose_range(target_dose)) is None or (target is None and target_structure is None):
        raise InputError(
            "plan needs `target` MATRIX or `target_structure`, and `target_dose` LO:HI"
        )
    if not (0 <= ends[0] <= ends[1] and ends[1] > 0):
        raise InputError(
            f"`target_dose` {ends[0]:g}:{ends[1]:g} must have 0 ≤ LO ≤ HI and HI above 0"
        )
    if not (isinstance(organs, Sequence) and all(isinstance(organ, Organ) for organ in organs)):
        raise InputError("organs must be a list of Organ objects")
    first = Organ(**{name: given[name] for name in Organ.__dataclass_fields__})
    read = [replace(o, matrix=as_source(o.matrix, o.structure)) for o in (first, *organs)]
    treated = as_source(matrix if target is None else target, target_structure)
    structures = [_structure(organ, at, prescription) for at, organ in enumerate(read)]
    unit = "Gy" if structures[0].reference is None else structures[0].reference.unit
    for one in structures:
        if one.matrix.beamlets != treated.matrix.beamlets:
            raise InputError(
                f"the target has {treated.matrix.beamlets} beamlets and {quoted(one.name)} "
                f"{one.matrix.beamlets}; all matrices must come from one set of beams"
            )
        if one.reference is not None and one.reference.unit != unit:
            raise InputError(f"the reference of {quoted(one.name)} is not in the first's dose unit")
    lower = parse_texts(target_limits, "`target_limits`", prescription, unit, target=True)
    structures.append(Structure(treated.matrix.name or "Target", treated.matrix, lower))
    request = Request(tuple(structures), *ends)
    outcome = solve_request(request, solver, time_limit - (time.monotonic() - began))
    call = Call.of(
        plan, given | {"matrix": read[0].matrix, "target": treated, "organs": read[1:] or ()}
    )
    return plan_result(request, outcome, unit, time.monotonic() - began, call)


def _structure(organ: Organ, number: int, prescription: float | None) -> Structure:
    matrix = organ.matrix.matrix
    curve = None if organ.reference is None else as_reference(organ.reference, organ.structure)
    name = matrix.name or (curve and curve.name) or f"Organ {number + 1 if number else ''}".strip()
    named = FromReference(organ.moments, organ.shifts, organ.mean_tails, organ.cvars)
    doses = finite_vector(organ.dose_volume, "`dose_volume`").tolist()
    if doses and (curve is None or min(doses) <= 0):
        raise InputError("`dose_volume` takes doses above 0, and its volumes from a reference DVH")
    if curve is None and not (organ.limits or named):
        if organ.max_dose is None:
            return Structure(name, matrix, ())
        organ = replace(organ, limits=f"Dmax<={organ.max_dose}Gy")
    asked = ask(
        curve, named, organ.limits, (), organ.max_dose, "upper", prescription, dose_volume=True
    )
    if curve is not None and doses:
        points = [rule("volume", at, float(curve.volume_at(at)), asked.unit) for at in doses]
        asked = replace(asked, typed=(*asked.typed, *points))
    rules = asked.rules(asked.cap or 1.0)
    for one in rules:
        if one.point is not None and (not one.point[0] or (one.strict and not one.limit)):
            raise InputError(f"`limits`: {quoted(one.text)} leaves no room. Use a value above 0")
    if asked.cap is not None:
        rules.append(rule("max", None, asked.cap, asked.unit))
    return Structure(name, matrix, tuple(dict.fromkeys(rules)), curve)
