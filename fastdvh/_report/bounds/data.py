"""The geometry-free bounds as plain data, which their text and their plots are made from."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats
from fastdvh._core.documents import document
from fastdvh._core.dvh import DVH
from fastdvh._moments.proof import Proof
from fastdvh._moments.terms import Chebyshev, Monomial, PositivePart, Term
from fastdvh._planning.checks import Check
from fastdvh._report.bounds.budgets import Budget


@dataclass(frozen=True)
class DualFunction:
    """The function of dose that proves a bound: Σ coefficient × term(dose / max_dose).

    It lies on or above the step at τ for an upper bound, and on or below it for a lower one. The
    same sum over the terms' budgets is the bound.
    """

    max_dose: float
    _terms: tuple[tuple[float, Term], ...] = field(repr=False)

    def __call__(self, dose: ArrayLike) -> Floats:
        """Its value at each dose."""
        x = np.asarray(dose, dtype=np.float64) / self.max_dose
        return np.asarray(sum(weight * term.shape(x) for weight, term in self._terms))

    @property
    def terms(self) -> list[dict[str, Any]]:
        """Each term's kind (power, hinge, chebyshev or function), at, coefficient and budget."""

        def named(term: Term) -> dict[str, Any]:
            if isinstance(term.shape, Monomial):
                return {"kind": "power", "at": term.shape.order}
            if isinstance(term.shape, PositivePart):
                return {"kind": "hinge", "at": term.shape.at}
            if isinstance(term.shape, Chebyshev):
                span = [term.shape.low, term.shape.high]
                return {"kind": "chebyshev", "at": term.shape.degree, "range": span}
            return {"kind": "function", "at": term.shape.function.name}

        return [
            named(term) | {"coefficient": weight, "budget": term.budget}
            for weight, term in self._terms
        ]


@dataclass(frozen=True)
class BoundProof:
    """The distribution that reaches a bound, and the function that proves it. Either may be None.

    Under ``dominated``, `dominating` is the dose above each atom that obeys the moment limits.
    `gap` is how far the tight value may lie inside the bound.
    """

    doses: tuple[float, ...] | None
    masses: tuple[float, ...] | None
    dominating: tuple[float, ...] | None
    dual: DualFunction | None
    gap: float

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return document(self, "dual") | {"dual": self.dual and self.dual.terms}


@dataclass(frozen=True)
class BoundPoint:
    """The bounds on the DVH at one threshold. They are None if the inner LP is infeasible."""

    tau: float
    reference: float | None
    lower: float | None
    upper: float | None
    lower_proof: BoundProof | None = field(default=None, repr=False)
    upper_proof: BoundProof | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return document(self)


@dataclass(frozen=True)
class BoundData:
    """The fields of `BoundResult`."""

    method: str
    reading: str
    max_dose: float
    unit: str | None
    limits: tuple[Budget, ...]
    points: tuple[BoundPoint, ...]
    reference: DVH | None
    checks: tuple[Check, ...] = ()
    _capped: bool = field(default=True, repr=False)  # if not, `max_dose` only ends the dose axis

    @property
    def status(self) -> Literal["solved", "infeasible"]:
        """Only the inner LP can be infeasible."""
        return "infeasible" if self.points[0].upper is None else "solved"


@dataclass(frozen=True)
class BeamPoint:
    """The worst DVH at one threshold and its plan. Both are None if no plan obeys the limits."""

    tau: float
    reference: float
    moment_only: float
    attained: float | None
    weights: tuple[float, ...] | None


@dataclass(frozen=True)
class BeamData:
    """The fields of `BeamResult`."""

    reading: str
    max_dose: float
    unit: str | None
    limits: tuple[Budget, ...]
    points: tuple[BeamPoint, ...]
    reference: DVH

    @property
    def status(self) -> Literal["solved", "infeasible"]:
        """Under ``relaxed`` the beams may be unable to reach the mean within the other limits."""
        return "infeasible" if self.points[0].attained is None else "solved"


def proof_in_unit(proof: Proof, tau: float, max_dose: float) -> BoundProof:
    """A normalised proof in the user's unit, in which `tau` is."""
    dual = None if proof.dual is None else DualFunction(max_dose, proof.dual)
    if proof.atoms is None:
        return BoundProof(None, None, None, dual, proof.gap)
    share, below = tau / max_dose, float(np.nextafter(tau, 0.0))

    def in_unit(doses: Floats) -> tuple[float, ...]:
        """Rounding must not move an atom across τ."""
        return tuple(
            tau
            if x == share
            else (max(x * max_dose, tau) if x > share else min(x * max_dose, below))
            for x in doses.tolist()
        )

    doses, masses, dominating = proof.atoms
    above = None if dominating is None else in_unit(dominating)
    return BoundProof(in_unit(doses), tuple(masses.tolist()), above, dual, proof.gap)
