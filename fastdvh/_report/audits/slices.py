"""A slice of a plan's dose, through the voxels that break a criterion."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.matrix import Grid, sampling_steps
from fastdvh._core.protocol import Protocol


class Slice(NamedTuple):
    """One plane across z, indexed by y and then x. The `dose` is NaN where no row gives one.

    `sampled` names the structures whose rows stand for the voxels around them too.
    """

    number: int  # from 1
    slices: int
    spacing: tuple[float, float]  # in mm, along y and x
    dose: Floats
    masks: dict[str, Bools]
    offending: Bools
    sampled: tuple[str, ...]


def grid_of(protocol: Protocol) -> tuple[Grid, dict[str, Ints]] | None:
    """The grid that all the structures share, and each one's voxels in it."""
    grids, voxels = set(), dict[str, Ints]()
    for one in sorted(protocol.structures, key=lambda one: one.parent is not None):
        if one.parent is not None:
            voxels[one.name] = voxels[one.parent][one.voxels]
            continue
        _, rows, _, (grid, cells, *_) = one.matrix._view
        if grid is None or cells is None or cells[rows].min() < 0:
            return None
        voxels[one.name] = cells[rows]
        grids.add(grid)
    return (grids.pop(), voxels) if len(grids) == 1 else None


def slice_through(
    found: tuple[Grid, dict[str, Ints]], doses: Mapping[str, Floats], name: str, offending: Bools
) -> Slice:
    """The slice with most of a structure's offending rows, and among equals most of its rows."""
    grid, voxels = found
    order = [grid.axes.index(axis) for axis in "zyx"]
    count, *shape = (grid.shape[axis] for axis in order)
    places = {x: np.array(np.unravel_index(voxels[x], grid.shape))[order] for x in doses}
    planes = places[name][0]
    plane = int(np.bincount(planes, offending + 1 / (planes.size + 1)).argmax())
    steps = {x: sampling_steps(at) for x, at in places.items()}
    dose, masks, marked = np.full(shape, np.nan), {}, np.zeros(shape, bool)
    # Samples first, so that a voxel with a row of its own shows its own dose.
    for one in sorted(doses, key=lambda x: -max(steps[x])):
        (z, y, x), (thick, high, wide) = places[one], steps[one]
        here = np.flatnonzero((z <= plane) & (plane < z + thick))
        mask = np.zeros(shape, bool)
        for down, across in np.ndindex(high, wide):
            cells = (
                np.minimum(y[here] + down, shape[0] - 1),
                np.minimum(x[here] + across, shape[1] - 1),
            )
            dose[cells], mask[cells] = doses[one][here], True
        if here.size:
            masks[one] = mask
        if one == name:
            marked[y[here], x[here]] = offending[here]
    spacing = grid.spacing[order[1]], grid.spacing[order[2]]
    sampled = tuple(one for one in masks if max(steps[one]) > 1)
    return Slice(plane + 1, count, spacing, dose, masks, marked, sampled)
