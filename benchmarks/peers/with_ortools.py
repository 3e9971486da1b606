"""OR-Tools' model builder, filled from one SciPy matrix.

It loads a solver only to solve, so its clock stops at its own model: the hand-off is free to it.
"""

from collections import deque
from itertools import repeat

import numpy as np
import scipy.sparse
from ortools.linear_solver.python import model_builder

from benchmarks.peers import with_scipy
from benchmarks.peers.given import Arrays


def assemble(given):
    arrays, model = with_scipy.assemble(given), model_builder.Model()
    matrix = scipy.sparse.csr_matrix(arrays.matrix, dtype=float)
    model.helper.fill_model_from_sparse_data(
        arrays.lower, arrays.upper, arrays.cost, arrays.row_lower, arrays.row_upper, matrix
    )
    integers = np.flatnonzero(arrays.integer).tolist()  # There is no array call for these.
    deque(map(model.helper.set_var_integrality, integers, repeat(True)), 0)
    model.helper.set_maximize(True)
    return model


def load(given, solver):
    return assemble(given)


def read_back(model):
    stored = model.export_to_proto()
    rows, columns = stored.constraint, stored.variable

    def field(items, name):
        return np.array([getattr(item, name) for item in items])

    entries = (
        [value for row in rows for value in row.coefficient],
        [column for row in rows for column in row.var_index],
        np.cumsum([0, *(len(row.var_index) for row in rows)]),
    )
    return Arrays(
        scipy.sparse.csr_array(entries, shape=(len(rows), len(columns))),
        field(rows, "lower_bound"),
        field(rows, "upper_bound"),
        field(columns, "objective_coefficient") * (1 if stored.maximize else -1),
        field(columns, "lower_bound"),
        field(columns, "upper_bound"),
        field(columns, "is_integer"),
    )
