"""The closed forms, the SDP and the two LPs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from fastdvh import DVH, FastDVHWarning, InputError, MomentFunction, bound
from fastdvh._api.closed_form import closed_form
from fastdvh._moments import sdp
from tests.core.strategies import functions, lattice, limit_sets, references
from tests.moments.checks import READINGS, TAUS, check_dual, column

pytestmark = pytest.mark.filterwarnings("error")
closed_sets = st.one_of(
    st.just({"moments": [1, 2]}), st.fixed_dictionaries({"shifts": st.lists(lattice, max_size=2)})
)


@pytest.mark.parametrize("case", range(4))
def test_the_closed_forms_give_the_expected_bounds(expected, paper_reference, case):
    options = dict(expected["moment_bounds"][case])
    lower, upper = options.pop("lower"), options.pop("upper")
    result = bound(paper_reference, method="closed-form", **options)
    assert column(result, "lower") == pytest.approx(lower, abs=2e-5)
    assert column(result, "upper") == pytest.approx(upper, abs=2e-5)


def test_one_shift_equals_the_printed_formulas():
    mean, at, moment, tau = 0.405, 0.35, 0.1825, np.arange(1, 200, 2) / 200
    first = (at + (1 - 2 * at) * mean - moment) / (2 - at - mean - moment)
    branch = [tau < first, tau < at, tau < 2 * at * mean / (at + mean - moment), tau <= 1]
    rising = 2 * tau - at * (1 + tau) + (2 * at - 1 - tau) * mean + (1 - tau) * moment
    least = [
        0,
        rising / (2 * tau * (1 - at)),
        (at - mean + moment) / (2 * at),
        (2 * tau - at - mean - moment) / (2 * (tau - at)),
    ]
    most = [
        (at - mean + moment) / (2 * (at - tau)),
        (2 - at - mean - moment) / (2 * (1 - at)),
        (at * (2 - tau) + (tau - 2 * at) * mean - tau * moment) / (2 * at * (1 - tau)),
        1,
    ]
    found = closed_form(tau, mean, shifted={at: moment})
    assert found.upper == pytest.approx(1 - np.select(branch, least), abs=1e-12)
    assert found.lower == pytest.approx(1 - np.select(branch, most), abs=1e-12)


@given(references(), closed_sets, st.sampled_from(READINGS))
def test_the_closed_forms_equal_auto(reference, chosen, reading):
    common = chosen | {"max_dose": 1, "tau": TAUS, "reading": reading}
    closed, auto = (bound(reference, method=name, **common) for name in ("closed-form", "auto"))
    for side in ("lower", "upper"):
        assert column(closed, side) == pytest.approx(column(auto, side), abs=1e-5)


@pytest.mark.parametrize("square", [None, 7.0])
@pytest.mark.parametrize("support", ["stieltjes", "hamburger"])
def test_unbounded_supports_equal_an_lp_on_a_wide_grid(support, square):
    taus = np.array([[-1, 0.5, 1.5], [2.5, 3.5, 6]])
    found = closed_form(taus, 2, second_moment=square, support=support)
    far = np.geomspace(10, 1e4, 100)
    for tau, lower, upper in zip(taus.flat, found.lower.flat, found.upper.flat, strict=True):
        x = np.r_[-far, np.arange(-500, 500) / 50, far, tau, tau - 1e-9]
        x = x[x >= 0] if support == "stieltjes" else x
        budgets = [1, 2] if square is None else [1, 2, square]
        rows = [x**order for order in range(len(budgets))]
        for sign, value in ((1, lower), (-1, upper)):
            best = linprog(sign * (x >= tau), A_eq=rows, b_eq=budgets)
            assert value == pytest.approx(sign * best.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mean": 0.4, "second_moment": 0.1}, "below that of an even dose"),
        ({"mean": 0.4, "second_moment": 0.5}, "above that of the widest dose"),
        ({"mean": 0.4, "second_moment": 0.2, "shifted": {0.5: 0.2}}, "no closed form"),
        ({"mean": 0.4, "shifted": {0.5: 0.2}, "support": "stieltjes"}, "only for support"),
        ({"mean": 20}, "between 0 and 1"),
        ({"mean": -1, "support": "stieltjes"}, "no distribution"),
        ({"mean": 2, "second_moment": 3, "support": "hamburger"}, "mean's square"),
        ({"mean": np.nan, "support": "hamburger"}, "finite"),
        ({"mean": 0.4, "support": "real"}, "support must be"),
    ],
)
def test_a_closed_form_refuses_what_it_cannot_bound(options, cause):
    with pytest.raises(InputError, match=cause):
        closed_form([0.5], **options)


@pytest.mark.parametrize("reading", READINGS)
@settings(max_examples=15)
@given(references(drops=False), limit_sets(orders=st.integers(2, 10), cvars=0), lattice)
def test_the_sdp_equals_auto(reading, reference, chosen, tau):
    common = chosen | {"max_dose": 1, "tau": [tau], "reading": reading}
    found, auto = (bound(reference, method=name, **common).points[0] for name in ("sdp", "auto"))
    assert (found.lower, found.upper) == pytest.approx((auto.lower, auto.upper), abs=2e-4)
    check_dual(found.upper_proof.dual, tau, found.upper, 1)


def test_a_stalled_sdp_hands_over_and_says_so(paper_reference, monkeypatch):
    monkeypatch.setattr(sdp, "_solve", lambda system, *_: (np.zeros(len(system.terms)), 0.0))
    with pytest.warns(FastDVHWarning, match="SDP stalled on 1"):
        result = bound(paper_reference, moments=[2], tau=[0.5], reading="equal", method="sdp")
    assert result.points[0].upper == pytest.approx(0.7864, abs=1e-5)


def test_the_sdp_takes_a_piecewise_polynomial(paper_reference):
    bent = MomentFunction([[0, 1], [1, -2, 0, 2]], breaks=[0.6])
    common = {"functions": [bent], "moments": [2], "tau": TAUS, "reading": "equal"}
    found, auto = (bound(paper_reference, method=name, **common) for name in ("sdp", "auto"))
    for side in ("lower", "upper"):
        assert column(found, side) == pytest.approx(column(auto, side), abs=1e-5)


def check_enclosure(reference, bins, **common):
    tight = bound(reference, **common)
    inner, outer = (
        bound(reference, method=name, **bins, **common) for name in ("lp-inner", "lp-outer")
    )
    nested = [outer, tight] + [inner] * (inner.status == "solved")
    assert (np.diff([column(result, "upper") for result in nested], axis=0) <= 2e-6).all()
    assert (np.diff([column(result, "lower") for result in nested], axis=0) >= -2e-6).all()
    return nested


@given(
    references(),
    limit_sets(),
    st.sampled_from(["relaxed", "upper"]),
    st.sampled_from([{"bins": 7}, {"bins": 40}, {"grid": np.sqrt(np.arange(30) / 30)}]),
)
def test_the_lps_enclose_the_tight_bound(reference, chosen, reading, bins):
    check_enclosure(reference, bins, max_dose=1, tau=TAUS[::2], reading=reading, **chosen)


@settings(max_examples=10)
@given(references(drops=False), functions)
def test_the_lps_enclose_an_own_functions_bound(reference, function):
    check_enclosure(reference, {"bins": 50}, max_dose=1, tau=[0.3, 0.55], functions=[function])


@settings(max_examples=10)
@given(references(drops=False))
def test_the_lps_close_in(reference):
    def width(bins):
        outer, *_, inner = check_enclosure(reference, {"bins": bins}, tau=TAUS[1:-1] * top)
        return max(np.abs(column(outer, s) - column(inner, s)).max() for s in ("lower", "upper"))

    # Some volume near 0 keeps the limits from being extreme, where the inner LP is infeasible.
    reference = DVH(np.r_[0, 0.1 + 0.9 * reference.dose], np.r_[1, 0.8 * reference.volume])
    top = reference.max_dose
    assert width(3200) <= min(width(200) / 4, 0.02)


def test_the_outer_lp_is_the_printed_one(paper_reference):
    low, mean = np.arange(20) / 20, paper_reference.mean_dose
    rows, budgets = [low, -low, low**2], [mean, 1 / 20 - mean, paper_reference.moment(2)]
    printed = [1 - linprog(1.0 * (low < t), rows, budgets, [low**0], [1]).fun for t in TAUS[:-1]]
    result = bound(paper_reference, moments=[2], tau=TAUS[:-1], method="lp-outer")
    assert column(result, "upper") == pytest.approx(printed, abs=1e-8)


def test_the_inner_lp_is_infeasible_for_a_step():
    result = bound(DVH([0.5, 0.5], [1, 0]), max_dose=1, method="lp-inner")
    assert (result.status, result.points[0].upper) == ("infeasible", None)
    assert result.plot().axes
