"""Where a matRad case's beamlets lie: `dij` numbers each column's beam and ray in `stf`."""

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.errors import InputError
from fastdvh._io.guards import MAX_BEAMLETS
from fastdvh._io.matrix.blocks import indices
from fastdvh._io.matrix.mat_values import Cell, Value
from fastdvh._io.views import placed_beamlets


def beamlet_places(dij: Value, stf: Value, columns: Bools | None) -> Floats | None:
    """`Places.beamlets` of the chosen columns, or None if `stf` is missing or is not this dij's."""
    if columns is None or not stf.size:
        return None
    try:
        beams, rays = (_numbers(dij, key, columns) for key in ("beamNum", "rayNum"))
        table = np.empty((beams.size, 4))
        for beam in np.unique(beams).tolist():
            own = beams == beam
            table[own] = _beam(stf, beam, rays[own])
    except (InputError, LookupError, ValueError):  # The doses can be used without them.
        return None
    return placed_beamlets(*table.T)


def _numbers(dij: Value, key: str, columns: Bools) -> Ints:
    """matRad counts from 1, and pyRadPlan from 0."""
    numbers = dij.field(key).numbers()
    return indices(numbers, MAX_BEAMLETS, key, first=int(numbers.min() > 0))[columns]


def _beam(stf: Value, beam: int, rays: Ints) -> Floats:
    listed, (used, back) = _field(stf, "ray", beam), np.unique(rays, return_inverse=True)
    centres = [_field(listed, "rayPos_bev", ray).numbers() for ray in used.tolist()]
    x, _, z = np.array(centres)[back].T
    scanned = _field(stf, "radiationMode", beam).text() not in ("photons", "")
    width = 0.0 if scanned else _field(stf, "bixelWidth", beam).scalar() or np.nan
    return np.column_stack(np.broadcast_arrays(x, z, width, width))


def _field(records: Value, name: str, at: int) -> Value:
    """A field of a struct array, or of a cell of structs."""
    return records.element(at).field(name) if isinstance(records, Cell) else records.field(name, at)
