"""A question as a saved result holds it. Version 1 has only an organ's moments and a target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from fastdvh._core.limits import Limit
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moments import Moments, Pair
from fastdvh._core.normalising import with_target
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.paper import Reading
from fastdvh._sweep.record import OrganRecord, Question

LISTS = ("moments", "shifts", "mean_tails", "cvars")


def roles(question: Question) -> list[str]:
    """What the record calls each structure's matrix."""
    if question.record is not None:
        return ["organ", "target"][: len(question.sources)]
    return [f"structure{number}" for number in range(len(question.sources))]


def problem_record(question: Question) -> dict[str, Any]:
    """All that defines the question, as JSON. The moment system is in normalised dose."""
    sources = zip(roles(question), question.sources, strict=True)
    record: dict[str, Any] = {"target_sha256": None, "target_dose": None}
    record |= {f"{role}_sha256": source.digest for role, source in sources if source}
    structures = question.protocol.structures
    if question.record is not None:
        (moments, typed, target_dose), reference = question.record, question.organ.reference
        structures = (replace(question.organ, limits=typed), *structures[1:])
        record |= {
            "target_dose": target_dose and list(target_dose),
            "reference": reference and [reference.dose.tolist(), reference.volume.tolist()],
            "mean": moments.mean,
            **{name: [list(pair) for pair in getattr(moments, name)] for name in LISTS},
            "function_budgets": [limit.budget for limit in moments.functions],
        }
    if not question.is_one_organ:
        record["max_weight"] = question.protocol.max_weight
        record |= {"max_spg": question.protocol.max_spg} if question.protocol.max_spg else {}
        record["structures"] = [
            {
                "name": one.name,
                "limits": [limit.record() for limit in one.limits],
                "criteria": [criterion.record() for criterion in one.criteria],
                "of": one.parent,
                "voxels": None if one.voxels is None else one.voxels.tolist(),
            }
            | ({"minimise": [[x.record(), w] for x, w in one.minimise]} if one.minimise else {})
            for one in structures
        ]
    return record


class _Stored(NamedTuple):
    name: str
    limits: tuple[Limit, ...] = ()
    criteria: tuple[Limit, ...] = ()
    parent: str | None = None
    voxels: tuple[int, ...] = ()
    minimise: tuple[tuple[Limit, float], ...] = ()


class StoredProtocol:
    """The inverse of `problem_record`, but for the matrices and any own moment functions."""

    def __init__(self, record: dict[str, Any], reading: Any, max_dose: float) -> None:
        """A record of another form raises LookupError, TypeError or ValueError."""
        if reading not in get_args(Reading):
            raise ValueError
        self._max_weight = record.get("max_weight") and float(record["max_weight"])
        self._max_spg = record.get("max_spg") and float(record["max_spg"])
        self.structures = [
            _Stored(
                str(one["name"]),
                tuple(map(Limit.from_record, one["limits"])),
                tuple(map(Limit.from_record, one["criteria"])),
                one["of"],
                tuple(map(int, one["voxels"] or ())),
                tuple((Limit.from_record(x), float(w)) for x, w in one.get("minimise", ())),
            )
            for one in record.get("structures", ())
        ] or [_Stored("Organ")]
        self.organ, self._max_dose = None, max_dose
        if "mean" in record or "structures" not in record:
            lists: dict[str, Any] = {
                name: tuple(Pair(float(at), float(budget)) for at, budget in record[name])
                for name in LISTS
            }
            if any(order <= 1 or budget < 0 for order, budget in lists["moments"]):
                raise ValueError
            moments, dose = Moments(reading, float(record["mean"]), **lists), record["target_dose"]
            ends = None if dose is None else (float(dose[0]), float(dose[1]))
            self.organ = OrganRecord(moments, self.structures[0].limits, ends)

    @property
    def roles(self) -> list[str]:
        """Those of the matrices that it needs."""
        if self.organ is not None:
            return ["organ", "target"][: 1 + (self.organ.target_dose is not None)]
        return [f"structure{at}" for at, one in enumerate(self.structures) if one.parent is None]

    def label(self, role: str) -> str:
        """What a message calls one of the `roles`."""
        number = role.removeprefix("structure")
        return role if number == role else self.structures[int(number)].name

    def on(self, matrices: Sequence[DoseMatrix]) -> Protocol:
        """The protocol, given a matrix for each of the `roles`."""
        if self.organ is not None:
            limits = self.organ.moments.limits(self._max_dose, "") + self.organ.others
            organ = Structure(self.structures[0].name, matrices[0], limits)
            return with_target(organ, (*matrices, None)[1], self.organ.target_dose)
        whole = (one.name for one in self.structures if one.parent is None)
        bare = [Structure(name, rows) for name, rows in zip(whole, matrices, strict=True)]
        parents, unused = {one.name: one for one in bare}, iter(bare)
        structures = []
        for name, limits, criteria, parent, voxels, terms in self.structures:
            own = next(unused) if parent is None else parents[parent].part(name, np.array(voxels))
            structures.append(replace(own, limits=limits, criteria=criteria, minimise=terms))
        return Protocol(tuple(structures), self._max_weight, self._max_spg)
