import numpy as np
import pytest
import scipy.optimize

from fastdvh._core.limits import PLAN_TOLERANCE
from fastdvh._formulations.polish import PolishLP
from tests.formulations.cases import problem_of
from tests.oracle import Case, brute_force, check_plan, random_case, violations


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("reading", ["dominated", "relaxed", "upper"])
def test_first_plans_and_polished_plans_obey_the_limits(reading, solver):
    pytest.importorskip("gurobipy" if solver == "gurobi" else "highspy")
    kinds = set()
    for seed in range(12):
        case = random_case(seed, reading=reading, unequal=True, tails=seed % 2, target=True)
        case = case.but(target_dose=(300, 900)) if seed == 0 else case
        problem = problem_of(case)
        polish = PolishLP(problem, solver)
        first = polish.first_plan(seconds=60)
        kinds.add(type(first))
        assert isinstance(first, str) == (brute_force(case, 0) is None)
        plan = polish.solve(0.7, np.arange(problem.shares.size) % 2 == 0, seconds=60)
        if isinstance(first, str):
            assert (first, plan) == ("infeasible", None)
            continue
        check_plan(case, problem.user_weights(plan), 2 * PLAN_TOLERANCE)
        check_plan(case, problem.user_weights(first), 2 * PLAN_TOLERANCE)
        assert violations(case, problem.user_weights(first))["target"] < -1e-5
    assert kinds == {str, np.ndarray}


@pytest.mark.parametrize("seed", range(5))
def test_the_shortfall_is_the_least(seed):
    case = random_case(seed, reading="upper", unequal=True).but(moments=(2,), shifts=())
    problem, hot = problem_of(case, merge=False), np.arange(8) < 6
    plan = PolishLP(problem).solve(0.9, hot, seconds=60)
    matrix, shares, budgets = case.matrix, case.shares, case.budgets
    beamlets = matrix.shape[1]

    def slack(x):
        dose = matrix @ x[:beamlets]
        limits = budgets["mean"] - shares @ dose, budgets["moments"][0][1] - shares @ dose**2
        return np.r_[limits, 1 - dose, dose[hot] + x[beamlets:] - 0.9, x]

    peer = scipy.optimize.minimize(
        lambda x: shares[hot] @ x[beamlets:],
        np.r_[np.zeros(beamlets), np.ones(6)],
        constraints={"type": "ineq", "fun": slack},
        tol=1e-10,
    )
    shortfall = shares[hot] @ np.maximum(0.9 - problem.dose(plan)[hot], 0)
    assert shortfall == pytest.approx(peer.fun, rel=2e-3)


def test_many_solves_keep_the_lp_small_and_right():
    case = Case(np.eye(6), ([0, 1], [1, 0]), "upper", shifts=())
    problem = problem_of(case)
    polish, rng = PolishLP(problem), np.random.default_rng(0)
    for tau in rng.uniform(0.7, 1, 60):
        hot = rng.permutation(6) < 4
        dose = problem.dose(polish.solve(tau, hot, seconds=60))
        # Four equal doses use up the second moment, 1/3, at √½.
        assert np.minimum(dose[hot], tau).mean() == pytest.approx(min(tau, 0.5**0.5), abs=1e-3)
    assert polish._shortfall_lp.solver.size.rows < 60 * 6


def test_no_time_gives_no_plan():
    problem = problem_of(random_case(0, target=True))
    polish = PolishLP(problem)
    assert polish.first_plan(seconds=0) is None
    assert polish.solve(0.5, problem.reached, seconds=0) is None
