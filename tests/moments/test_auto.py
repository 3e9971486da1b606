import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from fastdvh import DVH, DoseMatrix, FastDVHWarning, MomentFunction, bound
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.moments import Moments, Pair
from fastdvh._core.normalising import build_problem
from fastdvh._moments.system import System, objective_of
from fastdvh._moments.terms import terms_of
from fastdvh._moments.two_point import upper_bound
from tests.core.strategies import functions, lattice, limit_sets, references
from tests.moments.checks import READINGS, TAUS, check_dual, check_proofs, column

pytestmark = pytest.mark.filterwarnings("error")
CONVEX = ["relaxed", "dominated", "upper"]
taus = st.lists(lattice, min_size=1, max_size=4)


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize("case", range(10))
def test_the_expected_bounds(expected, paper_reference, case, method):
    options = dict(expected["moment_bounds"][case])
    lower, upper = options.pop("lower"), options.pop("upper")
    result = bound(paper_reference, method=method, **options)
    assert column(result, "lower") == pytest.approx(lower, abs=2e-5)
    assert column(result, "upper") == pytest.approx(upper, abs=2e-5)


@pytest.mark.parametrize("reading", READINGS)
@given(references(), limit_sets(cvars=0), taus)
def test_each_bound_is_reached_and_proven(reading, reference, chosen, tau):
    result = bound(reference, max_dose=1, tau=tau, reading=reading, **chosen)
    assert (column(result, "lower") <= column(result, "reference") + 1e-12).all()
    assert (column(result, "upper") >= column(result, "reference") - 1e-12).all()
    check_proofs(result, reference, chosen)


@pytest.mark.parametrize("reading", CONVEX)
@given(references(), limit_sets(cvars=3))
def test_convex_bounds_with_cvars_are_reached_and_proven(reading, reference, chosen):
    result = bound(reference, max_dose=1, tau=TAUS, reading=reading, **chosen)
    assert (column(result, "lower") <= column(result, "reference") + 1e-12).all()
    assert (column(result, "upper") >= column(result, "reference") - 1e-12).all()
    check_proofs(result, reference, chosen, tolerance=1e-12)


@pytest.mark.parametrize("reading", READINGS)
@settings(max_examples=15)
@given(references(drops=False), limit_sets(cvars=0), functions, lattice)
def test_own_functions_are_reached_and_proven(reading, reference, chosen, function, tau):
    chosen = chosen | {"functions": [function], "moments": chosen["moments"][:1]}
    result = bound(reference, max_dose=1, tau=[tau], reading=reading, **chosen)
    (point,) = result.points
    assert point.lower - 1e-12 <= point.reference <= point.upper + 1e-12
    check_proofs(result, reference, chosen)


@pytest.mark.parametrize("reading", READINGS)
@settings(max_examples=20)
@given(
    references(), limit_sets(cvars=0), taus, st.sampled_from(["moments", "shifts", "mean_tails"])
)
def test_one_more_limit_never_widens_a_bound(reading, reference, chosen, tau, kind):
    more = chosen | {kind: [*chosen[kind], 2.5 if kind == "moments" else 0.42]}
    before, after = (
        bound(reference, max_dose=1, tau=tau, reading=reading, **limits)
        for limits in (chosen, more)
    )
    assert (column(after, "upper") <= column(before, "upper") + 1e-5).all()
    assert (column(after, "lower") >= column(before, "lower") - 1e-5).all()


def over_every_pivot(reference, tau, sign, level, reading):
    """An LP on a grid for each g on it, with the mean, the square and one CVaR."""
    x = np.union1d(np.linspace(0, 1, 101), tau - 1e-9)
    held = 3 if reading == "equal" else 2
    rows, budgets = [x**0, x, x**2], [1, reference.mean_dose, reference.moment(2)]
    values = []
    for g in x[x <= reference.cvar(level)]:
        tail, room = np.maximum(x - g, 0), (1 - level) * (reference.cvar(level) - g)
        found = linprog(
            -sign * (x >= tau),
            [*rows[held:], tail],
            [*budgets[held:], room],
            rows[:held],
            budgets[:held],
        )
        values += [-found.fun] if found.success else []
    return sign * max(values)


