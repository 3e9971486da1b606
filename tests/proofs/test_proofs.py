"""Every kind of upper bound against brute force, and against anything passed off as a proof."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from fastdvh._core.goals import Goals
from fastdvh._proofs.caps import dose_caps
from fastdvh._proofs.certificate import (
    QuantileSplit,
    Region,
    VoxelSplit,
    certified_bound,
)
from fastdvh._proofs.lagrangian import Multipliers
from fastdvh._proofs.mixture_lp import MixtureLP, iterates
from fastdvh._proofs.penalty import Penalty, charges
from fastdvh._proofs.plain_bounds import geometry_free, in_steps, within_reach
from fastdvh._proofs.prover import Prover
from tests import oracle
from tests.formulations.cases import problem_of

READINGS = ["dominated", "relaxed", "upper"]
TAUS = np.array([0.3, 0.55, 0.8, 1.0])
GOALS = Goals.of(TAUS)


def never():
    return False


@cache
def solved(seed, reading):
    features = {"unequal": seed & 1, "tails": seed & 2, "target": seed & 4}
    case = oracle.random_case(100 + seed, 8, reading=reading, **features)
    return problem_of(case), [oracle.brute_force(case, tau * case.cap) for tau in TAUS]


def whole(problem, tau, rounds=0):
    widened = problem.widened()
    return Region.whole(widened, tau, dose_caps(widened, rounds).doses)


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("seed", range(8))
def test_every_proof_is_at_or_above_brute_force(seed, reading):
    problem, optima = solved(seed, reading)
    prover = Prover(problem, [seed], 60)
    plain = np.minimum(geometry_free(problem, GOALS), within_reach(problem, GOALS))
    for tau, optimum, bound in zip(TAUS, optima, plain, strict=True):
        proofs = [prover.lagrangian(tau, clusters, -1, never) for clusters in (3, 100)]
        while (probed := prover.probe(tau, proofs[-1][0] - 0.02, never)) and probed[0] >= 0:
            proofs.append(probed)
        for value, certificate in proofs:
            again = certified_bound(whole(problem, tau, certificate.cap_rounds), certificate.nodes)
            assert again == value
        if optimum is not None:
            tight_caps = problem.shares @ whole(problem, tau, 32).may_be_bad
            values = np.array([bound, tight_caps, *(value for value, _ in proofs)])
            assert in_steps(problem.volume_step, values).min() >= optimum - 1e-12


def test_the_proofs_are_not_empty():
    """Each kind beats the one before it somewhere, so the test above has something to catch."""
    lagrangian = probing = refuted = 0
    for seed in range(8):
        for reading in READINGS:
            problem, optima = solved(seed, reading)
            prover, tau = Prover(problem, [0], 60), TAUS[1]
            value = prover.lagrangian(tau, 100, -1, never)[0]
            refuted += optima[1] is None and value < 0
            plain = min(geometry_free(problem, GOALS)[1], within_reach(problem, GOALS)[1])
            lagrangian += 0 <= value < plain - 0.01
            probing += value > 0 and prover.probe(tau, value - 0.02, never) is not None
    assert min(lagrangian, probing, refuted) > 0


@given(st.integers(0, 7), st.sampled_from(READINGS), st.integers(0, 2**32), st.floats(0, 0.3))
def test_any_multipliers_give_a_valid_bound(seed, reading, draw, noise):
    """They are shaken about good ones, where a missing term would show."""
    problem, optima = solved(seed, reading)
    random, at = np.random.default_rng(draw), draw % TAUS.size
    _, certificate = Prover(problem, [0], 60).lagrangian(TAUS[at], 100, 2, never)
    (good,) = certificate.nodes

    def leaf():
        return Multipliers(
            np.clip(good.levels + noise * random.normal(size=good.levels.size), 0, 1),
            np.abs(good.limits + noise**2 * random.normal(size=good.limits.size)),
            good.organ + np.float32(noise * random.normal(size=good.organ.size)),
            good.others + np.float32(noise * random.normal(size=good.others.size)),
        )

    nodes = (VoxelSplit(int(random.integers(problem.shares.size))), leaf(), leaf())
    if problem.limits.cvars:
        nodes = (QuantileSplit(0, random.uniform(-0.2, 1.2)), leaf(), *nodes)
    if optima[at] is not None:
        assert certified_bound(whole(problem, TAUS[at]), nodes) >= optima[at]


def test_a_broken_certificate_proves_nothing():
    problem, _ = solved(0, "upper")
    case = whole(problem, 0.8)
    (leaf,) = Prover(problem, [0], 60).lagrangian(0.8, 100, -1, never)[1].nodes
    assert certified_bound(case, (leaf,)) < 1
    for nodes in [
        (),
        (VoxelSplit(0), leaf),
        (leaf, leaf),
        (leaf._replace(limits=leaf.limits - 1),),
        (leaf._replace(levels=leaf.levels - 1),),
        (leaf._replace(organ=leaf.organ * np.nan),),
    ]:
        assert certified_bound(case, nodes) == np.inf


@given(st.integers(0, 2**32), st.sampled_from(READINGS))
def test_the_best_gain_is_the_maximum_on_a_fine_grid(draw, reading):
    random, block = np.random.default_rng(draw), solved(2 + draw % 2, reading)[0].blocks[0]
    rows = charges(block, random.random(2), np.sort(random.random((1, 2))))
    multipliers = random.exponential(size=len(rows)) * (random.random(len(rows)) < 0.6)
    prices, (low, high) = random.normal(1, 3, 20), np.sort(random.random((2, 20)), axis=0)
    doses = np.linspace(low, high, 4001)
    gains = prices * doses - sum(
        m * row.value(doses) for m, row in zip(multipliers, rows, strict=True)
    )
    excess = Penalty(rows, multipliers, 0.0, 1.0).best_gain(prices, low, high) - gains.max(0)
    assert excess.min() >= -1e-12
    assert excess.max() < 2e-3


@pytest.mark.parametrize("seed", range(4))
def test_caps_cover_each_voxels_own_lp(seed):
    random = np.random.default_rng(seed)
    matrix = random.random((60, 12)) ** 4 * (random.random((60, 12)) < 0.5)
    matrix[20:] *= 0.1
    problem = problem_of(oracle.Case(matrix, ([0, 0.1, 1], [1, 0.1, 0]), moments=(), shifts=()))
    rows = problem.organ.toarray()
    limits = np.vstack([rows, problem.shares @ rows]), [*[1] * len(rows), problem.limits.mean]
    highest = np.array([-linprog(-row, *limits).fun for row in rows])
    loose, tight = (dose_caps(problem.widened(), rounds).doses for rounds in (0, 32))
    assert (highest <= tight).all()
    assert (tight <= loose).all()
    assert tight.sum() < 0.9 * loose.sum()


@pytest.mark.parametrize("shape", [(6, 15), (15, 6)])
def test_the_interior_point_agrees_with_linprog(shape):
    (clusters, beamlets), random = shape, np.random.default_rng(0)
    volumes = random.dirichlet(np.ones(clusters))
    doses = np.tile(np.linspace(0, 1, 5), (clusters, 1))
    rows = volumes[:, None] * random.random(shape) ** 3
    charged, budgets = np.array([doses, doses**2]), np.array([0.3, 0.14])
    lp = MixtureLP(volumes, rows, doses, (doses >= 0.5) * 1.0, charged, budgets, np.ones(beamlets))
    each = np.kron(np.eye(clusters), np.ones(5))
    wanted = linprog(
        np.r_[-lp.rewards.ravel(), np.zeros(beamlets)],
        np.c_[charged.reshape(2, -1), np.zeros((2, beamlets))],
        budgets,
        np.block([[each, 0 * rows], [each * doses.ravel(), -rows]]),
        np.r_[volumes, 0 * volumes],
        bounds=(0, 1),
    )
    *_, last = iterates(lp)
    assert (last.bound, last.value) == pytest.approx([-wanted.fun] * 2, abs=1e-6)
