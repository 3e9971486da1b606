"""Sweeps under a whole protocol, against brute force."""

import json
import shutil
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdvh
from fastdvh._api.cases import read_patient
from fastdvh._core.goals import Goals
from fastdvh._core.normalising import normalise
from fastdvh._engine.space import Space
from fastdvh._proofs.certificate import Region, certified_bound
from fastdvh._proofs.plain_bounds import geometry_free, within_reach
from fastdvh._proofs.prover import Prover
from fastdvh._search.anchor import AnchorSearch
from fastdvh._search.ramps import Ramps
from fastdvh._search.search import Search
from tests.api import oracle
from tests.proofs.support import checked

STORED = Path(__file__).parent / "stored"
SIDES = {"over": 1, "under": -1}
IMPOSSIBLE = {
    "PTV": {"limits": ["Dmax<=70Gy", "MOC50%>=60Gy"]},
    "Cord": {"limits": ["Dmax<=45Gy", "Dmean<=10Gy"]},
    "Skin": {"limits": ["Dmean<=65Gy"]},
}
NEAR = {"PTV": np.eye(2), "Cord": np.eye(2) / 2, "Skin": np.eye(2)}


def thresholds(rows, weights):
    return np.quantile(rows @ weights, [0.3, 0.8]).round(2) + np.array([-0.013, 1.013])


def steps(count):
    left = iter(range(count))
    return lambda: next(left, None) is None


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("seed", range(15))
def test_the_bracket_closes_on_brute_force(seed, side):
    case, protocol, weights = oracle.random_patient(seed)
    programme = oracle.Programme(case, protocol)
    for name in ("PTV", "Organ"):
        taus = thresholds(case[name], weights)
        result = fastdvh.sweep(case, protocol=protocol, structure=name, side=side, tau=taus, gap=0)
        for point in result.points:
            worst = programme.worst_dvh(case[name], point.tau, SIDES[side])
            assert (point.attained, point.proven) == pytest.approx((worst, worst))
            oracle.check_plan(case, protocol, point.weights)
            counted = case[name] @ point.weights >= point.tau - 1e-6 * result.max_dose
            assert counted.mean() == pytest.approx(worst)


