"""Blocks that share voxels, against dense products."""

from dataclasses import replace

import numpy as np
import pytest

from fastdvh import DoseMatrix
from fastdvh._core.goals import Goals
from fastdvh._core.grammar import parse_limits
from fastdvh._core.normalising import normalise
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.rows import Rows
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._core.words import Units
from fastdvh._proofs.caps import dose_caps
from fastdvh._proofs.clusters import Clusters
from tests.api import oracle

LIMITS = ["Dmax<=60Gy", "Dmean<=30Gy", "gEUD(4)<=35Gy", "MOH20%<=50Gy", "tail(20Gy)<=6Gy"]
PARTS = np.arange(0, 20), np.arange(10, 30)


def nested(seed, limit):
    """A body with a dead beamlet, and two parts of it that overlap."""
    random = np.random.default_rng(seed)
    dense = random.random((40, 6)) * 10.0 ** random.integers(-3, 3, 6) * (np.arange(6) != 2)
    dense[:, 1:] *= random.random((40, 5)) < 0.7
    cap, own = (tuple(parse_limits(text, "", Units())) for text in ("Dmax<=100Gy", limit))
    body = Structure("Body", DoseMatrix(dense), cap)
    parts = (replace(body.part(f"Part{rows[0]}", rows), limits=own) for rows in PARTS)
    protocol = Protocol((body, *parts))
    return [dense, *(dense[rows] for rows in PARTS)], protocol, normalise(protocol, 100.0)


@pytest.fixture
def multiplied(monkeypatch):
    """The number of rows in each product."""
    counts, times = [], Rows.times

    def counted(rows, weights):
        counts.append(rows.numbers.size)
        return times(rows, weights)

    monkeypatch.setattr(Rows, "times", counted)
    return counts


@pytest.mark.parametrize("seed", range(3))
def test_products_agree_with_dense_ones(seed):
    dense, protocol, problem = nested(seed, LIMITS[1])
    random = np.random.default_rng(seed)
    plan, prices = random.random(5), [random.normal(size=len(rows)) for rows in dense]
    weights = problem.user_weights(plan)
    doses = zip(dense, problem.doses(plan), protocol.doses(weights), strict=True)
    for rows, normalised, plain in doses:
        assert 100 * normalised == pytest.approx(rows @ weights)
        assert plain == pytest.approx(rows @ weights)
    scaled = [rows[:, problem.columns] * problem.column_scales / 100 for rows in dense]
    assert problem.column_sums(prices) == pytest.approx(np.concatenate(prices) @ np.vstack(scaled))
    part = problem.blocks[2]
    halves = Clusters(np.arange(20) % 2, part.shares).summed_rows(part.rows)
    assert halves == pytest.approx(np.array([scaled[2][at::2].sum(0) / 20 for at in (0, 1)]))


def test_a_plan_is_judged_and_counted_in_one_pass(multiplied):
    *_, problem = nested(0, LIMITS[1])
    origin, goals = np.full(5, 1e-3), Goals(np.array([1, 2]), np.ones(2, int), np.full(2, 0.1))
    multiplied.clear()
    assert problem.admits(origin)
    goals.volumes(problem, origin)
    assert multiplied == [40]
    problem.farthest(origin, np.ones(5))
    goals.volumes(problem, 2 * origin)
    assert multiplied == [40, 40, 30]
    dose_caps(problem.studying(1, 1), 8)
    assert not any("csr" in vars(block.rows) for block in problem.blocks)


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("seed", range(3))
def test_every_verdict_follows_one_rule(seed, limit):
    dense, protocol, problem = nested(seed, limit)

    def excess(plan):
        doses = [rows @ problem.user_weights(plan) for rows in dense]
        return max(doses[0].max() - 100, *(oracle.excess(limit, dose) for dose in doses[1:])) / 100

    edge = problem.farthest(np.zeros(5), np.random.default_rng(seed).random(5), past=True)
    plans = plans_of(protocol, statement_of(protocol, 100.0))
    assert 0 < excess(edge) < 2.5e-7
    for plan in np.outer(1 + np.geomspace(1e-9, 1e-4, 30), edge):
        assert problem.admits(plan) == (excess(plan) <= 2.5e-7)
        assert (problem.widened().broken_limit(plan) is None) == (excess(plan) <= 1e-6)
        weights = problem.user_weights(plan)
        assert (plans.fault(weights, plans.doses(weights)) is None) == (excess(plan) <= 1e-6)
