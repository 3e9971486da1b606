"""From constraints straight to CSC arrays: one pass counts each column, and one fills it."""

from collections.abc import Iterable

import numpy as np

from fastdvh._model.expressions import Constraint
from fastdvh._model.kernels import place
from fastdvh._model.sparse_model import RowGroup, SparseColumns


def assemble_columns(blocks: Iterable[tuple[RowGroup, Constraint]], width: int) -> SparseColumns:
    """The entries of these blocks, each in the rows that it is paired with."""
    terms = [(rows.first, term) for rows, constraint in blocks for term in constraint.terms]
    # Column c's cursor is starts[c + 1], so filling the column leaves the next one's start there.
    starts = np.zeros(width + 1, dtype=np.int32)
    cursor = starts[1:]
    for _, term in terms:
        term.count_columns(cursor)
    entries = place(cursor, 0, cursor)
    matrix = SparseColumns(starts, np.empty(entries, dtype=np.int32), np.empty(entries))
    for row, term in terms:
        term.scatter(row, cursor, matrix.rows, matrix.values)
    return matrix
