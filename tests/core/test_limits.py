import numpy as np
import pytest
from hypothesis import given

from fastdvh import DVH, DoseMatrix, InputError
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose, resolve_thresholds
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.normalising import build_problem
from tests.core.strategies import limit_sets, references

RAMP = DVH([0, 50], [1, 0])


def widened(limits):
    return build_problem(DoseMatrix([[1]]), limits, 1).widened().limits


def test_the_default_limits_of_an_even_spread():
    limits = limits_from_reference(RAMP, 50, "relaxed")
    assert limits.mean == 0.5
    assert np.array(limits.moments) == pytest.approx(np.array([[2, 1 / 3]]))
    assert np.array(limits.shifts) == pytest.approx(np.array([[0.35, 0.65**2 / 2], [0.5, 0.125]]))
    assert limits.absolute_budget(limits.shifts[1]) == pytest.approx(0.25)


def test_one_flag_gives_only_what_it_names():
    assert limits_from_reference(RAMP, 50, "upper", moments=[3]).shifts == ()
    assert limits_from_reference(RAMP, 50, "upper", shifts=[10]).moments == ()


def test_a_higher_cap_shrinks_the_normalised_budgets():
    limits = limits_from_reference(RAMP, 100, "upper", moments=[2], mean_tails=[25], cvars=[0.9])
    found = limits.mean, limits.moments[0].budget, *limits.mean_tails[0], limits.cvars[0].budget
    assert found == pytest.approx((0.25, 1 / 12, 0.25, 0.0625, 0.475))


@given(references(), limit_sets())
def test_widening_eases_every_budget_by_no_more_than_the_tolerance(reference, chosen):
    limits = limits_from_reference(reference, 1, "relaxed", **chosen)
    wide = widened(limits)
    for name in ("moments", "shifts", "mean_tails", "cvars"):
        for before, after in zip(getattr(limits, name), getattr(wide, name), strict=True):
            assert before.budget < after.budget <= before.budget + TOLERANCE * (1 + 1e-7)
    assert wide.mean_low <= limits.mean < wide.mean_high


def test_widening_keeps_a_tiny_moment_binding():
    limits = limits_from_reference(DVH([0, 0.3], [1, 0]), 1, "upper", moments=[40])
    assert widened(limits).moments[0].budget < 1.02 * limits.moments[0].budget


def test_thresholds_are_round_sorted_and_distinct():
    assert resolve_thresholds(None, 50).tolist() == [2.5 * step for step in range(1, 21)]
    assert resolve_thresholds(None, 29.82293)[-1] == 29.82293
    assert resolve_thresholds([0.1 + 0.2, 0.1, 0.1], 0.3).tolist() == [0.1, 0.3]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"moments": [0.5]}, "`moments`: order 0.5"),
        ({"moments": [101]}, "`moments`: order 101"),
        ({"moments": [np.nan]}, "`moments` must be finite"),
        ({"shifts": [51]}, "`shifts` 51 is out of range"),
        ({"mean_tails": [-1]}, "`mean_tails` -1 is out of range"),
        ({"cvars": [1]}, "`cvars` 1 is out of range"),
        ({"functions": [np.square]}, "MomentFunction"),
        ({"reading": "lower"}, "`reading` must be one of"),
    ],
)
def test_a_bad_limit_names_its_argument(options, cause):
    with pytest.raises(InputError, match=cause):
        limits_from_reference(RAMP, 50, **{"reading": "upper"} | options)


@pytest.mark.parametrize(
    ("reference", "max_dose", "cause"),
    [
        (RAMP, 49, "below the reference's own maximum"),
        (RAMP, 0, "positive"),
        (RAMP, np.nan, "positive"),
        (DVH([0, 0], [1, 0]), None, "give `max_dose`"),
    ],
)
def test_a_bad_maximum_dose_is_refused(reference, max_dose, cause):
    with pytest.raises(InputError, match=cause):
        resolve_max_dose(reference, max_dose)


@pytest.mark.parametrize("tau", [[-1], [51], [], [np.inf]])
def test_a_bad_threshold_is_refused(tau):
    with pytest.raises(InputError, match="`tau`"):
        resolve_thresholds(tau, 50)
