"""A slice of a plan's dose, through the voxels that break a criterion."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._io.matrices import load_grid, matrix_choices, open_matrices
from fastdvh._io.matrix_file import DoseGrid
from fastdvh._sweep.record import Question

_FEWEST_SAMPLES = 50  # Fewer voxels could lie on a coarser lattice by chance.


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


def grid_of(question: Question) -> DoseGrid | None:
    """Where each structure's rows lie, if they came from one file that says so and is unchanged."""
    structures = question.protocol.structures
    whole = {one.name: x for one, x in zip(structures, question.sources, strict=True) if x}
    files = {source.path for source in whole.values()}
    if len(files) != 1 or (path := files.pop()) is None:
        return None
    keywords = next(iter(whole.values())).keywords
    choices = matrix_choices(**{k: v for k, v in keywords.items() if k != "structure"})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FastDVHWarning)  # The first reading gave them.
            with open_matrices(Path(path), choices) as file:
                grid = load_grid(file, list(whole))
    except InputError:
        return None
    if grid is None:
        return None
    voxels = dict(grid.voxels)
    if any(len(voxels.get(name, ())) != x.matrix.voxels for name, x in whole.items()):
        return None
    for part in structures:
        if part.parent is not None:
            voxels[part.name] = voxels[part.parent][part.voxels]
    return grid._replace(voxels=voxels)


def slice_through(
    grid: DoseGrid, doses: Mapping[str, Floats], name: str, offending: Bools
) -> Slice:
    """The slice with most of a structure's offending rows, and among equals most of its rows."""
    order = [grid.axes.index(axis) for axis in "zyx"]
    count, *shape = (grid.shape[axis] for axis in order)
    places = {x: np.array(np.unravel_index(grid.voxels[x], grid.shape))[order] for x in doses}
    planes = places[name][0]
    plane = int(np.bincount(planes, offending + 1 / (planes.size + 1)).argmax())
    steps = {x: _steps(at) for x, at in places.items()}
    dose, masks, marked = np.full(shape, np.nan), {}, np.zeros(shape, bool)
    # Samples first, so that a voxel with a row of its own shows its own dose.
    for one in sorted(doses, key=lambda x: -steps[x][0]):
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
    sampled = tuple(one for one in masks if steps[one][0] > 1)
    return Slice(plane + 1, count, spacing, dose, masks, marked, sampled)


def _steps(places: np.ndarray) -> tuple[int, ...]:
    """Along each axis, every how many voxels a structure has a row."""
    steps = np.gcd.reduce(places - places[:, :1], axis=1)
    is_sample = places.shape[1] >= _FEWEST_SAMPLES and steps.min() > 1
    return tuple(steps.tolist()) if is_sample else (1, 1, 1)
