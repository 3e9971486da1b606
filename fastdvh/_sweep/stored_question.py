"""A question as a saved result holds it. Version 1 has only an organ's moments and a target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from fastdvh._core.limits import Limit
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moments import Moments, Pair, Reading
from fastdvh._core.normalising import with_target
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._sweep.record import Question

LISTS = ("moments", "shifts", "mean_tails", "cvars")


def roles(question: Question) -> list[str]:
    """What the record calls each structure's matrix."""
    if question.organ.moments is not None:
        return ["organ", "target"][: len(question.sources)]
    return [f"structure{number}" for number in range(len(question.sources))]


def problem_record(question: Question) -> dict[str, Any]:
    """All that defines the question, as JSON. The moment system is in normalised dose."""
    sources = zip(roles(question), question.sources, strict=True)
    record: dict[str, Any] = {"target_sha256": None}
    record |= {f"{role}_sha256": source.digest for role, source in sources if source}
    record["target_dose"] = question.target_dose and list(question.target_dose)
    if (moments := question.organ.moments) is not None:
        reference = question.organ.reference
        record |= {
            "reference": reference and [reference.dose.tolist(), reference.volume.tolist()],
            "mean": moments.mean,
            **{name: [list(pair) for pair in getattr(moments, name)] for name in LISTS},
            "function_budgets": [limit.budget for limit in moments.functions],
        }
    if question.format_version > 1:
        record["max_weight"] = question.protocol.max_weight
        record["structures"] = [
            {
                "name": one.name,
                "limits": [limit.record() for limit in one.limits],
                "criteria": [criterion.record() for criterion in one.criteria],
                "of": one.parent,
                "voxels": None if one.voxels is None else one.voxels.tolist(),
            }
            for one in question.protocol.structures
        ]
    return record


class _Stored(NamedTuple):
    name: str
    limits: tuple[Limit, ...] = ()
    criteria: tuple[Limit, ...] = ()
    parent: str | None = None
    voxels: tuple[int, ...] = ()


class StoredProtocol:
    """The inverse of `problem_record`, but for the matrices and any own moment functions."""

    def __init__(self, record: dict[str, Any], reading: Any) -> None:
        """A record of another form raises LookupError, TypeError or ValueError."""
        if reading not in get_args(Reading):
            raise ValueError
        self._moments = None
        if "mean" in record or "structures" not in record:
            lists: dict[str, Any] = {
                name: tuple(Pair(float(at), float(budget)) for at, budget in record[name])
                for name in LISTS
            }
            self._moments = Moments(reading, float(record["mean"]), **lists)
        dose = record["target_dose"]
        self._target_dose = None if dose is None else (float(dose[0]), float(dose[1]))
        self._max_weight = record.get("max_weight") and float(record["max_weight"])
        self.structures = [
            _Stored(
                str(one["name"]),
                tuple(map(Limit.from_record, one["limits"])),
                tuple(map(Limit.from_record, one["criteria"])),
                one["of"],
                tuple(map(int, one["voxels"] or ())),
            )
            for one in record.get("structures", ())
        ] or [_Stored("Organ")]

    @property
    def roles(self) -> list[str]:
        """Those of the matrices that it needs."""
        if self._moments is not None:
            return ["organ", "target"][: 1 + (self._target_dose is not None)]
        return [f"structure{at}" for at, one in enumerate(self.structures) if one.parent is None]

    def label(self, role: str) -> str:
        """What a message calls one of the `roles`."""
        number = role.removeprefix("structure")
        return role if number == role else self.structures[int(number)].name

    def on(self, matrices: Sequence[DoseMatrix]) -> Protocol:
        """The protocol, given a matrix for each of the `roles`."""
        if self._moments is not None:
            first = self.structures[0]
            organ = Structure(first.name, matrices[0], first.limits, moments=self._moments)
            return with_target(organ, (*matrices, None)[1], self._target_dose)
        whole = (one.name for one in self.structures if one.parent is None)
        bare = {name: Structure(name, rows) for name, rows in zip(whole, matrices, strict=True)}
        structures = []
        for name, limits, criteria, parent, voxels in self.structures:
            own = bare[name] if parent is None else bare[parent].part(name, np.array(voxels))
            structures.append(replace(own, limits=limits, criteria=criteria))
        return Protocol(tuple(structures), self._max_weight)
