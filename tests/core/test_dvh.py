from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from scipy.integrate import quad

from fastdvh import DVH, InputError
from tests.core.strategies import lattice, levels, orders, references


def mean_by_quadrature(reference, function, kinks=()):
    """E function(D), integrating the dose as a function of volume."""
    total = 0.0
    for (low, top), (high, bottom) in pairwise(zip(reference.dose, reference.volume, strict=True)):
        if high == low:
            total += (top - bottom) * function(low)
        else:
            inside = [kink for kink in kinks if low < kink < high] or None
            area = quad(function, low, high, points=inside, epsabs=0, epsrel=1e-12)[0]
            total += (top - bottom) * area / (high - low)
    return total


@given(references(), orders)
def test_moments_equal_quadrature(reference, order):
    moment = mean_by_quadrature(reference, lambda dose: dose**order)
    assert reference.moment(order) == pytest.approx(moment, rel=1e-9, abs=0)
    assert reference.geud(order) == pytest.approx(moment ** (1 / order), rel=1e-9, abs=0)


@given(references(), lattice)
def test_tails_equal_quadrature(reference, at):
    at += 0.01
    tail = mean_by_quadrature(reference, lambda dose: max(dose - at, 0), [at])
    distance = mean_by_quadrature(reference, lambda dose: abs(dose - at), [at])
    assert reference.mean_tail(at) == pytest.approx(tail, abs=1e-12)
    assert reference.shifted_moment(at) == pytest.approx(distance, abs=1e-12)


@given(references(), levels)
def test_cvar_is_the_mean_of_the_hottest_quantiles(reference, level):
    volumes = (1 - level) * (np.arange(200_000) + 0.5) / 200_000
    quantiles = np.interp(volumes, reference.volume[::-1], reference.dose[::-1])
    assert reference.cvar(level) == pytest.approx(quantiles.mean(), abs=2e-5)


def test_the_papers_printed_values(paper_reference):
    found = [
        paper_reference.mean_dose,
        paper_reference.moment(2),
        paper_reference.shifted_moment(0.35),
        paper_reference.shifted_moment(0.5),
        paper_reference.mean_tail(0.7),
        paper_reference.cvar(0.9),
    ]
    assert found == pytest.approx([0.405, 0.2143, 0.1825, 0.2049, 0.015, 0.85], abs=5e-5)


def test_a_thin_segment_does_not_cancel():
    assert DVH([30, 30 + 1e-11], [1, 0]).geud(8.5) == pytest.approx(30, abs=1e-10)


def test_a_high_geud_does_not_overflow():
    assert DVH([0, 7000], [1, 0]).geud(100) == pytest.approx(7000 / 101**0.01)


def test_a_vertical_drop_counts_at_its_top():
    curve = DVH([0, 10, 10, 20, 20], [0.8, 0.6, 0.3, 0.1, 0])
    volumes = curve.volume_at([-1, 0, 1e-12, 5, 10, 10 + 1e-9, 20, 21])
    assert volumes == pytest.approx([1, 1, 0.8, 0.7, 0.6, 0.3, 0.1, 0])


def test_the_curve_starts_at_full_volume_and_ends_at_its_first_zero():
    curve = DVH([5, 10, 20], [1, 0, 0])
    assert (curve.dose.tolist(), curve.volume.tolist()) == ([0, 5, 10], [1, 1, 0])
    assert (curve.unit, DVH([0, 1], [1, 0]).unit) == ("Gy", None)


@pytest.mark.parametrize(
    ("dose", "volume", "cause"),
    [
        ([0, 1, 2, 3], [1, 0.4, 0.5, 0], "rises"),
        ([0, 2, 1], [1, 0.5, 0], "out of order"),
        ([-1, 1], [1, 0], "negative dose"),
        ([0, 1], [100, 0], "fractions"),
        ([0, 1], [1, 0.1], "must reach 0"),
        ([0, np.nan], [1, 0], "finite"),
        ([0, 1], [np.inf, 0], "finite"),
        ([0], [0], "two points"),
        ([0, 1, 2], [1, 0], "3 doses but 2 volumes"),
        ([[0, 1]], [1, 0], "flat list"),
        (["a", "b"], [1, 0], "real numbers"),
        ([0, 1j], [1, 0], "real numbers"),
    ],
)
def test_a_bad_curve_names_its_fault(dose, volume, cause):
    with pytest.raises(InputError, match=cause):
        DVH(dose, volume)


@pytest.mark.parametrize(("quantity", "at"), [("cvar", 1), ("cvar", -0.1), ("moment", 0)])
def test_a_parameter_out_of_range_is_refused(paper_reference, quantity, at):
    with pytest.raises(InputError, match="must be"):
        getattr(paper_reference, quantity)(at)
