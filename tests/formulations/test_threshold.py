"""The exact formulation against the paper's toy and against brute force."""

import threading

import numpy as np
import pytest
import scipy.sparse

from fastdvh import InputError, MomentFunction
from fastdvh._core import bundled
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._moments.two_point import upper_bound
from tests.formulations.cases import loaded, optimum
from tests.oracle import Case, brute_force, check_plan, dvh, random_case

READINGS = ["dominated", "relaxed", "upper"]
EVEN = ([0, 1], [1, 0])


def check_against(case, taus, wanted=None, **options):
    """Solve at normalised thresholds, each from the last plan, and recheck every plan."""
    problem, model = loaded(case, **options)
    wanted = [brute_force(case, tau * case.cap) for tau in taus] if wanted is None else wanted
    start = None
    for tau, value in zip(taus, wanted, strict=True):
        outcome = model.solve(tau, seconds=60, start=start)
        if value is None:
            assert (outcome.status, outcome.bound, outcome.plans) == ("infeasible", None, [])
            continue
        assert (outcome.status, outcome.bound) == ("optimal", pytest.approx(value, abs=1e-10)), tau
        (start,) = outcome.plans
        weights = problem.user_weights(start)
        check_plan(case, weights, TOLERANCE / 2)
        assert dvh(case, weights, tau * case.cap) == pytest.approx(value, abs=1e-10)
    return wanted


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_the_toy(toy_case, expected, solver):
    pytest.importorskip("gurobipy" if solver == "gurobi" else "highspy")
    check_against(toy_case, expected["toy"]["tau"], expected["toy"]["threshold"], solver=solver)
    tails = expected["toy_tails"]
    for key, case in {
        "threshold_mean_tail": toy_case.but(mean_tails=[0.7]),
        "threshold_cvar": toy_case.but(cvars=[0.9]),
    }.items():
        check_against(case, tails["tau"], tails[key], solver=solver)


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("seed", range(16))
def test_random_organs_equal_brute_force(seed, reading):
    features = {"unequal": seed & 1, "tails": seed & 2, "target": seed & 4}
    case = random_case(seed, 6 + seed % 5, reading=reading, **features)
    check_against(case, [0.62, 0, 0.35, 1, 0.8, 0.5])


@pytest.mark.parametrize("unequal", [False, True])
def test_sixteen_voxels(unequal):
    check_against(random_case(41, 16, unequal=unequal), [0.3, 0.85])


@pytest.mark.parametrize("seed", range(4))
def test_scale_and_order_change_nothing(seed):
    case, taus = random_case(seed, 9, unequal=True, tails=True), [0.45, 0.6, 0.75]
    wanted = check_against(case, taus)
    rows = np.random.default_rng(seed).permutation(9)
    for factor in (1e-6, 1e6):
        moved = case.but(matrix=factor * case.matrix[rows, ::-1], volumes=case.volumes[rows])
        check_against(moved, taus, wanted)


@pytest.mark.parametrize("seed", range(4))
def test_extreme_volumes_doses_and_orders(seed):
    case, rng = random_case(seed, 7), np.random.default_rng(seed)
    check_against(case.but(volumes=10 ** rng.uniform(-9, 0, 7)), [0.4, 0.7, 1])
    check_against(case.but(matrix=case.matrix**9), [0.4, 0.7])
    check_against(case.but(moments=(1.01, 40), max_dose=120), [0.2, 0.3, 0.36, 0.9])


def test_a_limit_met_exactly_counts():
    """Half the volume at dose 1 has exactly the even reference's mean."""
    check_against(Case(np.eye(4), EVEN, "upper", moments=(), shifts=()), [1, 0.5], [0.5, 1])


@pytest.mark.parametrize(
    ("over", "status"), [(0.5, "optimal"), (1.6, "time_limit"), (2.5, "optimal")]
)
def test_the_bound_covers_every_plan_within_tolerance(over, status):
    """One voxel, a mean of 0.5, and τ some tolerances above it: the two tolerances add up to 2."""
    _, model = loaded(Case(np.ones((1, 1)), EVEN, "upper", moments=(), shifts=()))
    outcome = model.solve(0.5 + over * TOLERANCE, seconds=60)
    assert (outcome.status, outcome.bound) == (status, float(over < 2))


@pytest.mark.parametrize("reading", READINGS)
def test_an_organ_that_no_beamlet_reaches(reading):
    wanted = [None] * 3 if reading == "relaxed" else [1, 0, 0]
    check_against(Case(np.zeros((3, 2)), EVEN, reading), [0, 0.5, 1], wanted)


def test_the_relaxation_is_as_tight_as_the_geometry_free_bound(toy_case):
    problem, model = loaded(toy_case.but(matrix=np.eye(30)))
    taus = np.array([0.5, 0.6, 0.8, 1])
    roots = [model.solve_root(tau, seconds=60).bound for tau in taus]
    np.testing.assert_allclose(roots, upper_bound(problem.limits, taus), atol=1e-3)


def test_a_known_bound_ends_the_solve_at_a_start_that_reaches_it(toy_case):
    _, model = loaded(toy_case)
    first = model.solve(0.8, seconds=60)
    again = model.solve(0.8, seconds=60, start=first.plans[0], known_bound=first.bound)
    assert (again.status, again.bound, again.nodes) == ("optimal", first.bound, 0)
    assert first.seconds["assemble"] > 0 == again.seconds["assemble"]
    assert optimum(model, 0.8, known_bound=0.13) == pytest.approx(0.13)


@pytest.mark.parametrize("gap", [0.1, 0.3])
def test_a_gap_leaves_a_valid_bracket(gap):
    for seed in range(6):
        case = random_case(seed, 10, unequal=True)
        outcome = loaded(case)[1].solve(0.7, seconds=60, gap=gap)
        assert outcome.value - 1e-10 <= brute_force(case, 35) <= outcome.bound + 1e-10
        assert outcome.bound - outcome.value <= gap + 1e-10


def test_a_solve_cut_short_claims_nothing_false(toy_case):
    case = toy_case.but(matrix=scipy.sparse.load_npz(bundled.DEMO_MATRIX))
    problem, model = loaded(case)
    stop = threading.Event()
    stop.set()
    for keywords in ({"seconds": 0}, {"seconds": 60, "stop": stop}, {"seconds": 0.4}):
        outcome = model.solve(0.5, **keywords)
        assert outcome.status == "time_limit"
        assert outcome.bound >= 0.77  # Plans of this value are known.
        for plan in outcome.plans:
            check_plan(case, problem.user_weights(plan))


def test_own_functions_are_refused(toy, paper_reference):
    functions = [MomentFunction([[0, 0, 1]])]
    limits = limits_from_reference(paper_reference, 1, "dominated", functions=functions)
    with pytest.raises(InputError, match="needs a binned formulation"):
        LoadedModel(build_problem(toy, limits, 1), ModelOptions())
