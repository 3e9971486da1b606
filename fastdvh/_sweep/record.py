"""A sweep's result as plain data: what was asked, and what was found at each threshold."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastdvh._bracket.certificate import Certificate
from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.limits import Limits
from fastdvh._core.matrix import DoseMatrix
from fastdvh._sweep.brackets import Brackets, Proof, Status
from fastdvh._sweep.job import Job

_HASHED_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """The bracket at one threshold: `attained` ≤ the worst-case DVH ≤ `proven`.

    `tau` is in the result's unit, and volumes are fractions. ``matrix @ weights`` is the dose that
    gives `attained`; both are None if no plan is known. `proof` names what gave `proven`, and both
    are None if there is no plan at all.
    """

    tau: float
    reference: float | None
    moment_only: float
    proven: float | None
    attained: float | None
    status: Status
    proof: Proof | None
    weights: Floats | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return vars(self) | {"weights": None if self.weights is None else self.weights.tolist()}


@dataclass(frozen=True)
class Source:
    """A dose matrix, and how to read it again if it came from a file."""

    matrix: DoseMatrix
    path: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)  # of `read_matrix`
    seconds: float = 0.0  # that reading it took

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of its shape, entries and volumes, whatever file format held them."""
        csr, digest = self.matrix.csr, hashlib.sha256()
        volumes = np.zeros(0) if self.matrix.volumes is None else self.matrix.volumes
        arrays = (np.array(csr.shape), csr.indptr, csr.indices, csr.data, volumes)
        for array, kind in zip(arrays, ("<i8", "<i8", "<i4", "<f8", "<f8"), strict=True):
            for first in range(0, array.size, _HASHED_AT_ONCE):
                digest.update(array[first : first + _HASHED_AT_ONCE].astype(kind).data)
        return digest.hexdigest()


@dataclass(frozen=True)
class Question:
    """A sweep's input, in the user's unit but for `limits`."""

    organ: Source
    target: Source | None
    target_dose: tuple[float, float] | None
    reference: DVH | None
    limits: Limits
    max_dose: float
    unit: str | None
    doses: Floats  # the thresholds
    formulation: str
    options: dict[str, Any]  # the rest, for the record


@dataclass(frozen=True)
class Evidence:
    """What stands behind the proven values, one entry per threshold."""

    certificates: list[Certificate | None]
    solver_bounds: list[float | None]  # below 0 where the solver found no plan at all


def points_of(
    question: Question, job: Job, brackets: Brackets, *, interrupted: bool
) -> tuple[SweepPoint, ...]:
    """The brackets as the user sees them."""
    feasible, reference, points = not brackets.infeasible, question.reference, []
    volumes = [None] * job.taus.size
    if reference is not None:
        volumes = reference.volume_at(question.doses).tolist()
    for index, plan in enumerate(brackets.plans):
        points.append(
            SweepPoint(
                tau=float(question.doses[index]),
                reference=volumes[index],
                moment_only=float(brackets.moment_only[index]),
                proven=float(brackets.proven[index]) if feasible else None,
                attained=None if plan is None else float(brackets.attained[index]),
                status=brackets.status(index, interrupted=interrupted),
                proof=brackets.proofs[index] if feasible else None,
                weights=None if plan is None else job.problem.user_weights(plan),
            )
        )
    return tuple(points)


def evidence_of(brackets: Brackets) -> Evidence:
    """The certificates and the solver's bounds."""
    bounds = [bound if bound < np.inf else None for bound in brackets.solver_bounds.tolist()]
    return Evidence(list(brackets.certificates), bounds)
