import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastdvh import DVH, InputError, MomentFunction
from fastdvh._core.budgets import limits_from_reference
from tests.core.strategies import functions, lattice, references
from tests.core.test_dvh import mean_by_quadrature


@given(references(), functions)
def test_the_expectation_equals_quadrature(reference, function):
    mean = mean_by_quadrature(reference, lambda dose: float(function(dose)), function.breaks)
    assert function.expectation(reference) == pytest.approx(mean, abs=1e-11)


def test_the_expectation_is_exact_beside_a_pole():
    steep = MomentFunction([[1]], denominators=[[1e-6, 1]])
    assert steep.expectation(DVH([0, 1], [1, 0])) == pytest.approx(np.log1p(1e6), rel=1e-12)


@given(functions, st.lists(lattice, min_size=2, max_size=2).map(sorted))
def test_the_extremes_enclose_the_values_tightly(function, ends):
    inside = [x for at in function.breaks for x in (at - 1e-9, at) if ends[0] <= x <= ends[1]]
    values = function(np.r_[np.linspace(*ends, 4001), inside])
    low, high = np.array(ends)[:, None]
    assert values.min() - 1e-4 <= function.minimum(low, high)[0] <= values.min()
    assert values.max() <= function.maximum(low, high)[0] <= values.max() + 1e-4


def test_a_function_is_written_in_the_references_unit():
    above_20_gy = MomentFunction([[0], [400, -40, 1], [7]], breaks=[20, 70])
    ramp = DVH([0, 50], [1, 0])
    ((scaled, budget),) = limits_from_reference(
        ramp, 60, "upper", functions=[above_20_gy]
    ).functions
    doses = np.array([10.0, 30, 60])
    assert scaled(doses / 60) == pytest.approx(above_20_gy(doses) / 1600)
    assert budget == pytest.approx(30**3 / 3 / 50 / 1600)
    assert pickle.loads(pickle.dumps(scaled))(doses / 60) == pytest.approx(scaled(doses / 60))


@pytest.mark.parametrize(
    ("pieces", "options", "cause"),
    [
        ([0, 0, 1], {}, "needs 1 pieces"),
        (3, {"breaks": [1]}, "needs 2 pieces"),
        ([[]], {}, "list of coefficients"),
        ([[0], [1], [2]], {"breaks": [2, 1]}, "ascending"),
        ([[np.nan]], {}, "finite"),
        ([[1]], {"denominators": [[1], [1]]}, "needs 1 denominators"),
        ([[1]], {"denominators": [[0]]}, "divides by zero"),
        ([[1]], {"denominators": [[-55, 1]]}, "divides by zero between doses 0 and 60"),
        ([[1]], {"denominators": [[100, -20, 1]]}, "divides by zero"),
    ],
)
def test_a_bad_function_names_its_fault(pieces, options, cause):
    with pytest.raises(InputError, match=cause):
        limits_from_reference(
            DVH([0, 50], [1, 0]), 60, "upper", functions=[MomentFunction(pieces, **options)]
        )