@pytest.mark.parametrize("side", SIDES.values())
def test_the_search_and_the_proofs_enclose_brute_force(side):
    """A small sweep ends by branch and bound, so the methods of large ones are run by hand."""
    missed, gained = [], []
    for seed in range(10):
        case, protocol, weights = oracle.random_patient(seed)
        name = ("Organ", "PTV")[seed // 2 % 2]
        top, taus = oracle.highest_dose(protocol), thresholds(case[name], weights)
        whole = read_patient(case, protocol, name).protocol
        problem = normalise(whole, top, side=side)
        goals, space = Goals.of(taus / top, side), Space(problem)
        programme = oracle.Programme(case, protocol)
        worst = np.array([programme.worst_dvh(case[name], tau, side) for tau in taus])
        worst = worst if side > 0 else 1 - worst

        anchor = AnchorSearch(space, problem)
        anchor.advance(steps(600))
        oracle.check_plan(case, protocol, problem.user_weights(anchor.plan))
        plain = np.minimum(geometry_free(problem, goals), within_reach(problem, goals))
        ramps = Ramps(space, problem, goals).advance({0: -1, 1: -1}, anchor.plan, steps(300))
        prover = Prover(problem, [0], 60)
        clustered = [prover.lagrangian(tau, 100, -1, bool) for tau in goals.taus]
        for values, certificates in (
            zip(ramps[0], ramps[1], strict=True),
            zip(*clustered, strict=True),
        ):
            for tau, value, certificate in zip(goals.taus, values, certificates, strict=True):
                assert checked(whole, problem, top, tau, certificate, value)
            assert (np.minimum(values, plain) >= worst - 1e-12).all()
        gained += list(plain - [ramps[0][0], ramps[1][0]])

        search, best = Search(space, problem, goals, [seed]), np.zeros(2)
        search.adopt(best - 1, {}, anchor.plan)
        for plan, volumes in search.advance(plain, plain, steps(1200), 1e9):
            oracle.check_plan(case, protocol, problem.user_weights(plan))
            best = np.maximum(best, volumes)
        assert (best <= worst + 1e-12).all()
        missed += list(worst - best)
    assert np.mean(missed) < 0.03
    assert np.mean(np.greater(gained, 0.01)) > 0.4


@pytest.mark.parametrize("name", ["floors_v2", "audit_v2"])
def test_a_stored_result_of_version_2_still_verifies(name):
    verified = fastdvh.verify(STORED / name)
    assert (verified.passed, verified.solver_only) == (True, ())
    assert any((STORED / name / "certificates").iterdir())


def test_a_stored_audit_of_version_2_resumes(tmp_path):
    folder = shutil.copytree(STORED / "audit_v2", tmp_path / "audit")
    stored = json.loads((folder / "audit.json").read_text("utf-8"))
    tables, files = stored["problem"]["structures"], sorted(folder.glob("structure*.arrow"))
    case = {one["name"]: fastdvh.read_matrix(x) for one, x in zip(tables, files, strict=False)}
    protocol = {"max_weight": most} if (most := stored["problem"]["max_weight"]) else {}
    for one in tables:
        texts = {key: [x["text"] for x in one[key]] for key in ("limits", "criteria")}
        protocol[one["name"]] = texts | {key: one[key] for key in ("of", "voxels") if one[key]}
    resumed = fastdvh.audit(case, protocol, workers=1, out=folder)
    assert [x.answer for x in resumed.criteria] == [x["answer"] for x in stored["criteria"]]
    assert json.loads((folder / "audit.json").read_text("utf-8"))["options"]["runs"] == 2
    assert fastdvh.verify(folder).faults == ()


def test_a_stored_protocol_and_its_part_still_read():
    case, _, _ = oracle.random_patient(1)
    whole = read_patient(case, STORED / "protocol_v1" / "protocol.toml").protocol
    assert [one.parent for one in whole.structures if one.parent] == ["Organ"]


@settings(max_examples=30)
@given(st.integers(0, 14), st.sampled_from([1, -1]), st.integers(0, 2**32), st.floats(0, 0.3))
def test_any_multipliers_bound_every_plan(seed, side, draw, noise):
    case, protocol, weights = oracle.random_patient(seed)
    top, random = oracle.highest_dose(protocol), np.random.default_rng(draw)
    tau = thresholds(case["PTV"], weights)[draw % 2]
    whole = read_patient(case, protocol, "PTV").protocol
    problem = normalise(whole, top, side=side)
    goals = Goals.of(np.array([tau / top]), side)
    certificate = Ramps(Space(problem), problem, goals).advance({0: -1}, None, steps(150))[0][1]
    good = certificate.nodes[0]
    shaken = {
        name: (own * (1 + noise * random.normal(size=own.size))).astype(own.dtype)
        for name, own in good._asdict().items()
    }
    certificate = certificate._replace(nodes=(good._replace(**shaken),))
    bound = certified_bound(Region.whole(problem.widened(), tau / top), certificate.nodes)
    worst = oracle.Programme(case, protocol).worst_dvh(case["PTV"], tau, side)
    worst = worst if side > 0 else 1 - worst
    assert bound >= worst - 1e-12
    assert not checked(whole, problem, top, tau / top, certificate, worst - 0.01)


def test_a_part_holds_its_own_rows():
    protocol = {"Organ": {"limits": ["Dmax<=50Gy"]}}
    protocol["Edge"] = {"of": "organ", "voxels": [0, 3], "limits": ["Dmax<=10Gy"]}
    result = fastdvh.sweep({"Organ": np.eye(4)}, protocol=protocol, structure="Organ", tau=[5, 30])
    assert [(point.attained, point.proven) for point in result.points] == [(1, 1), (0.5, 0.5)]


def test_no_plan_is_a_result_with_its_conflict_and_a_proof(tmp_path):
    result = fastdvh.sweep(NEAR, protocol=IMPOSSIBLE, structure="Skin", tau=[30], out=tmp_path)
    assert result.points[0].status == "infeasible"
    assert sorted(result.conflict) == ["Cord Dmean<=10Gy", "PTV MOC50%>=60Gy"]
    assert "cannot hold together" in result.summary()
    verified = fastdvh.verify(tmp_path)
    assert (verified.passed, verified.solver_only) == (True, ())


def test_a_saved_sweep_verifies_resumes_and_refuses_another_protocol(tmp_path):
    case, protocol, _ = oracle.random_patient(1)
    keywords = {"structure": "PTV", "side": "under", "tau": [45, 55], "out": tmp_path}
    first = fastdvh.sweep(case, protocol=protocol, **keywords)
    saved = json.loads((tmp_path / "sweep.json").read_text())
    assert (saved["format_version"], saved["side"]) == (3, "under")
    assert fastdvh.verify(tmp_path).passed
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = fastdvh.sweep(case, protocol=protocol, time_limit=1e-9, **keywords)
    assert [p.proven for p in again.points] == [p.proven for p in first.points]
    with pytest.raises(fastdvh.InputError, match="differs in its protocol"):
        fastdvh.sweep(case, protocol=protocol | {"max_weight": 999}, **keywords)


@pytest.mark.parametrize("side", SIDES)
def test_the_exported_and_the_profiled_model_have_the_optimum(tmp_path, side):
    case, protocol, weights = oracle.random_patient(10)
    assert "gEUD" not in str(protocol)  # Whose first tangents would only bound it.
    tau = thresholds(case["Organ"], weights)[0]
    worst = oracle.Programme(case, protocol).worst_dvh(case["Organ"], tau, SIDES[side])
    worst = worst if side == "over" else 1 - worst
    keywords = {"protocol": protocol, "structure": "Organ", "side": side, "tau": tau}
    fastdvh.export(case, path=tmp_path / "model.mps", **keywords)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getInfo().objective_function_value == pytest.approx(worst)
    assert [row.bound for row in fastdvh.profile(case, **keywords).rows] == [pytest.approx(worst)]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"structure": None}, "name the `structure`"),
        ({"side": "left"}, "`side` must be over or under"),
        ({"limits": "Dmax<=5Gy"}, "leave out `limits`"),
        ({"reading": "relaxed"}, "upper reading"),
        ({"formulation": "voxel", "side": "under"}, "needs `formulation` threshold"),
    ],
)
def test_what_a_protocol_rules_out_is_named(keywords, cause):
    with pytest.raises(fastdvh.InputError, match=cause):
        fastdvh.sweep(NEAR, protocol=IMPOSSIBLE, **{"structure": "Cord"} | keywords)
