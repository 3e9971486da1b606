"""A protocol as the checker takes it: the limits' texts, and rows of one matrix."""

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.limits import Limit, reading_of
from fastdvh._core.problem import Problem
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.paper import FirstMoment, OwnMoment

_ANY_VOLUME = Fraction(1, 10**40)  # the step of a structure that has no voxels


def stated_limits(structure: Structure) -> list[Limit]:
    """Those that a text can state: all but a user's own moment functions."""
    return [limit for limit in structure.limits if not isinstance(limit.quantity, OwnMoment)]


def statement_of(protocol: Protocol, max_dose: float, checks: Iterable[Limit] = ()) -> Any:
    """As JSON. The `checks` are criteria on the first structure."""
    structures = []
    for number, one in enumerate(protocol.structures):
        texts = (*one.limits, *one.criteria, *(() if number else checks))
        units = next((limit.typed.units for limit in texts if limit.typed), None)
        volume = units and units.volume
        has_moments = any(isinstance(limit.quantity, FirstMoment) for limit in one.limits)
        said = {
            "of": one.parent,
            "voxels": None if one.voxels is None else one.voxels.tolist(),
            "prescription": units and units.prescription,
            "volume": None if volume == one.matrix.total_volume else volume,
            "reading": reading_of(one.limits) if has_moments else None,
        }
        limits = [limit.stated for limit in stated_limits(one)]
        structures.append(
            {"name": one.name, "limits": limits} | {k: v for k, v in said.items() if v is not None}
        )
    statement = {"max_weight": protocol.max_weight, "max_dose": max_dose, "structures": structures}
    if protocol.max_spg and protocol.leaves:
        return statement | {"max_spg": protocol.max_spg, "leaves": protocol.leaves.as_lists()}
    return statement


def plans_of(protocol: Protocol, statement: Any) -> checker.Plans:
    """The checker's view of a statement, on a protocol's matrices."""
    own = [one.matrix for one in protocol.structures if one.parent is None]
    wholes = {id(matrix._view.whole): matrix._view.whole for matrix in own}
    heights = np.cumsum([0, *(whole.shape[0] for whole in wholes.values())])
    firsts, (matrix, *others) = dict(zip(wholes, heights, strict=False)), wholes.values()
    if others:
        matrix = scipy.sparse.vstack([matrix, *others], format="csr")
    rows = [(x._view.numbers + firsts[id(x._view.whole)], x.volumes) for x in own]
    return checker.Plans(statement, matrix, rows)


class Typed(NamedTuple):
    """What makes the checker's plans on a normalised problem's own matrix, which workers share."""

    statement: Any
    wholes: list[tuple[Ints, Floats | None]]

    @classmethod
    def of(cls, protocol: Protocol, max_dose: float, problem: Problem) -> Self:
        """The problem is the protocol's."""
        pairs = zip(protocol.structures, problem.blocks, strict=True)
        wholes = [
            (
                x.rows.numbers if x.voxel_rows is None else x.rows.numbers[x.voxel_rows],
                one.matrix.volumes,
            )
            for one, x in pairs
            if one.parent is None
        ]
        return cls(statement_of(protocol, max_dose), wholes)

    def plans(self, problem: Problem) -> checker.Plans:
        """The checker's view."""
        return checker.Plans(self.statement, problem.blocks[0].rows.whole, self.wholes)


def without_voxels(limit: Limit, budget: float | None = None) -> checker.Limit:
    """A limit on a structure that can be divided at will, perhaps with another budget."""
    units = limit.typed and limit.typed.units
    volume = units and units.volume and f"{units.volume:.15g}"
    return _read(limit.stated, 0, _ANY_VOLUME, (units and units.prescription, volume), budget)


_read = lru_cache(4096)(checker.read)
