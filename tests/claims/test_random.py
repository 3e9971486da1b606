"""No claim of audit, sweep, plan or tighten is contradicted by any plan that the oracle finds.

CI runs a sample. For more: FASTDVH_CASES=5000 pytest -n 2 tests/claims/test_random.py
"""

import os
import re
import tomllib
from collections import Counter

import numpy as np
import pytest

import fastdvh
from fastdvh._api import running
from fastdvh._core.quantities import KINDS
from fastdvh._planning import planner, settling
from fastdvh._report.page import Reported
from fastdvh._sweep import job
from fastdvh._sweep.pool import ThreadPool
from fastdvh._sweep.work import proofs, solving
from tests.claims.oracle import SPELLINGS, TEXT, Demand, Oracle, random_patient

CASES = int(os.environ.get("FASTDVH_CASES", 48))
FIRST = int(os.environ.get("FASTDVH_FIRST_CASE", 0))
AT_A_TIE = 1557, 2868  # A bound on a volume is within rounding of a whole voxel.


def as_a_whole_patient(patch):
    """No solver and no branching: only the engine, as on a case of clinical size."""
    for module in (planner, settling):
        patch.setattr(module, "LARGEST_QUICK_MODEL", -1)
    for module in (planner, settling, solving):
        patch.setattr(module, "LARGEST_AIDING_MODEL", -1)
    patch.setattr(job, "_TINY_ROWS", 0)
    patch.setattr(proofs, "LARGEST_CLUSTERED", -1)
    patch.setattr(running, "_open_pool", lambda job, *_: ThreadPool(job, 1))


def test_the_cases_have_every_kind_of_demand():
    assert set(SPELLINGS) == {kind.kind for kind in KINDS}
    seen = Counter()
    for seed in range(1500):
        for table in random_patient(seed)[1].values():
            for key in ("limits", "criteria") * isinstance(table, dict):
                seen.update((key, *TEXT.fullmatch(text).group(1, 4, 5)) for text in table[key])
    roles = Counter(key for key, *_ in seen)
    assert roles == {"criteria": 4 * len(KINDS), "limits": 2 * 11}  # Only convex ones are limits.


