"""Whether limits guarantee a criterion: the answer, from the plans and proofs at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.documents import document
from fastdvh._core.forms import OVER
from fastdvh._core.limits import Limit, volume_beyond
from fastdvh._planning.advice import Tightening, tightening
from fastdvh._planning.limits_alone import (
    breaking_distribution,
    guarantees,
    worst_case,
)
from fastdvh._sweep.record import mirrored


@dataclass(frozen=True, eq=False)
class Check:
    """The answer to one criterion, which asks for `volume` at the dose `tau`.

    No dose within the limits is worse there than `proven`, and `proof` names why. One has
    `attained`. Both are DVH values, so worse is higher if `side` is over, and else lower. For a
    criterion that is no point of the DVH, such as a mean, `volume` is None, `tau` is its budget,
    and they are values of its quantity.

    A dose that breaks the criterion is the plan `weights` or, with no geometry, the distribution of
    `doses` and `masses`. `proven` is None if no plan obeys the limits, or if nothing bounds the
    quantity. `criterion` is as typed, and `understood` is in Gy and percent.

    Where a solver finds it guaranteed and no certificate bears that out, the answer is undecided,
    and `solver_view` says so. `survives_interpolation` says whether a guaranteed point would also
    hold in a program that interpolates between voxels, as PortPy and matRad do. `achieved` is the
    worst plan's value in the criterion's own terms, and so a dose for ``D95%``.
    """

    criterion: str
    answer: Literal["guaranteed", "can_be_violated", "undecided"]
    tau: float
    volume: float | None
    proven: float | None
    attained: float | None
    proof: str | None
    tightening: Tightening | None = None
    weights: Floats | None = field(default=None, repr=False)
    doses: tuple[float, ...] | None = None
    masses: tuple[float, ...] | None = None
    structure: str | None = None
    side: Literal["over", "under"] = "over"
    understood: str = ""
    solver_view: Literal["guaranteed"] | None = None
    survives_interpolation: bool | None = None
    achieved: float | None = None

    @property
    def gap(self) -> float | None:
        """How far `attained` is from `proven`."""
        if self.proven is None:
            return None
        unknown = float(self.side == "under" and self.volume is not None)
        return abs(self.proven - (unknown if self.attained is None else self.attained))

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return document(self) | {"gap": self.gap}


def check_distributions(criterion: Limit, limits: Sequence[Limit], unit: str | None) -> Check:
    """The answer over all dose distributions."""
    worst = worst_case(criterion, limits)
    found = undecided(criterion, unit, worst, "geometry-free")
    if guarantees(limits, criterion):
        tight = criterion.point is not None and all(x.side == criterion.side for x in limits)
        return replace(found, answer="guaranteed", attained=found.proven if tight else None)
    found = replace(found, tightening=tightening(criterion, limits, unit))
    if (breaking := breaking_distribution(criterion, limits)) is None:
        return found
    doses, masses = (tuple(array.tolist()) for array in breaking)
    attained = shown(criterion, badness(criterion, *breaking))
    return replace(found, answer="can_be_violated", attained=attained, doses=doses, masses=masses)


def undecided(criterion: Limit, unit: str | None, worst: float, proof: str | None) -> Check:
    """A criterion with a bound on its `badness`, and no answer yet."""
    point = criterion.point
    return Check(
        criterion.text,
        "undecided",
        criterion.budget if point is None else point.dose,
        None if point is None else round(mirrored(point.volume, point.side), 15),
        shown(criterion, worst) if np.isfinite(worst) else None,
        None,
        proof,
        side="over" if criterion.side == OVER else "under",
        understood=criterion.spelling(unit),
    )


def badness(criterion: Limit, dose: Floats, shares: Floats) -> float:
    """What `worst_case` bounds."""
    if criterion.point is None:
        return criterion.quantity.value(dose[shares > 0], shares[shares > 0])
    return volume_beyond(criterion.point, dose, shares)


def shown(criterion: Limit, worst: float) -> float:
    """A `badness` as results give it."""
    return worst if criterion.point is None else mirrored(worst, criterion.side)
