"""What every solver must do."""

import itertools
import threading

import numpy as np
import pytest
import scipy.optimize

from fastdvh import InputError, SolverError
from fastdvh._model.builder import Model
from fastdvh._solvers import registry
from fastdvh._solvers.registry import check_solver, load

VALUES, SIZES = np.array([10.0, 13, 7, 8, 4]), np.array([5.0, 7, 4, 4.5, 2])


def knapsack():
    model = Model()
    take = model.binaries("take", 5)
    room = model.constrain("room", SIZES @ take <= 12)
    model.maximise(VALUES @ take + 1)
    return model, take, room


def best_load(values=VALUES, sizes=SIZES, low=0, high=12):
    sets = np.array(list(itertools.product([0, 1], repeat=5)))
    return 1 + (sets @ values)[(sets @ sizes >= low) & (sets @ sizes <= high)].max()


def market_split():
    """A MIP that no solver finishes, though any choice is feasible."""
    prices = np.random.default_rng(0).integers(0, 100, (7, 60))
    model = Model()
    chosen, miss = model.binaries("chosen", 60), model.variables("miss", (7, 2))
    model.constrain("split", prices @ chosen + miss @ [1, -1] == prices.sum(1) // 2)
    model.minimise(miss.sum() + 5)
    return model, chosen, miss, prices


class SetOnSecondLook(threading.Event):
    """An event that a solve finds set only once it is under way."""

    looks = 0

    def is_set(self):
        self.looks += 1
        return self.looks > 2


@pytest.mark.parametrize("method", ["simplex", "ipm"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_lp_and_its_duals_match_scipy(name, method, sign):
    rng = np.random.default_rng(1)
    matrix, cost = rng.random((6, 9)), rng.normal(size=9)
    model = Model()
    x = model.variables("x", 9, lower=-1, upper=2)
    ranged = model.constrain("ranged", (matrix[:3] @ x).between(-1, 1))
    floor = model.constrain("floor", matrix[3:5] @ x >= 0.5)
    equal = model.constrain("equal", matrix[5] @ x == 0.3)
    (model.minimise if sign == 1 else model.maximise)(sign * cost @ x + 2)
    found = load(model, name, objective_scale=100).solve(method=method)
    sides = np.vstack([matrix[:3], -matrix[:5]]), [1] * 6 + [-0.5] * 2
    peer = scipy.optimize.linprog(cost, *sides, matrix[5:], [0.3], bounds=(-1, 2))
    duals = sign * peer.ineqlin.marginals
    assert found.status == "optimal"
    assert found.objective == found.bound == pytest.approx(sign * peer.fun + 2, abs=1e-6)
    np.testing.assert_allclose(found[x], peer.x, atol=1e-5)
    np.testing.assert_allclose(found.dual(ranged), duals[:3] - duals[3:6], atol=1e-5)
    np.testing.assert_allclose(found.dual(floor), -duals[6:], atol=1e-5)
    np.testing.assert_allclose(found.dual(equal), sign * peer.eqlin.marginals[0], atol=1e-5)


def test_a_mip_follows_every_change(name):
    model, take, room = knapsack()
    solver = load(model, name, objective_scale=4)

    def optimum():
        found = solver.solve()
        assert found.status == "optimal"
        assert found.bound == pytest.approx(found.objective)
        return pytest.approx(found.objective)

    assert optimum() == best_load()
    relaxed = solver.solve(relax=True)
    assert relaxed.bound == pytest.approx(1 + 10 + 4 + 13 * 5 / 7)
    assert optimum() == best_load()
    solver.set_row_bounds(room, 8.2, 8.7)
    assert optimum() == best_load(low=8.2, high=8.7)
    solver.set_row_bounds(room, -np.inf, 12)
    solver.set_costs(take, VALUES[::-1])
    assert optimum() == best_load(VALUES[::-1])
    solver.add_rows(take.sum().between(0.5, 1.5))
    assert optimum() == 14
    solver.set_bounds(take.indices[3:], 0, 0)
    assert optimum() == 9


def test_each_extension_replaces_the_last(name):
    model, take, _ = knapsack()
    solver = load(model, name)
    for low, high, values in [(6.2, 6.8, VALUES), (9, 9, VALUES * [0, 1, 1, 1, 1]), (0, 99, SIZES)]:
        extension = model.extension()
        extension.constrain("load", (SIZES @ take).between(low, high))
        extension.maximise(values @ take + 3)
        solver.extend(extension)
        wanted = best_load(values, low=low, high=min(high, 12)) + 2
        assert solver.solve().objective == pytest.approx(wanted)
        assert solver.size.rows == 2
    with pytest.raises(InputError, match="no more variables"):
        extension.variables("late")


@pytest.mark.parametrize("integer", [False, True])
def test_no_bound_is_given_for_an_infeasible_or_unbounded_model(name, integer):
    model = Model()
    x = model.variables("x", 2, integer=integer)
    model.constrain("apart", x[0] - x[1] >= 1)
    model.maximise(x.sum())
    solver = load(model, name)
    assert (solver.solve().status, solver.solve().bound) == ("unbounded", None)
    solver.add_rows(x.sum() <= 0.5)
    found = solver.solve()
    assert (found.status, found.bound, found.values) == ("infeasible", None, None)
    with pytest.raises(SolverError, match="infeasible"):
        found[x]


def test_a_time_limit_keeps_the_start_and_a_valid_bound(name):
    model, chosen, miss, prices = market_split()
    solver = load(model, name)
    assert solver.solve(seconds=0).status == "time_limit"
    start = np.arange(60) % 2
    over = prices.sum(1) // 2 - prices @ start
    solver.set_start([(chosen, start), (miss, np.maximum(over[:, None] * [1, -1], 0))])
    found = solver.solve(seconds=0.2)
    assert found.status == "time_limit"
    assert found.objective <= np.abs(over).sum() + 5 + 1e-6
    assert found.bound is None or found.bound < found.objective


def test_a_target_or_a_gap_ends_a_hard_mip(name):
    solver = load(market_split()[0], name, objective_scale=10)
    found = solver.solve(seconds=30, target=400)
    assert (found.status, found.objective <= 400) == ("gap_reached", True)
    found = solver.solve(seconds=30, gap=250)
    assert found.status == "optimal"
    assert found.bound == pytest.approx(5)
    assert 5 < found.objective <= 255 + 1e-6


def test_an_event_stops_a_mip_and_the_next_solve_runs(name):
    solver = load(market_split()[0], name)
    assert solver.solve(seconds=30, stop=SetOnSecondLook()).status == "interrupted"
    assert solver.solve(seconds=0.05, stop=threading.Event()).status == "time_limit"


@pytest.mark.parametrize("method", ["simplex", "ipm"])
def test_an_event_stops_an_lp_which_then_proves_nothing(name, method):
    rng = np.random.default_rng(0)
    model = Model()
    x = model.variables("x", 150)
    model.constrain("rows", rng.random((150, 150)) @ x <= 1)
    model.maximise(x.sum())
    solver = load(model, name)
    found = solver.solve(method=method, stop=SetOnSecondLook())
    assert (found.status, found.bound) == ("interrupted", None)
    assert solver.solve(method=method).status == "optimal"


def test_dropped_entries_never_lower_a_bound(name):
    """Only the sum of many entries that HiGHS drops lets the binary be 1."""
    model = Model()
    x, on = model.variables("x", 1500, upper=1000), model.binaries("on")
    row = model.constrain("reach", np.full(1500, 5e-10) @ x >= 5e-4 * on)
    model.maximise(on)
    solver = load(model, name)
    assert solver.solve().bound == pytest.approx(1)
    solver.set_row_bounds(row, 1e-4, np.inf)
    assert solver.solve().bound == pytest.approx(1)
    solver.set_row_bounds(row, 3e-4, np.inf)
    assert solver.solve().bound == pytest.approx(0)


def test_bad_changes_are_refused(name):
    model, take, _ = knapsack()
    solver = load(model, name)
    with pytest.raises(InputError, match="NaN"):
        solver.set_costs(take, np.nan)
    with pytest.raises(InputError, match="infinite"):
        solver.set_costs(take, np.inf)
    with pytest.raises(InputError, match="outside"):
        solver.set_bounds([2**32], 0, 1)


def test_highs_solves_after_other_code_has_used_more_threads():
    import highspy

    def work():
        other = highspy.Highs()
        other.silent()
        other.setOptionValue("threads", 2)
        other.maximize(other.addVariable(0, 1))
        found.append(load(knapsack()[0]).solve().objective)

    found = []
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert found == [pytest.approx(best_load())]


def test_a_model_too_large_for_the_licence_loads_and_says_so():
    pytest.importorskip("gurobipy")
    model = Model()
    x = model.variables("x", 2500, upper=1)
    model.maximise(x.sum())
    solver = load(model, "gurobi")
    try:
        found = solver.solve()
    except InputError as error:
        found = str(error)
    if not isinstance(found, str):
        pytest.skip("this Gurobi licence has no size limit")
    assert "2,500 columns" in found
    assert "too large for this Gurobi licence" in found


def test_unknown_and_missing_solvers_are_named(monkeypatch):
    with pytest.raises(InputError, match="one of highs, gurobi: 'cplex'"):
        check_solver("cplex")
    monkeypatch.setattr(registry, "find_spec", lambda package: None)
    with pytest.raises(InputError, match=r"pip install 'fastdvh\[gurobi\]'"):
        check_solver("gurobi")
