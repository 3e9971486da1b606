"""The engine and its parts, against dense NumPy and SciPy's own solvers."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from fastdvh._api.cases import read_patient
from fastdvh._core.clock import OutOfTimeError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.normalising import normalise
from fastdvh._core.rows import Rows
from fastdvh._engine import engine, products, space, splitting, working_set
from fastdvh._engine.engine import Demand, Engine, Objective
from fastdvh._engine.products import LaneMatrix, lane_array
from fastdvh._engine.skyline import Skyline
from fastdvh._engine.space import Space
from fastdvh._engine.tiles import tiled
from fastdvh._proofs.lagrangian import linear_bound
from tests import oracle
from tests.formulations.cases import problem_of


@given(
    heights=st.lists(st.integers(1, 19), min_size=1, max_size=3),
    density=st.sampled_from([0, 0.15, 0.9]),
    threads=st.integers(1, 5),
    lanes=st.sampled_from([4, 16]),
)
def test_lane_products_on_any_number_of_threads(heights, density, threads, lanes):
    random, kept, scales = np.random.default_rng(0), np.array([0, 2, 3, 6]), np.arange(1.0, 5)
    whole = (random.random((25, 7)) * (random.random((25, 7)) < density)).astype(np.float32)
    every = Rows(scipy.sparse.csr_array(whole), np.arange(25), kept, scales)
    sets = [every[random.integers(25, size=height)] for height in heights]
    dense = np.vstack([whole[rows.numbers][:, kept] * scales for rows in sets])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "_WORK_PER_THREAD", 1)
        matrix = LaneMatrix([(rows, tiled(rows)) for rows in sets], lanes, threads)
    weights, doses = lane_array(4, lanes), lane_array(len(dense), lanes)
    weights[:], doses[:] = random.random(weights.shape), np.nan
    assert matrix.times(weights, doses) == pytest.approx(dense @ weights, rel=1e-5)
    assert matrix.transpose_times(doses, weights) == pytest.approx(dense.T @ doses, rel=1e-5)


@given(size=st.integers(1, 200), band=st.integers(0, 200), shuffled=st.booleans())
def test_the_factor_solves_in_any_order(size, band, shuffled):
    random = np.random.default_rng(size)
    root = np.triu(np.tril(random.normal(size=(size, size)), 0), -band) / np.sqrt(size)
    matrix, vectors = np.eye(size) + root @ root.T, lane_array(size, 4)
    vectors[:] = right = random.normal(size=vectors.shape)
    order = random.permutation(size) if shuffled else np.arange(size)
    Skyline(scipy.sparse.csr_array(matrix), order, bool).solve(vectors)
    assert vectors == pytest.approx(np.linalg.solve(matrix, right), abs=1e-4)


@pytest.mark.parametrize("shape", [(23, 9), (9, 23)])
def test_the_projection_is_least_squares(shape):
    random = np.random.default_rng(0)
    case = oracle.Case(random.random(shape), ([0, 0.3, 1], [1, 0.3, 0]))
    problem = problem_of(case)
    dense, shared = problem.organ.toarray(), Space(problem)
    weights, doses = lane_array(shape[1], 4), lane_array(shape[0], 4)
    weights[:], doses[:] = random.normal(size=weights.shape), random.normal(size=doses.shape)
    stiffness, root = 1 / np.sqrt(shared.freedom), np.sqrt(shared.row_weights)[:, None]
    system = np.vstack([np.diag(stiffness[:, 0]), root * dense])
    wanted = np.linalg.lstsq(system, np.vstack([stiffness * weights, root * doses]))[0]
    matrix = LaneMatrix([(shared.blocks[0], None)], 4)
    shared.project(matrix, shared.row_weights[:, None], weights, doses)
    assert shared.wide == (shape[0] < shape[1])
    assert weights == pytest.approx(wanted, abs=1e-3)
    assert doses == pytest.approx(dense @ wanted, abs=1e-3)


@pytest.fixture(scope="module")
def slab():
    """A row of beamlets with faint tails, over a target, an organ and a body that holds both."""
    depth, place = np.mgrid[0:1:6j, 0:1:90j].reshape(2, -1, 1)
    apart = (place - np.linspace(0, 1, 70) - 0.1 * depth * (-1) ** np.arange(70)) / 0.03
    body = np.exp(-(apart**2)) + 0.002 * np.exp(-np.abs(apart) / 9)
    case = {"Organ": body[(place[:, 0] > 0.58) & (place[:, 0] < 0.7)], "Body": body}
    case["PTV"] = body[(np.abs(place - 0.45) < 0.15)[:, 0] & (depth[:, 0] < 0.5)]
    protocol = {
        "Organ": {"limits": ["Dmean<=40Gy"]},
        "PTV": {"limits": ["Dmin>=50Gy", "Dmean<=58Gy"]},
        "Body": {"limits": ["Dmax<=62Gy"]},
    }
    rows = [case["Organ"].mean(0), *-case["PTV"], case["PTV"].mean(0), *body]
    ends = [40, *[-50] * len(case["PTV"]), 58, *[62] * len(body)]
    least = linprog(case["Organ"].mean(0), np.array(rows), ends).fun / 62
    return normalise(read_patient(case, protocol, "Organ").protocol, 62), least


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("large", [False, True])
def test_a_working_set_and_a_banded_factor_reach_the_lps_optimum(slab, monkeypatch, large, threads):
    problem, least = slab
    monkeypatch.setattr(engine, "threads_for", lambda: threads)
    monkeypatch.setattr(engine, "_ROWS_PER_THREAD", 1)
    monkeypatch.setattr(products, "_WORK_PER_THREAD", 1)
    if large:
        monkeypatch.setattr(space, "_is_cheap", lambda *_: False)
        monkeypatch.setattr(working_set, "_FEW_ENTRIES", 0)
    solver = Engine(Space(problem), problem, lanes=4)
    for lane in range(4):
        solver.pose(lane, Objective(0, UNDER, 1.0, 2.0 * (1 + lane)))
    solver.advance(bool, 400)
    assert solver.space.exact != large
    assert (solver.working.rows.size < problem.rows / 2) == large
    studied, plan = problem.widened().studying(0, UNDER), solver.plans()[0][0]
    bound = -min(linear_bound(studied, solver.multipliers(lane), -1.0) for lane in range(4))
    assert least - 2e-3 < bound <= least
    assert problem.shares @ problem.dose(plan) == pytest.approx(least, abs=1e-3)
    assert problem.widened(1e-3).admits(plan)


def test_the_set_up_stops_when_the_time_is_over(slab):
    with pytest.raises(OutOfTimeError):
        Space(slab[0], iter([False, False, True]).__next__)


@pytest.mark.parametrize("reading", ["dominated", "relaxed", "upper"])
def test_the_hot_projection_settles_on_the_true_one(reading):
    count, aim = 20, 0.6
    case = oracle.Case(np.eye(count), ([0, 0.3, 1], [1, 0.3, 0]), reading, shifts=(0.7,))
    problem, point = problem_of(case), np.linspace(1.1, -0.3, count)
    solver, doses = Engine(Space(problem), problem, demands=1), np.tile(point, (16, 1))
    solver.pose(0, demands=[Demand(0, OVER, aim, 0.19)])
    held = solver._spans, solver._state, solver._demands, solver._pulls, solver._forces
    rest = solver._ranks, solver._voxels[0], problem.shares.astype(np.float32), solver.table
    for _ in range(200):  # Each projection starts from the multipliers of the last.
        splitting.press(
            doses.astype(np.float32), solver._presses, solver._mean_presses, *held, *rest
        )
    dose = point - solver._presses[0]

    def room(x):
        real, above = x[:count], x[count : 2 * count] if reading == "dominated" else x[:count]
        excess, mean = x[2 * count :], case.budgets["mean"] - above.mean()
        return np.r_[
            above - real,
            excess - above + 0.7,
            case.budgets["shifts"][0][1] - excess.mean(),
            case.budgets["moments"][0][1] - (above**2).mean(),
            mean,
            0 if reading == "upper" else 1e-9 - mean,
        ]

    wanted = minimize(
        lambda x: ((x[:count] - point) ** 2).sum(),
        np.full(3 * count, 0.3),
        bounds=[(aim, 1)] * 4 + [(0, 1)] * (3 * count - 4),
        constraints={"type": "ineq", "fun": room},
        tol=1e-10,
    )
    assert dose == pytest.approx(wanted.x[:count], abs=1e-3)


def test_a_single_precision_factor_survives_equal_beamlets():
    size, order = 1500, np.arange(1500)
    matrix = (np.eye(size) + 16).astype(np.float32)
    solved = np.random.default_rng(0).standard_normal((size, 4), dtype=np.float32)
    wanted = np.linalg.solve(matrix.astype(np.float64), solved)
    Skyline(scipy.sparse.csr_array(matrix), order, bool).solve(solved)
    assert solved == pytest.approx(wanted, abs=0.01)
