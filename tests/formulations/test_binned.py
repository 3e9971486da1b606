"""The paper's models and their variants. benchmarks/test_toy_models.py has every toy value."""

import itertools

import numpy as np
import pytest
import scipy.optimize

from fastdvh import DVH, DoseMatrix, InputError, MomentFunction
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ASSIGNMENTS, ModelOptions
from tests.formulations.cases import loaded, optimum, problem_of
from tests.oracle import Case, brute_force, random_case

BINNED = {"frequency": "dominated", "voxel": "dominated", "geometry": "relaxed"}
EVEN = ([0, 1], [1, 0])


@pytest.mark.parametrize(
    ("formulation", "tau"),
    [("frequency", 0.5), ("frequency", 0.85), ("voxel", 0.4), ("voxel", 0.5)],
)
def test_the_toy(toy_case, expected, formulation, tau):
    wanted = dict(zip(expected["toy"]["tau"], expected["toy"][formulation], strict=True))
    assert optimum(loaded(toy_case, formulation)[1], tau) == pytest.approx(wanted[tau])


@pytest.mark.parametrize(
    ("key", "limit", "form"),
    [
        ("frequency_mean_tail_voxel_form", {"mean_tails": [0.7]}, "voxel"),
        ("frequency_mean_tail_frequency_form", {"mean_tails": [0.7]}, "frequency"),
        ("frequency_cvar", {"cvars": [0.9]}, "voxel"),
    ],
)
def test_the_toy_with_a_tail_limit(toy_case, expected, key, limit, form):
    """Equal rows are merged for speed, which leaves these optima as they are."""
    problem = problem_of(toy_case.but(**limit))
    model = LoadedModel(problem, ModelOptions("frequency", tail_form=form))
    tails = expected["toy_tails"]
    assert [optimum(model, tau) for tau in tails["tau"][3:]] == pytest.approx(tails[key][3:])


def test_geometry_is_infeasible_on_the_toy(toy_case):
    assert optimum(loaded(toy_case.but(reading="relaxed"), "geometry")[1], 0.5) is None


def test_frequency_has_the_papers_size(toy_case):
    size = loaded(toy_case, "frequency")[1].size
    assert size.integers == 100 * 20
    assert size.columns == 5 + 100 + 100 * 20 + 2 * 20
    assert size.rows == 100 * (1 + 2 * 20 + 1) + 2 * 20 + 2 + 5


@pytest.mark.parametrize("seed", range(6))
def test_geometry_equals_an_enumeration_of_the_printed_model(seed):
    case, bins = random_case(seed, 4, reading="relaxed", unequal=seed % 2), 4
    edges, budgets = np.arange(bins + 1) / bins, case.budgets
    best = None
    for assignment in map(np.array, itertools.product(range(bins), repeat=4)):
        low, high = edges[assignment], edges[assignment + 1]
        uses = [(low, budgets["mean"]), (-low, 1 / bins - budgets["mean"])]
        uses += [(low**order, budget) for order, budget in budgets["moments"]]
        for at, tail in budgets["shifts"]:
            distance = np.maximum(np.maximum(low - at, at - high), 0)
            uses.append((distance, 2 * tail - budgets["mean"] + at))
        volume = case.shares @ (low >= 0.5)
        if all(case.shares @ cost <= most for cost, most in uses) and volume > (best or -1):
            rows = scipy.optimize.LinearConstraint(case.matrix, low, high)
            if scipy.optimize.milp(np.zeros(case.matrix.shape[1]), constraints=rows).success:
                best = volume
    assert optimum(loaded(case, "geometry", bins=bins)[1], 0.5) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("formulation", BINNED)
