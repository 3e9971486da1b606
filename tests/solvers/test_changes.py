"""A loaded model after any run of changes, against SciPy on a dense copy."""

import sys

import numpy as np
import pytest
import scipy.optimize

from fastdvh import InputError
from fastdvh._model.builder import Model
from fastdvh._solvers.registry import load


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_any_run_of_changes_matches_scipy(name, seed, integer):
    rng = np.random.default_rng(seed)

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.6)

    model = Model()
    x = model.variables("x", 12, upper=3, integer=integer)
    loaded = np.zeros((8, 12))
    loaded[:4, :4], loaded[4:, 8:] = sparse(4, 4), sparse(4, 4)
    top = model.constrain("top", loaded[:4, :4] @ x[:4] <= 1)
    bottom = model.constrain("bottom", (loaded[4:, 8:] @ x[8:]).between(-2, 2))
    model.maximise(x.sum())
    solver = load(model, name)
    matrix, cost, upper = loaded, np.ones(12), np.full(12, 3.0)
    low, high = np.repeat([-np.inf, -2], 4), np.repeat([1.0, 2], 4)
    for change in rng.integers(5, size=25):
        if change == 0:
            extension, matrix, low, high = model.extension(), loaded.copy(), low[:8], high[:8]
            for rows, at in ((top, slice(9, 12)), (top, slice(5, 7)), (bottom, slice(2, 8))):
                if rng.random() < 0.5:
                    matrix[rows.indices, at] = terms = sparse(4, at.stop - at.start)
                    extension.add_terms(rows, terms @ x[at])
            cost = np.ones(12) if rng.random() < 0.5 else sparse(12)
            extension.maximise(cost @ x)
            solver.extend(extension)
        elif change == 1:
            added, floor = sparse(2, 12), rng.choice([-np.inf, -1.0], 2)
            solver.add_rows((added @ x).between(floor, 2))
            matrix, low, high = np.vstack([matrix, added]), np.r_[low, floor], np.r_[high, 2, 2]
        elif change == 2:
            row = rng.integers(low.size)
            low[row], high[row] = rng.choice([-np.inf, -1, 0]), rng.choice([0, 1, np.inf])
            solver.set_row_bounds(row, low[row], high[row])
        elif change == 3:
            upper[column := rng.integers(12)] = rng.integers(4)
            solver.set_bounds(column, 0, upper[column])
        else:
            cost[column := rng.integers(12)] = rng.normal()
            solver.set_costs(column, cost[column])
        assert solver.size[::3] == (low.size, np.count_nonzero(matrix))
        if rng.random() < 0.7:
            peer = scipy.optimize.milp(
                -cost,
                integrality=int(integer),
                bounds=(0, upper),
                constraints=(matrix, low, high),
                options={"mip_rel_gap": 0},
            )
            assert solver.solve().objective == pytest.approx(-peer.fun, abs=1e-5)


def test_terms_added_before_loading_are_part_of_the_rows(name):
    model = Model()
    x, y = model.variables("x", 2, upper=9), model.variables("y", 2, lower=1, upper=1)
    model.add_terms(model.constrain("room", x <= 5), [1, 3] * y)
    model.maximise(x.sum())
    assert load(model, name).solve()[x].tolist() == [4, 2]


def test_a_term_that_a_solver_would_drop_is_refused(name):
    model = Model()
    x = model.variables("x", 2, upper=1)
    room, extension = model.constrain("room", x[0] <= 1), model.extension()
    extension.add_terms(room, 1e-10 * x[1])
    with pytest.raises(InputError, match="`terms` has a coefficient"):
        load(model, name).extend(extension)


def test_gurobi_makes_no_object_per_row_or_column():
    pytest.importorskip("gurobipy")

    def blocks_kept(count):
        before, model = sys.getallocatedblocks(), Model()
        x, on = model.variables("x", count, upper=1), model.binaries("on", count)
        rows = model.constrain("rows", x.between(0.1, 0.9))
        solver, extension = load(model, "gurobi"), model.extension()
        extension.add_terms(rows, -0.5 * on)
        extension.constrain("few", on.sum() <= 3)
        extension.minimise(x.sum())
        solver.extend(extension)
        solver.solve()
        solver.set_bounds(x, 0, 0.95)
        solver.set_row_bounds(rows, 0.2, 0.8)
        solver.set_costs(x, 2)
        solver.set_start([(x, 0.2), (on, 0)])
        assert solver.solve().objective == pytest.approx(0.4 * count)
        return sys.getallocatedblocks() - before

    blocks_kept(5)  # Loads the kernels.
    assert blocks_kept(600) < 600


@pytest.mark.parametrize("handles", ["as they are", "of other columns", "missing"])
def test_gurobi_takes_a_few_costs_whatever_its_handles_do(monkeypatch, handles):
    gurobipy = pytest.importorskip("gurobipy")
    model, made = Model(), gurobipy.Var
    x = model.variables("x", 200, upper=np.arange(1.0, 201))
    model.constrain("total", x.sum() <= 1e6)
    model.maximise(x[199])
    solver = load(model, "gurobi")
    if handles != "as they are":
        shifted = (lambda own, at: made(own, at + 1)) if handles == "of other columns" else None
        monkeypatch.setattr("fastdvh._solvers.gurobi.gurobipy.Var", shifted)
    for columns in ([3, 7], [7, 150], [0]):
        extension = model.extension()
        extension.maximise(x[np.array(columns)].sum())
        solver.extend(extension)
        assert solver.solve().objective == pytest.approx(sum(columns) + len(columns))


def test_gurobi_keeps_its_basis_when_rows_are_added():
    pytest.importorskip("gurobipy")
    rng, model = np.random.default_rng(0), Model()
    x = model.variables("x", 150)
    model.constrain("rows", (rng.random((150, 150)) @ x).between(0.1, 1))
    model.maximise(x.sum())
    solver = load(model, "gurobi")
    best = solver.solve().objective
    assert solver._model.IterCount > 20
    solver.add_rows(x.sum().between(0, 2 * best))
    assert solver.solve().objective == pytest.approx(best)
    assert solver._model.IterCount == 0
