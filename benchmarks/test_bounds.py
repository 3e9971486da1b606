"""The geometry-free bounds against a loop of SciPy LPs on a grid."""

from functools import partial
from timeit import repeat

import numpy as np
from scipy.optimize import linprog

from fastdvh import bound, read_reference
from fastdvh._core.bundled import PAPER_REFERENCE

ACCURACY = 2e-4  # The loop gets the coarsest grid that reaches it; `bound` is exact to rounding.
SHIFTS = (0.35, 0.5)


def with_fastdvh(reference, taus, reading):
    result = bound(reference, tau=taus, reading=reading)
    return np.array([(point.lower, point.upper) for point in result.points])


def with_linprog(reference, taus, reading, cells):
    grid = np.union1d(np.linspace(0, 1, cells + 1), SHIFTS)
    budgets = [1, reference.mean_dose, reference.moment(2), *map(reference.shifted_moment, SHIFTS)]
    bounds = []
    for tau in taus:
        x = np.r_[grid, tau, tau - 1e-9]
        rows = np.array([x**0, x, x**2, *(np.abs(x - shift) for shift in SHIFTS)])
        limits = {"A_eq": rows, "b_eq": budgets}
        if reading == "relaxed":
            limits = {"A_eq": rows[:2], "b_eq": budgets[:2], "A_ub": rows[2:], "b_ub": budgets[2:]}
        bounds.append([sign * linprog(sign * (x >= tau), **limits).fun for sign in (1, -1)])
    return np.array(bounds)


def compare(reading, quick):
    """The seconds that each takes for both bounds, and the loop's number of cells."""
    reference, count = read_reference(PAPER_REFERENCE), 4 if quick else 100
    taus = np.arange(1, count + 1) / count
    ours = partial(with_fastdvh, reference, taus, reading)
    exact = ours()
    for cells in (10 * 2**doubling for doubling in range(9)):
        loop = partial(with_linprog, reference, taus, reading, cells)
        if (error := np.abs(loop() - exact).max()) <= ACCURACY:
            break
    assert error <= ACCURACY
    return *(min(repeat(run, number=1, repeat=1 if quick else 5)) for run in (ours, loop)), cells


def test_the_default_limits(figure, quick):
    ours, loop, cells = compare("relaxed", quick)
    figure("bound, 100 thresholds, ms", 1e3 * ours)
    figure(f"linprog loop on {cells} cells, ms", 1e3 * loop)
    figure("bound against the linprog loop, times faster", loop / ours, at_least=20)


def test_the_equal_reading(figure, quick):
    ours, loop, cells = compare("equal", quick)
    figure("bound under equal, proven, 100 thresholds, ms", 1e3 * ours)
    figure(f"linprog loop under equal on {cells} cells, unproven, ms", 1e3 * loop)
