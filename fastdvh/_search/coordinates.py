"""Smooth coordinates of an organ's voxels, found from its matrix alone."""

import numpy as np

from fastdvh._core.arrays import Singles
from fastdvh._core.block import Block
from fastdvh._core.rows import Rows
from fastdvh._core.sizes import LANES
from fastdvh._engine.normal import strong_entries
from fastdvh._engine.products import LaneMatrix, lane_array

_POWER_STEPS = 5


def voxel_coordinates(block: Block, rows: Rows, random: np.random.Generator) -> Singles:
    """The second and later left singular vectors, each divided by the first, as unit-spread rows.

    Voxels that the same beamlets reach get similar coordinates, so a cut through them is a set
    that a plan can heat together. `rows` are the block's, in single precision.
    """
    matrix, squares = LaneMatrix([(rows, None)], LANES), strong_entries(rows, block.shares, 1.0)[1]
    shares = block.shares.astype(np.float32)
    freedom = (1 / np.maximum(squares, 1e-20)).astype(np.float32)[:, None]
    vectors, columns = lane_array(matrix.rows, LANES), lane_array(squares.size, LANES)
    vectors[:] = random.standard_normal(vectors.shape, dtype=np.float32)
    for _ in range(_POWER_STEPS):
        vectors *= shares[:, None]
        matrix.transpose_times(vectors, columns)
        columns *= freedom
        image = matrix.times(columns, vectors).astype(np.float64)
        energies, mixes = np.linalg.eigh(image.T @ (block.shares[:, None] * image))
        lengths = np.sqrt(np.maximum(energies, energies[-1] * 1e-12 + 1e-300))
        vectors[:] = image @ (mixes / lengths)[:, ::-1]
    first = np.abs(vectors[:, 0])
    coordinates = vectors[:, 1:].T / (first + np.float32(0.02) * first.max() + np.float32(1e-30))
    coordinates -= (coordinates @ shares)[:, None]
    spread = np.sqrt(coordinates**2 @ shares)
    return np.ascontiguousarray(coordinates / np.maximum(spread, 1e-20)[:, None], dtype=np.float32)
