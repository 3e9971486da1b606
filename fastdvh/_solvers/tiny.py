"""Easing rows by the entries that a solver will drop, so that no feasible point is lost."""

from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.jit import kernel
from fastdvh._model.sparse_model import ColumnModel, SparseRows


def eased_rows(
    rows: SparseRows, lower: Floats, upper: Floats, tiny: float
) -> tuple[SparseRows, Floats | None]:
    """The rows with wider bounds, and how far each side moved, or None if none did."""
    easing = np.zeros((2, rows.lower.size))
    if not _ease(rows.starts, rows.columns, rows.values, True, lower, upper, tiny, easing):
        return rows, None
    return replace(rows, lower=rows.lower - easing[0], upper=rows.upper + easing[1]), easing


def eased_columns(model: ColumnModel, tiny: float) -> tuple[ColumnModel, Floats | None]:
    """The same for a model stored by columns."""
    easing, stored = np.zeros((2, model.size.rows)), model.matrix
    box = model.lower, model.upper
    if not _ease(stored.starts, stored.rows, stored.values, False, *box, tiny, easing):
        return model, None
    lower, upper = model.row_lower - easing[0], model.row_upper + easing[1]
    return replace(model, row_lower=lower, row_upper=upper), easing


@kernel
def has_tiny(values: Floats, tiny: float) -> bool:
    """Whether a solver would drop any of these entries."""
    count = 0
    for entry in range(np.uint64(values.size)):  # With no way out, it vectorises.
        count += abs(values[entry]) <= tiny
    return count > 0


@kernel
def _ease(
    starts: Ints,
    indices: Ints,
    values: Floats,
    by_row: bool,
    lower: Floats,
    upper: Floats,
    tiny: float,
    easing: Floats,
) -> bool:
    if not has_tiny(values, tiny):
        return False
    found, line = False, 0
    for entry in range(values.size):
        value = values[entry]
        if abs(value) <= tiny:
            while starts[line + 1] <= entry:
                line += 1
            row = line if by_row else indices[entry]
            column = indices[entry] if by_row else line
            one, other = value * lower[column], value * upper[column]
            if abs(one) + abs(other) < np.inf:
                easing[0, row] += max(one, other, 0.0)
                easing[1, row] -= min(one, other, 0.0)
                found = True
    return found
