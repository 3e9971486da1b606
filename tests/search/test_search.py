"""The search, against brute force."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from fastdvh._core import bundled
from fastdvh._core.goals import Goals
from fastdvh._engine import space
from fastdvh._proofs.plain_bounds import geometry_free, rounded_down
from fastdvh._search.anchor import AnchorSearch
from fastdvh._search.search import Search
from tests import oracle
from tests.formulations.cases import problem_of

READINGS = ["dominated", "relaxed", "upper"]


def searched(case, taus, steps, seed=0):
    """The best volumes after a number of steps, every plan being rechecked on the way."""
    problem, count = problem_of(case), itertools.count()
    goals, shared = Goals.of(taus), space.Space(problem)
    proven = rounded_down(problem, goals, geometry_free(problem, goals))
    finder, best = Search(shared, problem, goals, [seed]), np.full(taus.size, -1.0)
    if problem.needs_dose:
        anchor = AnchorSearch(shared, problem)
        anchor.advance(lambda: anchor.rounds > 30)
        finder.adopt(best, {}, anchor.plan)
    for plan, volumes in finder.advance(proven, proven, lambda: next(count) >= steps, 1e9):
        weights = problem.user_weights(plan)
        oracle.check_plan(case, weights, oracle.TOLERANCE / 2)
        assert volumes == pytest.approx([oracle.dvh(case, weights, t * case.cap) for t in taus])
        best = np.maximum(best, volumes)
    return best, proven


@given(st.integers(0, 10**6), st.sampled_from(["dominated", "upper"]))
def test_any_direction_scales_to_the_edge_of_the_limits(seed, reading):
    case = oracle.random_case(seed, 12, reading=reading, unequal=seed & 1, tails=seed & 2)
    problem = problem_of(case)
    direction = np.random.default_rng(seed).random(problem.columns.size)
    weights = problem.user_weights(problem.farthest(0 * direction, direction, past=True))
    oracle.check_plan(case, weights, oracle.TOLERANCE / 4)
    with pytest.raises(AssertionError, match="passes its limits"):
        oracle.check_plan(case, weights * 1.001, 0.0)


@pytest.mark.parametrize("reading", READINGS)
def test_the_search_nears_brute_force_and_never_passes_it(reading):
    taus, missed = np.array([0.4, 0.6, 0.8]), []
    for seed in range(8):
        features = {"unequal": seed & 1, "tails": seed & 2, "target": seed & 4}
        case = oracle.random_case(100 + seed, 8, reading=reading, **features)
        optima = [oracle.brute_force(case, tau * case.cap) for tau in taus]
        best, _ = searched(case, taus, 1500)
        if optima[0] is None:
            assert (best < 0).all()
        else:
            assert (best <= np.add(optima, 1e-12)).all()
            missed += list(optima - np.maximum(best, 0))
    assert np.mean(missed) < 0.03


@pytest.fixture(scope="module")
def core(paper_reference):
    matrix = scipy.sparse.load_npz(bundled.DEMO_MATRIX)
    return oracle.Case(matrix, (paper_reference.dose, paper_reference.volume))


@pytest.mark.parametrize("exact", [True, False])
def test_a_real_organ_with_the_whole_factor_and_a_banded_one(core, monkeypatch, exact):
    monkeypatch.setattr(space, "_is_cheap", lambda *_: exact)
    best, proven = searched(core, np.array([0.5, 0.7]), 1000)
    assert (proven - best).max() < 0.06


@pytest.mark.parametrize(("tau", "limits"), [(1.0, {}), (0.85, {"cvars": (0.9,)})])
def test_a_threshold_with_no_margin_is_pinned(core, tau, limits):
    best, proven = searched(core.but(**limits), np.array([tau]), 2000)
    assert proven[0] - best[0] < 0.03


def test_a_cap_far_above_the_doses(core):
    case = core.but(max_dose=500, shifts=(0.35, 0.5), reading="upper")
    best, proven = searched(case, np.array([0.5, 0.7]) / 500, 2000)
    assert (proven - best).max() < 0.06


def test_a_seed_repeats_the_search(core):
    taus = np.array([0.45, 0.5, 0.6])
    first, again, other = (searched(core, taus, 100, seed)[0].tolist() for seed in (1, 1, 2))
    assert first == again != other
