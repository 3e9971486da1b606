from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from fastdvh import DVH, DoseMatrix
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.judge import dominating_level, dvh_of
from fastdvh._core.moments import Moments, Pair
from fastdvh._core.normalising import build_problem
from fastdvh._core.quantities.hottest_mean import CVaR
from tests.core.strategies import doses_with_shares, lattice, levels, limit_sets

HALVES = np.array([0.5, 0.5])


def broken_limit(dose, shares, moments, tolerance=0.0):
    problem = build_problem(DoseMatrix(np.eye(dose.size), volumes=shares), moments, 1)
    (block,) = problem.widened(tolerance).blocks
    with np.errstate(invalid="ignore"):
        return next((limit.text.split("=")[0] for limit in block.broken(dose)), None)


def own_dvh(dose, shares):
    order = np.argsort(dose)
    above = np.minimum(np.r_[np.cumsum(shares[order][::-1])[::-1], 0], 1)
    return DVH(np.repeat(dose[order], 2), np.repeat(above, 2)[1:-1])


@given(doses_with_shares())
def test_the_dvh_counts_voxels(organ):
    dose, shares = organ
    taus = np.arange(21) / 20
    assert dvh_of(dose, shares, taus) == pytest.approx([shares[dose >= t].sum() for t in taus])


def test_a_voxel_counts_from_just_below_the_threshold():
    assert dvh_of(np.array([0.5 - 9e-7, 0.5 - 2e-6]), HALVES, np.array([0.5])) == [0.5]


@given(doses_with_shares(), levels)
def test_cvar_equals_its_definition(organ, level):
    dose, shares = organ
    least = min(g + shares @ np.maximum(dose - g, 0) / (1 - level) for g in dose)
    assert CVaR(level).value(dose, shares) == pytest.approx(least)


@given(doses_with_shares(), lattice, lattice)
def test_the_levelled_dose_is_the_best_dominating_one(organ, mean, shift):
    dose, shares = organ
    mean = max(mean, shares @ dose)
    levelled = np.maximum(dose, dominating_level(dose, shares, mean))
    eye, none = np.eye(dose.size), np.zeros(dose.size)
    best = linprog(
        np.r_[none, shares],
        np.c_[eye, -eye],
        none + shift,
        [np.r_[shares, none]],
        [mean],
        [(low, 1) for low in dose] + [(0, None)] * dose.size,
    )
    assert shares @ levelled == pytest.approx(mean)
    assert shares @ np.maximum(levelled - shift, 0) == pytest.approx(best.fun, abs=1e-9)


@given(doses_with_shares(), limit_sets(), st.sampled_from(["relaxed", "dominated", "upper"]))
def test_a_dose_obeys_its_own_limits_and_a_hotter_one_does_not(organ, chosen, reading):
    dose, shares = organ
    limits = limits_from_reference(own_dvh(dose, shares), 1, reading, **chosen)
    assert broken_limit(dose, shares, limits, 1e-6) is None
    assert broken_limit(dose + 1e-4, shares, limits, 1e-6) is not None


@pytest.mark.parametrize(
    ("field", "limit", "name"),
    [
        ("moments", Pair(2, 0.34), "gEUD(2)<"),
        ("shifts", Pair(0.5, 0.15), "tail(0.5Gy)<"),
        ("mean_tails", Pair(0.6, 0.1), "tail(0.6Gy)<"),
        ("cvars", Pair(0.25, 0.6), "CVaR(0.25)<"),
    ],
)
def test_each_limit_binds_at_its_budget(field, limit, name):
    def judged(change):
        limits = replace(Moments("upper", 0.6), **{field: (Pair(limit.at, limit.budget + change),)})
        return broken_limit(np.array([0.2, 0.8]), HALVES, limits)

    assert (judged(1e-9), judged(-1e-9)) == (None, name)


def test_the_readings_differ_on_a_cold_dose():
    def judged(reading, **limits):
        return broken_limit(np.array([0, 0.8]), HALVES, Moments(reading, 0.5, **limits))

    square, tail = (Pair(2, 0.33),), (Pair(0.1, 0.36),)
    assert judged("upper", moments=square) is None
    assert judged("relaxed", moments=square) == "Dmean>"
    assert judged("dominated", moments=square) == "gEUD(2)<"  # e is 0.2 and 0.8
    assert judged("dominated", mean_tails=tail) is None  # It binds d, not e.


@pytest.mark.parametrize("hottest", [1.01, np.nan, np.inf])
def test_a_dose_over_the_cap_is_refused(hottest):
    name = "Dmax<" if np.isfinite(hottest) else "Dmean<"
    assert broken_limit(np.array([0, hottest]), HALVES, Moments("upper", 1)) == name
