"""From the arguments of `sweep`, `profile` and `export` to a question."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.cases import Patient, read_patient
from fastdvh._api.inputs import ReferenceLike, as_reference
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.block import forms_of, span_of
from fastdvh._core.budgets import DEFAULT_THRESHOLDS, resolve_thresholds
from fastdvh._core.case import Source
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import Texts, parse_limits, require_possible
from fastdvh._core.normalising import with_target
from fastdvh._core.problem import SIDES
from fastdvh._core.words import Units
from fastdvh._io.protocol.binding import units_of
from fastdvh._io.protocol.reading import ProtocolLike, Sheets, chosen
from fastdvh._planning.one_organ import FromReference, ask, with_criteria
from fastdvh._sweep.record import OrganRecord, Question


@dataclass
class Subject:
    """What a public function is asked to study. Each field is as `sweep`'s or `plan`'s argument.

    Reading it replaces each matrix by its source, for the script that repeats the run.
    """

    matrix: Any = None
    protocol: ProtocolLike | None = None
    structure: str | None = None
    side: str = "over"
    tau: ArrayLike | None = None
    checks: Texts = ()
    prescription: float | None = None
    reading: str | None = None
    sheet: Sheets = None
    skip_missing: bool = False
    _: KW_ONLY  # A protocol says the rest for itself.
    reference: ReferenceLike | None = None
    limits: Texts = ()
    max_dose: float | None = None
    volume: float | None = None
    named: FromReference = field(default_factory=FromReference)
    target: Any = None
    target_structure: str | None = None
    target_dose: tuple[float, float] | None = None
    target_limits: Texts = ()
    dose_volume: ArrayLike = ()
    organs: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if self.protocol is None and (self.sheet or self.skip_missing):
            raise InputError("`sheet` and `skip_missing` need a `protocol`")

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From a function's arguments, of which any may be missing."""

        def among(kind: Any) -> dict[str, Any]:
            return {one.name: arguments[one.name] for one in fields(kind) if one.name in arguments}

        return replace(cls(**among(cls)), named=FromReference(**among(FromReference)))

    def question(self, default_reading: str) -> Question:
        """What a sweep of it asks."""
        if (side := SIDES.get(str(self.side).lower())) is None:
            raise InputError(f"`side` must be over or under, not {self.side!r}")
        if self.protocol is None:
            return self._of_one_organ(side, default_reading)
        return _of_patient(self.patient(criteria=False), self.tau, self.checks, side)

    def patient(self, *, criteria: bool, whole: bool = False) -> Patient:
        """The case and the protocol, with the `structure` first. The `whole` case needs none."""
        self.refuse_beside_protocol()
        if (self.structure is None and not whole) or self.protocol is None:
            raise InputError("with a `protocol`, name the `structure` to study")
        protocol = chosen(self.protocol, self.sheet, self.skip_missing)
        given = self.matrix, protocol, self.structure, self.prescription
        patient = read_patient(*given, criteria=criteria)
        self.matrix = patient.as_given(self.matrix)
        return patient

    def refuse_beside_protocol(self) -> None:
        """Raise InputError for an argument that a protocol would silently override."""
        own = {x.name: getattr(self, x.name) for x in fields(self) if x.kw_only} | {"named": None}
        for name, value in (own | vars(self.named)).items():
            if value is not None and not (isinstance(value, list | tuple) and not value):
                raise InputError(f"a `protocol` holds every limit, so leave out `{name}`")
        if self.reading not in (None, "upper"):
            raise InputError(f"a `protocol` has the upper reading, not `reading` {self.reading}")

    def read_matrices(self) -> tuple[Source, Source | None]:
        """The organ's, and any target's."""
        if self.target is not None or self.target_structure is not None:
            file = self.matrix if self.target is None else self.target
            self.target = as_source(file, self.target_structure)
        self.matrix = as_source(self.matrix, self.structure)
        return self.matrix, self.target

    def _of_one_organ(self, side: int, default_reading: str) -> Question:
        curve = None if self.reference is None else as_reference(self.reference, self.structure)
        organ, treated = self.read_matrices()
        volume = organ.matrix.total_volume if self.volume is None else self.volume
        units = Units(self.prescription, volume)
        asked = ask(curve, self.named, self.limits, self.checks, self.max_dose, self.reading, units)
        top, ends = asked.cap_for(organ.matrix), dose_range(self.target_dose)
        first = asked.structure(organ.matrix, top, default_reading)
        moments = asked.moments(top, default_reading)
        typed = asked.limits(top, capped=True) if moments.reading == "upper" else ()
        return Question(
            with_target(first, None if treated is None else treated.matrix, ends, asked.unit),
            (organ,) if treated is None else (organ, treated),
            top,
            asked.unit,
            asked.thresholds(self.tau, top),
            side,
            tuple((0, criterion) for criterion in asked.criteria),
            OrganRecord(moments, typed, ends),
        )


def dose_range(given: tuple[float, float] | None) -> tuple[float, float] | None:
    """The two ends of `target_dose`."""
    if given is None:
        return None
    ends = finite_vector(given, "`target_dose`")
    if ends.size != 2:
        raise InputError("`target_dose` takes two doses, the lowest and the highest")
    return float(ends[0]), float(ends[1])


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
