"""Limits and criteria by structure, in the user's unit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.fluence import Leaves
from fastdvh._core.limits import Limit
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.quantities.extremes import Maximum, Minimum
from fastdvh._core.text import quoted

if TYPE_CHECKING:
    from fastdvh._core.overlap import Overlap

_RECENT_PLANS = 32  # Answers, checkpoints and plots all ask for the doses of the same few.


@dataclass(frozen=True)
class Structure:
    """A structure of the case, or a part of one, with what is asked of it."""

    name: str
    matrix: DoseMatrix
    limits: tuple[Limit, ...] = ()
    criteria: tuple[Limit, ...] = ()
    reference: DVH | None = None
    parent: str | None = None
    voxels: Ints | None = None  # a part's rows in its parent
    minimise: tuple[tuple[Limit, float], ...] = ()  # quantities with their weights, as "at most 1"

    @classmethod
    def target(
        cls, matrix: DoseMatrix, low: float, high: float, unit: str | None = "Gy"
    ) -> "Structure":
        """A structure whose every voxel must be in a range."""
        if not (0 <= low <= high < np.inf and high > 0):
            raise InputError(f"`target_dose` {low:g}:{high:g} must have 0 ≤ LO ≤ HI and HI above 0")
        ends = Limit.spelt(Minimum(), low, unit, False), Limit.spelt(Maximum(), high, unit)
        return cls(matrix.name or "Target", matrix, ends)

    @cached_property
    def shares(self) -> Floats:
        """Each voxel's share of the volume."""
        volumes = self.matrix.volumes
        volumes = np.ones(self.matrix.voxels) if volumes is None else volumes
        return np.asarray(volumes / volumes.sum())

    def dose(self, weights: Floats) -> Floats:
        """Its dose, in double precision."""
        return self.matrix._rows.times(weights)

    def part(self, name: str, voxels: Ints) -> "Structure":
        """Some of its rows, with nothing asked of them yet."""
        within = voxels if self.voxels is None else self.voxels[voxels]
        matrix = self.matrix._part(voxels, name)
        return Structure(name, matrix, parent=self.parent or self.name, voxels=within)


@dataclass(frozen=True)
class Protocol:
    """Structures over one set of beamlets. The first is the one under study."""

    structures: tuple[Structure, ...]
    max_weight: float | None = None
    max_spg: float | None = None

    def __post_init__(self) -> None:
        first = self.structures[0]
        for other in self.structures:
            if other.matrix.beamlets != first.matrix.beamlets:
                raise InputError(
                    f"{quoted(other.name)} has {other.matrix.beamlets} beamlets and "
                    f"{quoted(first.name)} {first.matrix.beamlets}; all matrices must come from "
                    "one set of beams"
                )
        if self.max_spg and self.leaves is None:
            raise InputError(
                "max_spg needs each beamlet's place in its beam, and the case does not give those. "
                "A matRad file has them in stf. Without them, use max_weight"
            )

    @cached_property
    def leaves(self) -> Leaves | None:
        """Where its beamlets lie, if that is known."""
        return Leaves.of(self.structures[0].matrix)

    @property
    def weight_texts(self) -> dict[str, str]:
        """Its limits on the weights."""
        limits = {"max_weight": self.max_weight, "max_spg": self.max_spg}
        return {name: f"{most:g}" for name, most in limits.items() if most}

    @property
    def criteria(self) -> list[tuple[int, Limit]]:
        """Each criterion, with its structure's number."""
        return [(at, one) for at, owner in enumerate(self.structures) for one in owner.criteria]

    @property
    def entries(self) -> int:
        """The non-zeros of all structures together."""
        return sum(owner.matrix._rows.entries for owner in self.structures)

    @property
    def highest_dose(self) -> float:
        """The highest dose that it names, or 1 if that is 0. Tolerances are shares of this."""
        doses = (one.dose for owner in self.structures for one in owner.limits + owner.criteria)
        return max(doses, default=0.0) or 1.0

    def doses(self, weights: Floats) -> list[Floats]:
        """Each structure's dose. A voxel that structures share is multiplied once."""
        return self._overlap.times(weights)

    @cached_property
    def _overlap(self) -> "Overlap":
        from fastdvh._core.overlap import Overlap  # Reading a protocol needs no Numba.

        return Overlap([owner.matrix._rows for owner in self.structures], _RECENT_PLANS)

    def texts(self) -> dict[str, tuple[str, ...]]:
        """The limits as typed, by structure, and any cap on the weights."""
        texts = {
            one.name: tuple(x.text for x in one.limits) for one in self.structures if one.limits
        }
        return texts | {name: (most,) for name, most in self.weight_texts.items()}

    def with_limits(self, limits: Iterable[tuple[int, Limit]]) -> Self:
        """The protocol with these limits after its structures' own."""
        structures = list(self.structures)
        for number, limit in limits:
            owner = structures[number]
            structures[number] = replace(owner, limits=(*owner.limits, limit))
        return replace(self, structures=tuple(structures))

    def changed(self, number: int, structure: Structure) -> Self:
        """The protocol with one structure replaced, or added at the end."""
        return replace(
            self, structures=(*self.structures[:number], structure, *self.structures[number + 1 :])
        )