@pytest.mark.parametrize(
    ("reading", "level", "tau"),
    [("equal", 0.9, 0.9), ("equal", 0.5, 0.2), ("equal", 0.5, 0.7), ("relaxed", 0.5, 0.2)],
)
def test_cvar_takes_the_worst_of_every_pivot(paper_reference, reading, level, tau):
    chosen = {"moments": [2], "shifts": [], "mean_tails": [], "cvars": [level]}
    result = bound(paper_reference, tau=[tau], reading=reading, **chosen)
    for sign, value in ((1, result.points[0].upper), (-1, result.points[0].lower)):
        on_grid = over_every_pivot(paper_reference, tau, sign, level, reading)
        assert -1e-7 <= sign * (value - on_grid) <= 5e-3
    check_proofs(result, paper_reference, chosen)


def test_tail_limits_bind_the_real_dose(paper_reference):
    def at_the_maximum(reading):
        return bound(paper_reference, cvars=[0.9], tau=[1], reading=reading).points[0].upper

    assert at_the_maximum("dominated") == pytest.approx(0.085, abs=1e-5)
    assert at_the_maximum("relaxed") == pytest.approx(0.077, abs=5e-4)


def test_the_readings_differ(paper_reference):
    def upper(tau, reading, **limits):
        return bound(paper_reference, tau=[tau], reading=reading, **limits).points[0].upper

    assert upper(0.8, "dominated", moments=[2]) == pytest.approx(0.244, abs=5e-4)
    assert upper(0.8, "upper", moments=[2]) == pytest.approx(0.335, abs=5e-4)


@pytest.mark.parametrize("reading", READINGS)
def test_a_function_gives_the_bound_of_the_moment_that_it_spells(reading):
    reference = DVH([0, 10, 35, 50], [1, 0.7, 0.1, 0])
    cube, above = MomentFunction([[0, 0, 0, 1]]), MomentFunction([[0], [-20, 1]], breaks=[20])
    common = {"reading": reading, "tau": 50 * TAUS, "mean_tails": [40]}
    spelt = bound(reference, moments=[1], functions=[cube, above], **common)
    named = bound(reference, moments=[3], shifts=[20], **common)
    for side in ("lower", "upper"):
        assert column(spelt, side) == pytest.approx(column(named, side), abs=1e-6)


@pytest.mark.parametrize("reading", READINGS)
def test_a_tiny_budget_of_a_high_order_still_binds(reading):
    reference = DVH([0, 0.1], [1, 0])
    chosen = {"moments": [100], "shifts": [], "mean_tails": [], "cvars": []}
    result = bound(reference, max_dose=1, tau=[0.09, 0.1, 0.11, 1], reading=reading, **chosen)
    assert column(result, "upper")[1:] == pytest.approx([1 / 101, 1.1**-100 / 101, 0], abs=1e-7)
    check_proofs(result, reference, chosen)


