"""Which of a matRad case's doses is read: the scenario, and the RBE that multiplies it."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._io.guards import MAX_STRUCTURES, check_count, shown, warn
from fastdvh._io.matrix.mat_values import Cell, Compressed, Matrix, Value

_MOST_LISTED = 20


class Scenario(NamedTuple):
    """One element of ``dij.physicalDose``, whose first dimension runs over CT phases."""

    dose: Matrix
    phase: int


def choose_scenario(path: Path, dij: Value, plan: Value, wanted: int | None) -> Scenario:
    """The wanted scenario, or else the one that the plan calls nominal, or else the first."""
    cells = dij.field("physicalDose")
    shape = cells.shape if isinstance(cells, Cell) else (1, 1)
    check_count(math.prod(shape), 100 * MAX_STRUCTURES, "scenarios")
    matrices = {
        number: dose
        for number, dose in enumerate(cells.elements(), 1)
        if isinstance(dose, Matrix) and len(dose.shape) == 2 and dose.size
    }
    if not matrices:
        raise InputError("its dij has no physicalDose matrix")
    filled = [number for number, dose in matrices.items() if _has_dose(dose)] or [min(matrices)]
    known = ", ".join(map(str, filled[:_MOST_LISTED])) + ", ..." * (len(filled) > _MOST_LISTED)
    if wanted is not None and wanted not in filled:
        raise InputError(f"`scenario` {wanted} is missing or empty. Those with dose: {known}")
    if wanted is None:
        nominal = [number for number in _unshifted(plan, shape) if number in filled]
        wanted = (nominal or filled)[0]
        if filled != [1]:
            why = "which its pln calls nominal" if nominal else "which need not be the nominal one"
            warn(
                f"{shown(path)}: scenario {wanted} was read, {why}; `scenario` chooses among "
                f"those with dose: {known}"
            )
    return Scenario(matrices[wanted], (wanted - 1) % shape[0])


def rbe_of(path: Path, dij: Value, height: int, physical: bool) -> Floats | None:
    """One RBE for all voxels or one for each, or None for the physical dose."""
    if physical:
        return None
    if any(isinstance(dij.field(key).first(), Compressed) for key in ("mAlphaDose", "alphaDose")):
        warn(f"{shown(path)}: its biological dose is not linear in the weights, and is not used")
    stored = dij.field("RBE").first()
    rbe = stored.numbers() if stored.size in (1, height) else np.empty(0)
    if not stored.size or (rbe.size == stored.size and ((rbe == 1).all() or not rbe.any())):
        return None  # Absent matrices are saved as 0.
    if rbe.size != stored.size or not (np.isfinite(rbe).all() and rbe.min() >= 0):
        warn(
            f"{shown(path)}: its RBE is neither a constant nor a number for each dose voxel, so "
            "the physical dose was read; `physical_dose` asks for that"
        )
        return None
    which = f"constant RBE, {rbe[0]:g}"
    if rbe.size > 1:
        which = f"RBE per voxel, {rbe.min():g} to {rbe.max():g}"
    warn(f"{shown(path)}: its dose was multiplied by its {which}; `physical_dose` leaves that out")
    return rbe


def _has_dose(dose: Matrix) -> bool:
    """matRad fills the scenarios that it does not calculate with nothing, or with zeros."""
    if isinstance(dose, Compressed):
        return bool(dose.parts()[0][-1])
    return any(block.doses.size for block in dose.blocks())


def _unshifted(plan: Value, shape: tuple[int, ...]) -> list[int]:
    """The scenarios with no set-up or range error, where ``pln.multScen`` is a plain struct."""
    errors, places = (plan.field("multScen").field(key) for key in ("scenForProb", "linearMask"))
    count = places.shape[0]
    tables = errors.numbers(), places.numbers()
    if not count or tables[1].size != 3 * count or tables[0].size not in (5 * count, 6 * count):
        return []
    still = ~tables[0].reshape(-1, count)[-5:].any(axis=0)  # x, y, z and two range errors
    strides = np.cumprod([1, *shape[:2]])
    return [int(1 + strides @ (place - 1)) for place in tables[1].reshape(3, count).T[still]]
