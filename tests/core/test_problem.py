import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fastdvh import DoseMatrix, InputError
from fastdvh._core.judge import dvh_of
from fastdvh._core.moments import Moments
from fastdvh._core.normalising import build_problem
from fastdvh._core.rows import Rows

LIMITS = Moments("upper", 0.5)
matrices = arrays(
    st.sampled_from([np.float32, np.float64]),
    array_shapes(min_dims=2, max_dims=2, max_side=7),
    elements=st.sampled_from([0, 0, 0.5, 3, 2**-30]),
)


def with_stored_zeros(dense, seed):
    stored = (dense != 0) | (np.random.default_rng(seed).random(dense.shape) < 0.5)
    return scipy.sparse.csr_array((dense[stored], np.nonzero(stored)), shape=dense.shape)


@given(matrices, st.integers(0, 99))
def test_rows_are_grouped_as_numpy_groups_them(dense, seed):
    firsts, sets = Rows.of(with_stored_zeros(dense, seed)).equal_sets()
    assert firsts.tolist() == sorted(np.unique(dense, axis=0, return_index=True)[1])
    assert (dense[firsts][sets] == dense).all()


def test_many_rows_that_differ_in_the_last_bit_stay_apart():
    column = 1 + np.spacing(1.0) * (np.arange(6000) % 3000)
    firsts, sets = Rows.of(scipy.sparse.csr_array(column[:, None])).equal_sets()
    assert (firsts.size, sets.tolist()) == (3000, 2 * list(range(3000)))


@given(matrices)
def test_the_kernels_equal_dense_algebra(dense):
    matrix, exact = scipy.sparse.csr_array(dense), dense.astype(np.float64)
    down, across = (np.arange(size) / 3 for size in dense.shape)
    assert Rows.of(matrix).times(across) == pytest.approx(exact @ across, rel=1e-14)
    assert Rows.of(matrix).transpose_times(down) == pytest.approx(down @ exact, rel=1e-14)
    assert (Rows.of(matrix).column_maxima() == exact.max(axis=0)).all()


@given(matrices, st.integers(0, 99), st.booleans(), st.booleans())
def test_a_plan_has_the_same_dvh_in_the_users_units(dense, seed, equal, merge):
    random = np.random.default_rng(seed)
    volumes = np.ones(len(dense)) if equal else random.integers(1, 4, len(dense)) * 0.027
    organ = DoseMatrix(with_stored_zeros(dense, seed), volumes=None if equal else volumes)
    problem = build_problem(organ, LIMITS, 50, merge=merge)
    plan, taus = random.random(problem.columns.size), np.arange(11) / 10
    weights = problem.user_weights(plan)
    theirs = [volumes[dense @ weights >= 50 * tau].sum() / volumes.sum() for tau in taus]
    assert dvh_of(problem.dose(plan), problem.shares, taus) == pytest.approx(theirs)
    assert problem.plan_from(weights) == pytest.approx(plan)
    steps = problem.shares / problem.volume_step
    assert steps == pytest.approx(steps.round())
    assert (problem.weight_limits * problem.blocks[0].rows.column_maxima()) == pytest.approx(1)


def test_the_toy_merges_into_its_distinct_rows(toy):
    problem = build_problem(toy, LIMITS, 1)
    assert problem.shares.size == len(np.unique(toy.csr.toarray(), axis=0))
    assert problem.shares[problem.reached].sum() == pytest.approx(0.42)


def test_unrelated_volumes_have_no_step():
    organ = DoseMatrix(np.eye(2), volumes=[1, np.pi])
    assert build_problem(organ, LIMITS, 1).volume_step == 0


def test_a_beamlet_that_reaches_only_the_target_is_kept():
    organ, target = DoseMatrix([[1, 0, 0]]), DoseMatrix([[1, 2, 0]])
    problem = build_problem(organ, LIMITS, 50, target=target, target_dose=(40, 60))
    assert problem.columns.tolist() == [0, 1]
    assert problem.broken_limit(problem.plan_from(np.array([10.0, 20, 0]))) is None
    assert problem.broken_limit(problem.plan_from(np.array([10.0, 5, 0]))) == "Target Dmin>=40Gy"
    assert problem.broken_limit(np.array([-1.0, 1])) == "non-negative weights"


def corrupted(field, values):
    matrix = scipy.sparse.csr_array(np.eye(2))
    getattr(matrix, field)[:] = values
    return matrix


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        ([[np.nan]], {}, "NaN"),
        ([[np.inf]], {}, "infinite"),
        ([[1, -2]], {}, "negative dose, -2"),
        (scipy.sparse.coo_array(([2.0, -1], ([0, 0], [0, 0]))), {}, "negative"),
        (np.zeros((0, 3)), {}, "empty"),
        ([1, 2], {}, "voxels × beamlets"),
        ([[1], [1, 2]], {}, "differ in length"),
        ([["1"]], {}, "real numbers"),
        (corrupted("indices", [0, 2]), {}, "index out of range"),
        (corrupted("indices", [-1, 1]), {}, "index out of range"),
        (corrupted("indptr", [0, 3, 2]), {}, "index pointers"),
        ([[1]], {"volumes": [1, 1]}, "2 voxel volumes for 1"),
        ([[1]], {"volumes": [0]}, "positive"),
        ([[1]], {"beams": ["a", "b"]}, "2 beam labels"),
    ],
)
def test_a_bad_matrix_names_its_fault(matrix, options, cause):
    with pytest.raises(InputError, match=cause):
        DoseMatrix(matrix, **options)


@pytest.mark.parametrize(
    ("target", "dose", "cause"),
    [([[1]], None, "go together"), ([[1, 1]], (1, 2), "2 beamlets"), ([[1]], (2, 1), "LO ≤ HI")],
)
def test_a_bad_target_names_its_fault(target, dose, cause):
    with pytest.raises(InputError, match=cause):
        build_problem(DoseMatrix([[1]]), LIMITS, 1, target=DoseMatrix(target), target_dose=dose)


def test_a_dose_matrix_times_weights_is_the_dose():
    rows = np.array([[1.0, 0], [0.5, 2], [0, 3]])
    assert (DoseMatrix(rows) @ [2, 1]).tolist() == [2, 3, 3]
    assert (DoseMatrix(rows)._part(np.array([2, 0]), "part") @ np.array([2, 1])).tolist() == [3, 2]
    with pytest.raises(InputError, match="3 weights for 2 beamlets"):
        DoseMatrix(rows) @ [1, 2, 3]
