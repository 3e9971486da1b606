"""A guess at the best plan under gEUD limits, by Clarabel's power cones.

Tangents alone close in over many costly LPs. Placed round this guess, one or two are enough. Any
tangent is valid, so a poor guess costs time and nothing else.
"""

from collections.abc import Sequence
from threading import Event

import clarabel
import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints
from fastdvh._model.sparse_model import SparseModel

Power = tuple[Ints, Ints, Floats, float]  # terms ≥ (doses / units)^order, by column


def conic_guess(
    model: SparseModel, powers: Sequence[Power], seconds: float, stop: Event
) -> Floats | None:
    """The model's variables at the optimum with these powers exact, if Clarabel gets near it."""
    rows, width = model.rows, model.size.columns
    every = scipy.sparse.eye_array(width, format="csr")
    listed = scipy.sparse.csr_array(
        (rows.values, rows.columns, rows.starts), (model.size.rows, width)
    )
    linear = scipy.sparse.vstack([listed, every], format="csr")
    lower, upper = np.r_[rows.lower, model.lower], np.r_[rows.upper, model.upper]
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    blocks = [linear[equal], linear[below], -linear[above]]
    ends = [upper[equal], upper[below], -lower[above]]
    cones = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
    ]
    for terms, doses, units, order in powers:
        # x^α y^(1 − α) ≥ |z| on (term, 1, ratio), or for a negative order on (term, ratio, 1).
        first = 3 * np.arange(terms.size)
        places = np.r_[first, first + (2 if order > 0 else 1)], np.r_[terms, doses]
        entries = np.r_[-np.ones(terms.size), -1 / units]
        blocks.append(scipy.sparse.csr_array((entries, places), (3 * terms.size, width)))
        ends.append(np.tile([0.0, 1.0, 0.0] if order > 0 else [0.0, 0.0, 1.0], terms.size))
        cones += [clarabel.PowerConeT(1 / order if order > 0 else 1 / (1 - order))] * terms.size
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, max(seconds, 0.0), 1
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_array((width, width)),
        model.cost,
        scipy.sparse.vstack(blocks, format="csc"),
        np.concatenate(ends),
        cones,
        settings,
    )
    if hasattr(solver, "set_termination_callback"):  # It came with Clarabel 0.11.
        solver.set_termination_callback(lambda _: stop.is_set())
    found = solver.solve()
    values = np.array(found.x)
    return values if "Infeasible" not in str(found.status) and np.isfinite(values).all() else None
