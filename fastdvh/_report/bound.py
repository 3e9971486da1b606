"""The results of the geometry-free bounds and of one and two beams, in the user's unit."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.files import atomic_path, write_text
from fastdvh._core.limits import Limits
from fastdvh._moments.proof import Proof
from fastdvh._moments.terms import Chebyshev, Hinge, Power, Term, own

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Budget(NamedTuple):
    """One limit as a planner would enter it: a moment as its gEUD, and doses in their unit."""

    kind: Literal["mean", "geud", "shift", "mean_tail", "cvar", "function"]
    at: float | str | None  # the order, dose or level, or a function's name
    value: float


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
            if isinstance(term.shape, Power):
                return {"kind": "power", "at": term.shape.order}
            if isinstance(term.shape, Hinge):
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
        lists = {name: getattr(self, name) for name in ("doses", "masses", "dominating")}
        return {
            name: None if values is None else list(values) for name, values in lists.items()
        } | {
            "dual": None if self.dual is None else self.dual.terms,
            "gap": self.gap,
        }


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
        proofs = {"lower_proof": self.lower_proof, "upper_proof": self.upper_proof}
        values = {name: getattr(self, name) for name in ("tau", "reference", "lower", "upper")}
        return values | {name: proof and proof.to_dict() for name, proof in proofs.items()}


@dataclass(frozen=True)
class BoundResult:
    """What `bound` found. `unit` is ``"Gy"``, or None for normalised dose."""

    method: str
    reading: str
    max_dose: float
    unit: str | None
    limits: tuple[Budget, ...]
    points: tuple[BoundPoint, ...]
    reference: DVH | None

    @property
    def status(self) -> Literal["solved", "infeasible"]:
        """Only the inner LP can be infeasible."""
        return "infeasible" if self.points[0].upper is None else "solved"

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "reading": self.reading,
            "status": self.status,
            "max_dose": self.max_dose,
            "unit": self.unit,
            "limits": [limit._asdict() for limit in self.limits],
            "points": [point.to_dict() for point in self.points],
        }

    def plot(self) -> "Figure":
        """The reference and the band between the bounds."""
        from fastdvh._report.bound_plot import plot_bound

        return plot_bound(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``bound.json``, ``bound.csv`` and ``bound.png``."""
        columns = ("tau", "reference", "lower", "upper")
        _save(Path(folder) / "bound", self.to_dict(), columns, self.plot())


@dataclass(frozen=True)
class BeamPoint:
    """The worst DVH at one threshold and its plan. Both are None if no plan obeys the limits."""

    tau: float
    reference: float
    moment_only: float
    attained: float | None
    weights: tuple[float, ...] | None


@dataclass(frozen=True)
class BeamResult:
    """What `beam_bound` found."""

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

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "format_version": FORMAT_VERSION,
            "reading": self.reading,
            "status": self.status,
            "max_dose": self.max_dose,
            "unit": self.unit,
            "limits": [limit._asdict() for limit in self.limits],
            "points": [asdict(p) | {"weights": p.weights and list(p.weights)} for p in self.points],
        }

    def plot(self) -> "Figure":
        """The reference, the geometry-free bound and the worst case with these beams."""
        from fastdvh._report.bound_plot import plot_beams

        return plot_beams(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``beams.json``, ``beams.csv`` and ``beams.png``."""
        columns = ("tau", "reference", "moment_only", "attained")
        _save(Path(folder) / "beams", self.to_dict(), columns, self.plot())


def budgets_of(limits: Limits, max_dose: float) -> tuple[Budget, ...]:
    """The limits in the user's unit. Under ``upper`` a shift is given as its mean tail."""

    def dose(share: float) -> float:
        return float(f"{share * max_dose:.15g}")

    shifts, tails = limits.shifts, limits.mean_tails
    if limits.reading == "upper":
        shifts, tails = (), shifts + tails
    return (
        Budget("mean", None, dose(limits.mean)),
        *(Budget("geud", at, dose(budget ** (1 / at))) for at, budget in limits.moments),
        *(Budget("shift", dose(s.at), dose(limits.absolute_budget(s))) for s in shifts),
        *(Budget("mean_tail", dose(at), dose(budget)) for at, budget in tails),
        *(Budget("cvar", at, dose(budget)) for at, budget in limits.cvars),
        *(Budget("function", own(f).name, b * own(f)._scale) for f, b in limits.functions),
    )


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


def write_table(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    """Write these columns of each row as CSV, with the format's version."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, "format_version"])
    writer.writerows([*(row[column] for column in columns), FORMAT_VERSION] for row in rows)
    write_text(path, text.getvalue())


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a figure in the format that the suffix names."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)


def _save(stem: Path, document: dict[str, Any], columns: Sequence[str], figure: "Figure") -> None:
    write_json(stem.with_suffix(".json"), document)
    write_table(stem.with_suffix(".csv"), columns, document["points"])
    write_figure(stem.with_suffix(".png"), figure)
