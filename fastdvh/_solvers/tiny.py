"""Easing rows by the entries that a solver will drop, so that no feasible point is lost."""

from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.jit import kernel
from fastdvh._model.sparse_model import SparseRows


def eased_rows(
    rows: SparseRows, lower: Floats, upper: Floats, tiny: float
) -> tuple[SparseRows, Floats | None]:
    """The rows with wider bounds, and how far each side moved, or None if none did."""
    easing = np.zeros((2, rows.lower.size))
    if not _ease(rows.starts, rows.columns, rows.values, lower, upper, tiny, easing[0], easing[1]):
        return rows, None
    return replace(rows, lower=rows.lower - easing[0], upper=rows.upper + easing[1]), easing


@kernel
def _ease(
    starts: Ints,
    columns: Ints,
    values: Floats,
    lower: Floats,
    upper: Floats,
    tiny: float,
    down: Floats,
    up: Floats,
) -> bool:
    found, row = False, 0
    for entry in range(values.size):
        value = values[entry]
        if abs(value) <= tiny:
            while starts[row + 1] <= entry:
                row += 1
            one, other = value * lower[columns[entry]], value * upper[columns[entry]]
            if abs(one) + abs(other) < np.inf:
                down[row] += max(one, other, 0.0)
                up[row] -= min(one, other, 0.0)
                found = True
    return found
