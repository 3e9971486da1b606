"""A slab of 12 by 12 by 2 voxels under three beams, with a grid and each beamlet's place."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from fastdvh import DoseMatrix
from fastdvh._core.matrix import Grid, Places, View
from fastdvh._io.arrow import write_arrow

SHAPE, SPACING, ORIGIN = (2, 12, 12), (5.0, 4.0, 3.0), (-5.0, 10.0, 20.0)
Z, Y, X = (axis.ravel() for axis in np.indices(SHAPE))
PLACES = [(beam, row, x) for beam in range(3) for row in range(2) for x in range(8)]
_ACROSS = X - 2.0, Y - 2.0, (X + Y) / 2 - 2.0
MATRIX = np.array(
    [np.exp(-((_ACROSS[beam] - x) ** 2) - 3 * (Z - row) ** 2) / 3 for beam, row, x in PLACES]
).T
MATRIX = np.where(MATRIX > 0.002, MATRIX, 0).astype(np.float32).astype(float)
ROWS = {
    "PTV": np.flatnonzero((abs(X - 5.5) < 2) & (abs(Y - 5.5) < 2)),
    "Gland": np.flatnonzero((X >= 7) & (X <= 9) & (abs(Y - 5.5) < 2)),
    "Cord": np.flatnonzero((X <= 2) & (X >= 1) & (abs(Y - 5.5) < 2)),
    "Body": np.arange(X.size),
}


def write_case(path):
    beamlets = np.array([(5.0 * x, 5.0 * row, 5, 5) for _, row, x in PLACES])
    places = Places(Grid(SHAPE, SPACING, "zyx", ORIGIN), np.arange(X.size), beamlets, 30)
    whole, beams = csr_array(MATRIX.astype(np.float32)), [str(beam + 1) for beam, *_ in PLACES]
    views = {name: View(whole, rows, whole.dtype, places) for name, rows in ROWS.items()}
    write_arrow(path, [DoseMatrix(view, name=name, beams=beams) for name, view in views.items()])
    return path


def spg(weights):
    rises = np.diff(np.reshape(weights, (3, 2, 8)), prepend=0).clip(0)
    return rises.sum(axis=2).max(axis=1).sum()


def least(costs, ranges, max_spg):
    """The least of costs × weights by SciPy, with each structure's doses in a range."""
    steps = np.kron(np.eye(6), np.eye(8) - np.eye(8, k=-1))
    rows = [
        np.c_[steps, -np.eye(48), np.zeros((48, 3))],
        np.c_[np.zeros((6, 48)), np.kron(np.eye(6), np.ones(8)), -np.repeat(np.eye(3), 2, 0)],
        np.r_[np.zeros(96), 1, 1, 1][None],
    ]
    ends = [np.zeros(54), [max_spg]]
    for name, (low, high) in ranges.items():
        own = np.pad(MATRIX[ROWS[name]], ((0, 0), (0, 51)))
        rows += [own, -own]
        ends += [np.full(len(own), high), np.full(len(own), -low)]
    return linprog(np.r_[costs, np.zeros(51)], np.vstack(rows), np.concatenate(ends)).fun
