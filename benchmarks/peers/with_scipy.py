"""Kronecker products stacked as CSR, which spares SciPy its COO detour wherever it can."""

import numpy as np
from scipy import sparse

from benchmarks.peers.given import BINS, Arrays, from_solver, into

read_back = from_solver


def assemble(given):
    voxels, beamlets = given.matrix.shape
    pairs, cap = voxels * BINS, given.cap
    each, per_bin = sparse.eye_array(voxels, format="csr"), sparse.eye_array(BINS, format="csr")
    ones, up_to = np.ones((1, BINS)), np.tri(BINS)
    repeated = sparse.kron(each, ones.T, format="csr")

    def diagonal(values):
        return sparse.diags_array(np.tile(values, voxels), format="csr")

    # The columns are weights, doses, bin choices, frequencies and spurious frequencies.
    widths = beamlets, voxels, pairs, BINS, BINS
    blocks = [
        ({0: given.matrix, 1: -each}, 0, 0),
        ({1: repeated, 2: diagonal(-given.low)}, 0, np.inf),
        ({1: repeated, 2: diagonal(cap - given.high)}, -np.inf, cap),
        ({2: repeated.T}, 1, 1),
        ({2: sparse.kron(np.ones((1, voxels)), per_bin, format="csr"), 3: -voxels * per_bin}, 0, 0),
        ({3: ones}, 1, 1),
        ({4: ones}, 1, 1),
        ({3: -up_to, 4: up_to}, -np.inf, 0),
        ({4: given.costs}, -np.inf, given.budgets),
    ]
    grid, row_lower, row_upper = [], [], []
    for parts, lower, upper in blocks:
        height = next(iter(parts.values())).shape[0]
        grid.append([sparse.csr_array(parts.get(at, (height, w))) for at, w in enumerate(widths)])
        row_lower.append(np.broadcast_to(np.float64(lower), height))
        row_upper.append(np.broadcast_to(np.float64(upper), height))
    cost = np.zeros(sum(widths))
    cost[-2 * BINS + given.first_hot : -BINS] = 1
    return Arrays(
        sparse.block_array(grid, format="csr"),
        np.concatenate(row_lower),
        np.concatenate(row_upper),
        cost,
        np.zeros(cost.size),
        np.r_[given.weight_limits, np.full(voxels, cap), np.ones(pairs + 2 * BINS)],
        np.repeat([False, False, True, False, False], widths),
    )


def load(given, solver):
    return into(solver, assemble(given))
