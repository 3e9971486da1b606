"""From the arguments of `sweep`, `profile` and `export` to a question."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.cases import Patient, read_patient
from fastdvh._api.inputs import as_reference
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.block import forms_of, span_of
from fastdvh._core.budgets import DEFAULT_THRESHOLDS, resolve_thresholds
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import Texts, parse_limits, require_possible
from fastdvh._core.normalising import with_target
from fastdvh._core.problem import SIDES
from fastdvh._core.words import Units
from fastdvh._io.protocol.binding import units_of
from fastdvh._planning.one_organ import FromReference, ask, with_criteria
from fastdvh._sweep.record import OrganRecord, Question

# What a protocol says for itself.
_OF_ONE_ORGAN = (
    "reference",
    "limits",
    "max_dose",
    "moments",
    "shifts",
    "mean_tails",
    "cvars",
    "functions",
    "volume",
    "target",
    "target_structure",
    "target_dose",
    "target_limits",
    "dose_volume",
    "organs",
)


def question_of(given: dict[str, Any], default_reading: str) -> Question:
    """The question that the keywords of `sweep` ask. Any may be missing.

    In `given`, each matrix is replaced by its source, for the script that repeats the run.
    """
    if (side := SIDES.get(str(given.get("side", "over")).lower())) is None:
        raise InputError(f"`side` must be over or under, not {given['side']!r}")
    if given.get("protocol") is None:
        return _of_one_organ(given, side, default_reading)
    patient = studied_patient(given, criteria=False)
    return _of_patient(patient, given.get("tau"), given.get("checks", ()), side)


def studied_patient(given: dict[str, Any], *, criteria: bool) -> Patient:
    """The case and the protocol among these keywords, with the `structure` first."""
    refuse_beside_protocol(given)
    if given["structure"] is None:
        raise InputError("with a `protocol`, name the `structure` to study")
    keys = ("matrix", "protocol", "structure", "prescription")
    patient = read_patient(*map(given.get, keys), criteria=criteria)  # type: ignore[arg-type]
    given["matrix"] = patient.as_given(given["matrix"])
    return patient


def refuse_beside_protocol(given: Mapping[str, Any]) -> None:
    """Raise InputError for a keyword that a protocol would silently override."""
    for name in _OF_ONE_ORGAN:
        value = given.get(name)
        if value is not None and not (isinstance(value, list | tuple) and not value):
            raise InputError(f"a `protocol` holds every limit, so leave out `{name}`")
    if given.get("reading") not in (None, "upper"):
        raise InputError(f"a `protocol` has the upper reading, not `reading` {given['reading']}")


def dose_range(given: tuple[float, float] | None) -> tuple[float, float] | None:
    """The two ends of `target_dose`."""
    if given is None:
        return None
    ends = finite_vector(given, "`target_dose`")
    if ends.size != 2:
        raise InputError("`target_dose` takes two doses, the lowest and the highest")
    return float(ends[0]), float(ends[1])


def _of_one_organ(given: dict[str, Any], side: int, default_reading: str) -> Question:
    structure, target = given.get("structure"), given.get("target")
    curve = None if given["reference"] is None else as_reference(given["reference"], structure)
    if target is None and given.get("target_structure") is not None:
        target = given["matrix"]
    organ = given["matrix"] = as_source(given["matrix"], structure)
    treated = None if target is None else as_source(target, given.get("target_structure"))
    given["target"] = treated
    named = FromReference(**{k: given[k] for k in FromReference.__dataclass_fields__ if k in given})
    volume = organ.matrix.total_volume if given.get("volume") is None else given["volume"]
    texts = given.get("limits", ()), given.get("checks", ())
    units = Units(given.get("prescription"), volume)
    asked = ask(curve, named, *texts, given.get("max_dose"), given.get("reading"), units)
    top, ends = asked.cap_for(organ.matrix), dose_range(given.get("target_dose"))
    first = asked.structure(organ.matrix, top, default_reading)
    moments = asked.moments(top, default_reading)
    typed = asked.limits(top, capped=True) if moments.reading == "upper" else ()
    return Question(
        with_target(first, None if treated is None else treated.matrix, ends, asked.unit),
        (organ,) if treated is None else (organ, treated),
        top,
        asked.unit,
        asked.thresholds(given.get("tau"), top),
        side,
        tuple((0, criterion) for criterion in asked.criteria),
        OrganRecord(moments, typed, ends),
    )


def _of_patient(patient: Patient, tau: ArrayLike | None, checks: Texts, side: int) -> Question:
    protocol, written = patient.protocol, patient.written
    organ, top = protocol.structures[0], protocol.highest_dose
    criteria = parse_limits(checks, "`checks`", units_of(written, written.entries[0], organ))
    require_possible(criteria, "`checks`")
    if tau is None:
        low, high = span_of(forms_of(organ.limits))
        high = min(high, top)
        doses = np.linspace(min(low, high), high, DEFAULT_THRESHOLDS + 1)[1:].round(12)
    else:
        doses = finite_vector(tau, "`tau`")
    top = max(top, float(doses.max(initial=0.0)), *(criterion.dose for criterion in criteria))
    if not top:
        raise InputError("the protocol names no dose above 0")
    structures = tuple(replace(one, criteria=()) for one in protocol.structures)
    return Question(
        replace(protocol, structures=structures),
        patient.sources,
        top,
        "Gy",
        with_criteria(resolve_thresholds(doses, top), criteria, top),
        side,
        tuple((0, criterion) for criterion in criteria),
    )
