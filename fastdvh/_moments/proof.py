"""A bound at one τ, with the distribution that reaches it and the function that proves it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._moments.terms import VOLUME, Term

Side: TypeAlias = Literal["lower", "upper"]
Dual: TypeAlias = tuple[tuple[float, Term], ...]  # Σ coefficient × shape(x)


class Atoms(NamedTuple):
    """A distribution of normalised dose. Under `dominated`, `dominating` holds each atom's e."""

    doses: Floats
    masses: Floats
    dominating: Floats | None = None

    def volume_at(self, tau: float) -> float:
        """Its DVH."""
        return float(self.masses[self.doses >= tau].sum())


@dataclass(frozen=True)
class Proof:
    """`value` bounds the DVH. It is the `dual`'s coefficients times their budgets.

    An upper bound's dual lies on or above the step 1[x ≥ τ], and a lower bound's on or below it.
    Where the limits pin an atom at τ itself, no such function exists, and `dual` is None.
    """

    value: float
    atoms: Atoms | None = None
    dual: Dual | None = None
    gap: float = 0.0  # how far the tight value may be from `value`


def constant_dual(value: float) -> Dual:
    """The proof of a bound of 0 or 1 that holds for every dose."""
    return ((value, VOLUME),)


def point_mass(dose: float, dominating: float | None = None) -> Atoms:
    """All the volume at one dose."""
    return Atoms(
        np.array([dose]), np.ones(1), None if dominating is None else np.array([dominating])
    )


def just_below(dose: float) -> float:
    """The highest dose that does not count at `dose`."""
    return float(np.nextafter(dose, 0.0))