@pytest.mark.parametrize("method", ["auto", "sdp", "closed-form"])
@pytest.mark.parametrize("reading", ["equal", "relaxed"])
@pytest.mark.parametrize("dose", [0, 15, 50])
def test_a_step_is_its_own_bound(dose, reading, method):
    step, tau = DVH([dose, dose], [1, 0]), np.arange(0, 51, 5)
    result = bound(step, max_dose=50, moments=[2], tau=tau, reading=reading, method=method)
    for side in ("lower", "upper"):
        assert column(result, side) == pytest.approx(1.0 * (tau <= dose), abs=1e-11)


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize(("cold", "hot", "orders"), [(0, 1, [2]), (0.2, 0.7, [2, 3, 4])])
def test_enough_equal_moments_pin_two_atoms(cold, hot, orders, method):
    reference = DVH([cold, cold, hot, hot], [1, 0.3, 0.3, 0])
    result = bound(reference, max_dose=1, moments=orders, tau=TAUS, reading="equal", method=method)
    for side in ("lower", "upper"):
        assert column(result, side) == pytest.approx(reference.volume_at(TAUS))


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize(("low", "high"), [(0.5, 0.8), (0.94, 1)])
def test_ten_moments_of_a_narrow_dvh_give_the_gauss_rules_bound(low, high, method):
    """At a node of a Gauss rule the bounds are its weights' sums (Chebyshev and Markov)."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    tau = low + (high - low) * (nodes + 1) / 2
    options = {"moments": range(1, 11), "reading": "equal", "method": method}
    result = bound(DVH([low, high], [1, 0]), max_dose=1, tau=tau, **options)
    above = np.cumsum(weights[::-1] / 2)[::-1]
    assert column(result, "upper") == pytest.approx(above, abs=1e-4)
    assert column(result, "lower") == pytest.approx(above - weights / 2, abs=1e-4)


def test_more_moments_than_doubles_can_hold_stay_valid_and_say_so(paper_reference):
    budgets = {f"moment({order})": paper_reference.moment(order) for order in range(1, 25)}
    with pytest.warns(FastDVHWarning, match="valid, but may be up to"):
        result = bound(paper_reference, budgets=budgets, tau=[0.3, 0.7], reading="equal")
    assert all(point.lower < point.reference < point.upper for point in result.points)


@given(st.lists(st.floats(-5, 5), min_size=5, max_size=5), lattice, functions)
def test_any_multipliers_are_repaired_into_a_proof(multipliers, tau, function):
    reference = DVH([0, 0.3, 1], [1, 0.4, 0])
    limits = limits_from_reference(
        reference, 1, "equal", moments=[1.1], shifts=[0.4], functions=[function]
    )
    system = System(terms_of(limits), tau, np.empty(0))
    value, lifted = system.certify(np.array(multipliers), objective_of("upper", tau))
    doses = np.r_[np.linspace(0, 1, 100_001), np.geomspace(1e-14, 1, 1000)]
    assert (lifted @ system.shapes(doses) >= (doses >= tau)).all()
    assert value >= reference.volume_at(tau)


def test_the_check_sees_a_dip_between_any_grids_points():
    limits = Moments("equal", 0.4, moments=(Pair(2, 0.2),))
    at, depth = 0.123456789, 1e-3
    bowl = 1e9 * np.array([at**2, -2 * at, 1]) - [depth, 0, 0]  # Negative over a width of 2e-6.
    system = System(terms_of(limits), 0.5, np.empty(0))
    _, lifted = system.certify(bowl, objective_of("upper", 0.5))
    assert lifted @ [1, at, at**2] >= 0


@pytest.mark.parametrize("reading", CONVEX)
@given(references(), limit_sets(cvars=2))
def test_the_sweeps_widened_bound_holds_the_exact_one(reading, reference, chosen):
    limits = limits_from_reference(reference, 1, reading, **chosen)
    exact = column(bound(reference, max_dose=1, tau=TAUS, reading=reading, **chosen), "upper")
    widened = upper_bound(
        build_problem(DoseMatrix([[1]]), limits, 1).widened().limits, TAUS - TOLERANCE
    )
    assert (widened >= exact).all()
    assert (np.diff(widened) <= 1e-12).all()
    assert widened[0] == 1


def test_under_dominated_a_tail_binds_below_the_mean():
    result = bound(budgets={"mean": 0.5, "tail(0.2)": 0.05}, reading="dominated", tau=[0.4])
    (point,) = result.points
    assert point.upper == pytest.approx(0.25)
    check_dual(point.upper_proof.dual, 0.4, point.upper, 1)