@pytest.mark.parametrize("seed", sorted({*range(FIRST, FIRST + CASES), *AT_A_TIE}))
def test_no_claim_is_wrong(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(Reported, "_write_page", lambda *_: None)
    is_large = seed % 12 == 11
    if is_large:
        as_a_whole_patient(monkeypatch)
    case, protocol = random_patient(seed)
    matrices = {
        name: fastdvh.DoseMatrix(rows, volumes=list(map(float, volumes)), volume_unit="cc")
        for name, (rows, volumes) in case.items()
    }
    oracle, options = Oracle(case, protocol), {"time_limit": 0.8 if is_large else 4, "workers": 1}
    for check in (check_audit, check_sweep, check_plan, check_tighten, check_goals):
        out = tmp_path / check.__name__
        try:
            check(matrices, case, protocol, oracle, seed, options | {"out": out})
        except fastdvh.InputError as error:
            assert re.search("nothing limits|leaves no room|has no limit", str(error))  # noqa: PT017
        else:
            assert fastdvh.verify(out).faults == (), check.__name__


def assert_no_plan(oracle, protocol, conflict, also=()):
    named = [text.split(" ", 1) for text in conflict if not text.startswith("max_weight")]
    assert oracle.plan_for([*also, *(oracle.demand(name, text) for name, text in named)]) is None


def check_audit(matrices, case, protocol, oracle, seed, options):
    result = fastdvh.audit(matrices, protocol, **options)
    if result.status == "infeasible":
        assert oracle.plan_for(oracle.limits) is None
        assert_no_plan(oracle, protocol, result.conflict)
    for check in result.criteria:
        criterion = oracle.demand(check.structure, check.criterion)
        worst, plan = oracle.worst(criterion, criterion.sign)
        if check.answer == "guaranteed" and plan is not None:
            assert criterion.holds(plan, doubt=True), (check, plan)
        if check.answer == "can_be_violated":
            oracle.check_plan(check.weights)
            assert not criterion.nearly_holds(check.weights, -1e-13 * oracle.top), check
        if check.volume is None and check.proven is not None and plan is not None:
            assert criterion.sign * (worst - check.proven) <= 1e-10 * check.proven, (check, plan)


def check_sweep(matrices, case, protocol, oracle, seed, options):
    side, sign = (("over", 1), ("under", -1))[seed % 2]
    taus = sorted({oracle.criteria[0].dose or 1.0, 20.0})
    result = fastdvh.sweep(
        matrices, protocol=protocol, structure="A", side=side, tau=taus, **options
    )
    oracle = Oracle(case, protocol, taus)
    for point in result.points:
        volume = oracle.demand("A", f"V{point.tau!r}Gy<=0%")
        worst, plan = oracle.worst(volume, sign)
        if plan is not None:
            assert point.proven is not None, plan
            assert sign * (worst - point.proven) <= 1e-12, (point, plan)
        if point.weights is not None:
            oracle.check_plan(point.weights)


def check_plan(matrices, case, protocol, oracle, seed, options):
    meets = seed % 3 == 0
    result = fastdvh.plan(
        matrices, protocol=protocol, structure="A", meet_criteria=meets, **options
    )
    also = oracle.criteria * meets
    least, plan = oracle.worst(oracle.demand("A", "Dmean<=0Gy"), -1, also)
    if result.status == "infeasible":
        assert plan is None
        assert_no_plan(oracle, protocol, result.conflict)
    if result.bound is not None and plan is not None:
        assert result.bound <= least, plan
    if result.weights is not None:
        oracle.check_plan(result.weights)
        assert all(one.nearly_holds(result.weights, 1e-12 * oracle.top) for one in also)
    if result.status == "optimal" and plan is not None:
        assert result.objective <= least + 1e-4 * oracle.top, plan


def check_goals(matrices, case, protocol, oracle, seed, options):
    """The criteria as goals, each of its own priority."""
    order, ranked = iter(np.random.default_rng(seed).permutation(20) + 1), dict(protocol)
    for name, table in protocol.items():
        if isinstance(table, dict):
            goals = [{"goal": x, "priority": int(next(order))} for x in table.get("criteria", ())]
            ranked[name] = table | {"criteria": goals}
    result, kept = fastdvh.plan(matrices, protocol=ranked, **options), []
    if result.status == "infeasible":
        assert oracle.plan_for(oracle.limits) is None
    if result.weights is not None:
        oracle.check_plan(result.weights)
    for goal in sorted(result.goals, key=lambda goal: goal.priority):
        demand = oracle.demand(goal.structure, goal.criterion)
        slack = 1e-12 * oracle.top * (1 if goal.verdict == "met" else -1)
        assert demand.nearly_holds(result.weights, slack) == (goal.verdict == "met"), goal
        best, plan = oracle.worst(demand, -demand.sign, kept)
        if goal.best_possible is not None and plan is not None:
            assert demand.sign * (goal.best_possible - best) <= 1e-10 * goal.best_possible, plan
        kept += [demand] * (goal.verdict == "met")


def check_tighten(matrices, case, protocol, oracle, seed, options):
    result = fastdvh.tighten(matrices, protocol, **options)
    if result.conflict_is_proven:
        assert_no_plan(oracle, protocol, result.conflict, oracle.limits)
    if result.status != "found":
        return
    path = options["out"] / "protocol.toml"
    tighter = tomllib.loads(path.read_text("utf-8"))
    for table in tighter.values():
        if isinstance(table, dict) and "voxels" in table:
            table["voxels"] = np.loadtxt(path.parent / table["voxels"], dtype=int, ndmin=1).tolist()
    after = Oracle(case, tighter)
    after.check_plan(result.weights)
    for criterion in after.criteria:
        plan = after.worst(criterion, criterion.sign)[1]
        assert plan is None or criterion.holds(plan, doubt=True), (criterion.text, plan)
    if result.added and seed % 12 != 11:
        audited = fastdvh.audit(matrices, path, time_limit=20, workers=1)
        assert {check.answer for check in audited.criteria} == {"guaranteed"}


def test_the_oracle_finds_what_breaks_a_criterion():
    case = {"A": (np.eye(2), [1, 1])}
    oracle = Oracle(case, {"A": {"limits": ["Dmean<=20Gy"], "criteria": ["V40Gy<50%"]}})
    assert oracle.worst(oracle.criteria[0], 1)[0] == 0.5
    assert oracle.plan_for([*oracle.limits, Demand("Dmin>20Gy", *case["A"])]) is None
