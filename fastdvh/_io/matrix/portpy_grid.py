"""PortPy's dose grid, from the map that gives each CT voxel its row of the matrix."""

from typing import Any

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.matrix import Grid
from fastdvh._io.views import grid_of


def dose_grid(rows: Any, sides: Any, origin: Floats | None) -> tuple[Grid, Ints] | None:
    """The grid and each row's voxel in it, if every row is one box of a regular lattice.

    `rows` is the map, and `sides` and `origin` are the CT's. All are by z, y and x.
    """
    if rows.ndim != 3:
        return None
    steps, leads = np.array([_boxes(np.moveaxis(rows, axis, 0)) for axis in range(3)]).T
    z, y, x = ((np.arange(n) + a) // b for n, a, b in zip(rows.shape, leads, steps, strict=True))
    shape = (z[-1] + 1, y[-1] + 1, x[-1] + 1)
    cells, in_plane = np.full(int(rows.max()) + 1, -1), y[:, None] * shape[2] + x
    for plane, number in zip(rows, z, strict=True):
        inside = plane >= 0
        own, found = plane[inside].astype(np.int64), in_plane[inside] + number * shape[1] * shape[2]
        cells[own] = np.where((known := cells[own]) < 0, found, known)
        if (cells[own] != found).any():
            return None
    if np.unique(placed := cells[cells >= 0]).size < placed.size:
        return None
    centre = None if origin is None else origin + ((steps - 1) / 2 - leads) * sides
    grid = grid_of(shape, steps * sides, "zyx", centre)
    return None if grid is None else (grid, cells)


def _boxes(rows: Any) -> tuple[int, int]:
    """Along the first axis, the CT voxels in a box, and how many the first box lacks."""
    inside = rows >= 0
    edges = np.flatnonzero(((rows[1:] != rows[:-1]) & inside[1:] & inside[:-1]).any(axis=(1, 2)))
    if edges.size > 1:
        step = int(np.gcd.reduce(np.diff(edges)))
        return step, -int(edges[0] + 1) % step
    filled = np.flatnonzero(inside.any(axis=(1, 2)))  # Two boxes at most span it.
    edge = int(edges[0] + 1 if edges.size else filled[0])
    step = int(max(edge - filled[0], filled[-1] + 1 - edge))
    return step, -edge % step


def grown_on_ct(mask: Bools, margin: float, sides: Any) -> Bools:
    """A mask by z, y and x, grown by a margin in mm, or shrunk by one below 0, in PortPy's steps.

    Some steps go to the 18 nearest voxels, and the rest to the 8 around it in its slice, so the
    margin is wider along a diagonal than a round one is. `sides` are a voxel's, by x, y and z.
    """
    from scipy import ndimage

    across, _, along = (max(round(abs(margin) / side), 1) for side in sides)
    rounds = max(across // along, 1)
    steps = max(round(across / rounds), 1)
    in_space, in_slice = (
        (ndimage.binary_dilation, ndimage.maximum_filter)
        if margin > 0
        else (ndimage.binary_erosion, ndimage.minimum_filter)
    )
    mask = in_space(mask, ndimage.generate_binary_structure(3, 2), iterations=steps)
    width = 2 * (rounds - 1) * steps + 1
    return np.asarray(in_slice(mask, size=(1, width, width), mode="constant"), dtype=bool)
