"""What a run does about conflicts, cores, memory and time."""

import numpy as np
import pytest

import fastdvh
from fastdvh._core import cpus
from fastdvh._core.run_options import working_seconds
from fastdvh._engine import engine
from fastdvh._planning import conflict, planner

RANDOM = np.random.default_rng(0)
CASE = {name: RANDOM.random((30, 12)) for name in ("PTV", "Cord", "Lung", "Heart", "Skin")}
CASE["Larynx"] = CASE["PTV"][:10]


def protocol(larynx, **more):
    others = {name: {"limits": ["Dmean<=70Gy", "Dmax<=95Gy"]} for name in CASE}
    own = {"PTV": {"limits": ["Dmin>=40Gy", "Dmax<=95Gy"]}, "Larynx": {"limits": [larynx]}}
    return others | own | more


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(planner, "LARGEST_QUICK_MODEL", 0)


@pytest.mark.parametrize("more", [{}, {"max_weight": 100}])
def test_the_multipliers_lead_straight_to_a_conflict(as_if_large, monkeypatch, more):
    tried, any_plan = [], conflict.any_plan
    monkeypatch.setattr(conflict, "any_plan", lambda *a: tried.append(1) or any_plan(*a))
    limits = protocol("Dmean<=30Gy", **more)
    result = fastdvh.plan(CASE, protocol=limits, structure="Cord")
    assert (result.status, result.proof) == ("infeasible", "lagrangian")
    named = set(result.conflict) - {"max_weight 100"}
    assert named == {"PTV Dmin>=40Gy", "Larynx Dmean<=30Gy"}
    assert len(tried) <= 5  # There are 11 limits.


@pytest.mark.parametrize("workers", [1, 2])
def test_a_plan_keeps_to_its_workers(as_if_large, monkeypatch, workers):
    seen, threads_for = set(), engine.threads_for
    monkeypatch.setattr(cpus, "_quota", lambda: 64)
    monkeypatch.setattr(cpus.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(engine, "threads_for", lambda: seen.add(threads_for()) or 1)
    result = fastdvh.plan(CASE, protocol=protocol("Dmean<=70Gy"), structure="Cord", workers=workers)
    assert (result.status, seen) == ("gap_reached", {workers})


@pytest.mark.parametrize("command", ["plan", "sweep", "audit", "tighten"])
def test_a_case_too_large_gets_one_line_with_its_need(
    cli, as_if_large, monkeypatch, tmp_path, command
):
    fastdvh.convert(CASE, tmp_path / "case.arrow")
    rules = 'PTV.limits = ["Dmin>=40Gy", "Dmax<=95Gy"]\nCord.criteria = ["V50Gy<=50%"]\n'
    (tmp_path / "rules.toml").write_text(rules)
    monkeypatch.setattr(cpus, "_ALWAYS_FREE", 0)
    monkeypatch.setattr(cpus, "usable_memory", lambda: 1000)
    flags = ("--structure", "Cord") * (command in ("plan", "sweep"))
    done = cli(command, tmp_path / "case.arrow", "--protocol", tmp_path / "rules.toml", *flags)
    assert (done.status, done.out) == (2, "")
    (line,) = done.err.splitlines()
    assert line.startswith("error: this case needs about ")
    assert "GB of memory, but 1e-06 GB is free" in line


def test_time_is_kept_back_only_where_the_end_would_overrun():
    assert working_seconds(300, 10**6, 1) == 300
    assert 25 > working_seconds(30, 10**8, 14) > 15
    assert working_seconds(2, 10**9, 14) == 1
