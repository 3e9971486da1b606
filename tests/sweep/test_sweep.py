"""The whole sweep against known values and brute force."""

import numpy as np
import pytest
import scipy.sparse

import fastdvh
from tests import oracle
from tests.sweep.checks import check_bracket, column, sweep_case

READINGS = ["dominated", "relaxed", "upper"]


def check_optima(case, taus, wanted=None, **options):
    result = sweep_case(case, tau=taus, gap=0, **options)
    wanted = [oracle.brute_force(case, tau) for tau in taus] if wanted is None else wanted
    if wanted[0] is None:
        assert set(column(result, "status")) == {"infeasible"}
        assert {*column(result, "proven"), *column(result, "attained")} == {None}
    else:
        assert set(column(result, "status")) == {"optimal"}
        assert column(result, "proven") == pytest.approx(wanted, abs=1e-9)
        assert column(result, "attained") == column(result, "proven")
        check_bracket(case, result.to_dict())
    return wanted


def test_the_toy(toy_case, expected):
    check_optima(toy_case, expected["toy"]["tau"], expected["toy"]["threshold"])
    tails = expected["toy_tails"]
    check_optima(toy_case.but(mean_tails=[0.7]), tails["tau"], tails["threshold_mean_tail"])
    check_optima(toy_case.but(cvars=[0.9]), tails["tau"], tails["threshold_cvar"])


def test_the_toy_split_into_many_voxels(toy_case, expected):
    split = toy_case.but(matrix=toy_case.matrix[np.repeat(np.arange(100), 400)])
    check_optima(split, expected["toy"]["tau"], expected["toy"]["threshold"])


def test_a_binned_model_gives_its_own_bound(toy_case, expected):
    result = sweep_case(toy_case, tau=[0.05, 0.95], formulation="frequency", time_limit=300)
    assert column(result, "proven") == [expected["toy"]["frequency"][at] for at in (0, -1)]
    assert set(column(result, "status")) == {"optimal"}
    assert set(column(result, "proof")) == {"solver"}
    check_bracket(toy_case, result.to_dict())


def test_geometry_is_infeasible_on_the_toy(toy, paper_reference):
    result = fastdvh.sweep(toy, paper_reference, formulation="geometry", time_limit=300)
    assert result.reading == "relaxed"
    assert set(column(result, "status")) == {"infeasible"}
    assert "Infeasible" in result.summary()


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("seed", range(8))
def test_random_organs_equal_brute_force(seed, reading):
    features = {"unequal": seed & 1, "tails": seed & 2, "target": seed & 4}
    case = oracle.random_case(200 + seed, 5 + seed, reading=reading, **features)
    check_optima(case, [0, 12, 24, 31, 42, 50])


@pytest.mark.parametrize("unequal", [False, True])
def test_sixteen_voxels(unequal):
    check_optima(oracle.random_case(41, 16, unequal=unequal), [15, 42.5])


@pytest.mark.parametrize("seed", range(3))
def test_scale_and_order_change_nothing(seed):
    case, taus = oracle.random_case(seed, 9, unequal=True, tails=True), [20, 30, 40]
    wanted = check_optima(case, taus)
    for factor in (1e-6, 1e6):
        check_optima(case.but(matrix=case.matrix * factor), taus, wanted)
    random = np.random.default_rng(seed)
    rows, columns = (random.permutation(size) for size in case.matrix.shape)
    shuffled = case.but(matrix=case.matrix[rows][:, columns], volumes=case.volumes[rows])
    check_optima(shuffled, taus, wanted)


def test_an_organ_that_no_beamlet_reaches(toy_case):
    dark = toy_case.but(matrix=scipy.sparse.csr_array((7, 3)))
    check_optima(dark, [0, 0.2, 1], [1, 0, 0])
    check_optima(dark.but(reading="relaxed"), [0, 0.5], [None])
    check_optima(dark.but(target=np.ones((2, 3)), target_dose=(1, 2)), [0, 0.5], [1, 0])


def test_a_target_that_the_limits_forbid(toy_case):
    case = toy_case.but(target=toy_case.matrix[toy_case.matrix.sum(1) > 0], target_dose=(0.99, 9))
    result = sweep_case(case)
    assert [text.split()[0] for text in result.conflict] == ["Organ", "Target"]
    assert "; ".join(result.conflict) in result.summary()


def test_a_wide_gap_ends_the_work_early(toy_case):
    result = sweep_case(toy_case, gap=0.5)
    assert set(column(result, "status")) == {"gap_reached"}
    check_bracket(toy_case, result.to_dict())


def test_no_time_at_all_still_gives_a_bracket(core_case):
    result = sweep_case(core_case, time_limit=1e-3)
    assert "time_limit" in column(result, "status")
    assert max(column(result, "attained")) > 0.5
    check_bracket(core_case, result.to_dict())


@pytest.mark.parametrize("reading", READINGS)
def test_a_real_organ_closes_to_the_gap_and_only_narrows(core_case, reading, tmp_path):
    volumes = np.random.default_rng(0).uniform(0.5, 2, 220)
    case, seen = core_case.but(reading=reading, volumes=volumes, mean_tails=[0.7]), []
    result = sweep_case(case, gap=0.06, time_limit=300, progress=seen.append, out=tmp_path)
    assert set(column(result, "status")) <= {"optimal", "gap_reached"}
    assert max(point.proven - point.attained for point in result.points) <= 0.06 + 1e-9
    check_bracket(case, result.to_dict())
    for gaps in np.array([(now.widest_gap, now.mean_gap) for now in seen]).T:
        assert (np.diff(gaps) <= 0).all()
        assert gaps[-1] < gaps[0]
    checked = fastdvh.verify(tmp_path)
    assert (checked.faults, checked.solver_only) == ((), ())


def test_a_middling_organ_is_solved_to_optimality():
    """Two beamlets have an exact answer with no MIP."""
    case = oracle.random_case(3).but(matrix=np.random.default_rng(0).random((50, 2)) ** 2)
    case, taus = case.but(moments=(2,)), [20, 30, 40]
    wanted = column(fastdvh.beam_bound(case.matrix, case.reference, tau=taus), "attained")
    check_optima(case, taus, wanted, time_limit=300)