@pytest.mark.parametrize("seed", range(8))
def test_every_assignment_and_solver_gives_one_valid_bound(seed, formulation):
    pytest.importorskip("gurobipy")
    features = {"unequal": seed & 1, "tails": seed & 2, "target": seed & 4}
    case = random_case(seed, 5, reading=BINNED[formulation], **features)
    bins = {"bins": 8} if seed % 3 else {"relative_edges": [0.2, 0.4, 0.5, 0.55, 0.75, 0.9]}
    form = "frequency" if seed == 3 else "voxel"
    models = [
        loaded(case, formulation, assignment=assignment, solver=solver, tail_form=form, **bins)[1]
        for assignment, solver in itertools.product(ASSIGNMENTS, ["highs", "gurobi"])
    ]
    for tau in (0.5, 0.81):
        first, *others = (optimum(model, tau) for model in models)
        assert others == pytest.approx([first] * 5, abs=1e-5)
        if (exact := brute_force(case, tau * case.cap)) is not None:
            assert min(first, *others) >= exact - 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_the_upper_reading_gives_a_valid_bound(seed):
    case = random_case(seed, 5, reading="upper", unequal=seed & 1, tails=seed & 2, target=seed & 4)
    exact = brute_force(case, 0.6 * case.cap)
    for formulation in BINNED:
        assert optimum(loaded(case, formulation, bins=5)[1], 0.6) >= exact - 1e-12


@pytest.mark.parametrize("formulation", BINNED)
def test_under_the_upper_reading_a_shift_is_a_mean_tail(formulation):
    """E (D − ½)⁺ ≤ ⅛ lets 4 voxels of 10 reach 0.8, and the mean alone 6. One beamlet each."""
    case = Case(np.eye(10), EVEN, "upper", moments=(), shifts=(0.5,))
    model = loaded(case, formulation, bins=10, assignment="incremental")[1]
    # Voxel may put a dose on an edge in the upper bin, and the spurious dose in the lower one.
    assert optimum(model, 0.8) == pytest.approx(0.6 if formulation == "voxel" else 0.4)


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
@pytest.mark.parametrize("formulation", BINNED)
def test_the_ends_the_grid_and_degenerate_sizes(formulation, assignment):
    case = Case(np.eye(4), EVEN, BINNED[formulation], moments=(), shifts=())
    model = loaded(case, formulation, bins=4, assignment=assignment)[1]
    taus = [0, 0.1, 0.5, 0.74, 0.75, 1]
    # Voxel may put a dose on an edge in the upper bin, and the spurious dose in the lower one.
    top = 1 if formulation == "voxel" else 0.5
    assert [optimum(model, tau) for tau in taus] == [1, 1, 1, 1, top, top]
    assert optimum(loaded(case, formulation, bins=1, assignment=assignment)[1], 1) == 1
    unreached = loaded(case.but(matrix=np.zeros((3, 2))), formulation, assignment=assignment)[1]
    wanted = [None] * 3 if formulation == "geometry" else [1, 0, 0]
    assert [optimum(unreached, tau) for tau in (0, 0.5, 1)] == wanted


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
@pytest.mark.parametrize("formulation", ["frequency", "voxel"])
def test_a_feasible_plan_is_a_start(formulation, assignment):
    case = random_case(1, 8)
    exact = loaded(case)[1].solve(0.6, seconds=60)
    model = loaded(case, formulation, assignment=assignment)[1]
    outcome = model.solve(0.6, seconds=60, start=exact.plans[0], gap=1)
    assert outcome.value >= exact.bound - 1e-6 > 0


def test_an_own_function_limits_as_the_moment_that_it_equals():
    reference, organ = DVH([0, 0.5, 1], [1, 0.2, 0]), DoseMatrix(np.eye(10))

    def bound(**limits):
        limits = limits_from_reference(reference, 1, "dominated", **limits)
        problem = build_problem(organ, limits, 1, merge=False)
        return optimum(LoadedModel(problem, ModelOptions("frequency", bins=10)), 0.8)

    cubic = bound(moments=[1], functions=[MomentFunction([[0, 0, 0, 1]])])
    assert cubic == bound(moments=[3]) < bound(moments=[1])


def test_a_wrong_reading_is_refused(toy_case):
    with pytest.raises(
        InputError, match="geometry takes `reading` relaxed or upper, not dominated"
    ):
        loaded(toy_case, "geometry")
