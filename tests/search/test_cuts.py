"""No cut removes a plan, and their bound lies between the LP's and the optimum."""

import json
import os
import shutil
from itertools import combinations
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdvh
from fastdvh import _checker as checker
from fastdvh._api.cases import read_patient
from fastdvh._core.clock import Deadline
from fastdvh._core.goals import Goals
from fastdvh._core.grammar import parse_limits
from fastdvh._core.normalising import normalise
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.statement import Typed, plans_of, statement_of
from fastdvh._core.words import Units
from fastdvh._formulations.options import ModelOptions
from fastdvh._search.cutting import Chain, Cutter
from fastdvh._search.slacks import Slacks
from fastdvh._store.proof_file import write_certificates
from fastdvh._store.saved import seal
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.work.cuts import Cutting
from tests.api import oracle
from tests.claims import oracle as exact
from tests.claims.test_random import as_a_whole_patient

CASES = int(os.environ.get("FASTDVH_CASES", 12))
STORED = Path(__file__).parents[1] / "claims" / "stored"


class Studied:
    """One threshold of one structure, with two ranks of cuts."""

    def __init__(self, case, protocol, name, top, tau, side, weights, breadth=1.0):
        self.whole, self.tau, self.side = read_patient(case, protocol, name).protocol, tau, side
        problem = normalise(self.whole, top, side=side)
        self.plans = Typed.of(self.whole, top, problem).plans(problem)
        self.slacks, goal = Slacks(self.plans, problem), (0, side, tau / top)
        cutter = Cutter(self.plans, problem, [0])
        self.cut = cutter.advance(Chain(), goal, weights, (1, 1), Deadline(np.inf), breadth)

    def least_slack(self, nodes, plans):
        """That of any of these plans, as a share of the slack's terms."""
        system, least = checker.System(self.plans, None).extended(nodes), 0.0
        for weights in plans:
            values = np.r_[self.plans.doses(weights), self.slacks.point(system, weights)]
            for first, node in system.indicators:
                is_bad = node.variable * (values[node.voxels] - node.at) >= 0
                values[first : first + is_bad.size] = is_bad
            sizes = abs(system.G) @ system.high + np.abs(system.h) + 1e-300
            least = min(least, ((system.G @ values + system.h) / sizes).min())
        return least

    def proves(self, bad):
        """Whether a checker that has seen nothing of the search derives this bad volume."""
        plans = plans_of(self.whole, statement_of(self.whole, self.plans.unit))
        point = plans.read(0, f"V{float(self.tau)!r}Gy{'<' if self.side > 0 else '>'}=0%")
        denial = checker.worse_than(point, bad if self.side > 0 else 1 - bad)
        return plans.rules_out(denial, self.cut.certificate)


def patient(seed, side):
    """With a plan for every set of voxels that can be bad together, and the LP's bound."""
    case, protocol, weights = oracle.random_patient(seed)
    name, programme = ("Organ", "PTV")[seed // 2 % 2], oracle.Programme(case, protocol, 6)
    rows, top = case[name], oracle.highest_dose(protocol)
    tau, plans = round(np.quantile(rows @ weights, 0.5 + 0.3 * side), 2) + side * 1.013, []
    for chosen in (x for count in range(1, 7) for x in combinations(range(6), count)):
        if programme.maximum(programme.level, programme.held(rows[list(chosen)], tau, side)) > 0:
            plans.append(programme.last_plan)
    worst = max((np.mean(side * (rows @ plan - tau) > 0) for plan in plans), default=0.0)
    studied = Studied(case, protocol, name, top, tau, side, weights)
    lenient = studied.plans.box(None)[side < 0][:6]
    return studied, [weights, *plans], worst, programme.ramp_bound(rows, tau, side, lenient)


@pytest.mark.parametrize("side", [1, -1])
def test_the_bound_lies_between_the_optimum_and_the_lp(side):
    closed = []
    for seed in range(8):
        studied, plans, worst, lp = patient(seed, side)
        if studied.cut is None:  # Every voxel's own range settles it.
            continue
        assert studied.least_slack(studied.cut.chain.nodes, plans) > -1e-7
        assert worst <= studied.cut.bound <= lp + 0.02
        assert studied.proves(studied.cut.bound)
        closed.append([lp - studied.cut.bound, lp - worst])
    assert len(closed) > 4
    assert np.divide(*np.sum(closed, axis=0)) > 0.3


@pytest.mark.parametrize("seed", range(CASES))
def test_no_kind_of_limit_or_scale_gives_a_wrong_bound(seed):
    side, tried = (1, -1)[seed % 2], 0
    for own in range(40 * seed, 40 * seed + 40):
        case, protocol = exact.random_patient(own)
        known = exact.Oracle(case, protocol, [20.0])
        volume, plan = known.worst(known.demand("A", "V20Gy<=0%"), side)
        if plan is None:
            continue
        matrices = {
            name: fastdvh.DoseMatrix(rows, volumes=list(map(float, volumes)), volume_unit="cc")
            for name, (rows, volumes) in case.items()
        }
        try:
            breadth = 1.0 if seed % 4 < 2 else 0.005  # which leaves slacks out of a small case too
            studied = Studied(matrices, protocol, "A", known.top, 20.0, side, plan, breadth)
        except (fastdvh.InputError, np.linalg.LinAlgError):
            continue
        if studied.cut is not None:
            assert studied.cut.bound >= (volume if side > 0 else 1 - volume)
            assert studied.cut.bound >= 1 or studied.proves(studied.cut.bound)
            tried += 1
            break
    assert tried


@pytest.fixture(scope="module")
def searched():
    return patient(1, 1)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32), share=st.sampled_from([0.02, 0.2, 1.0]))
def test_any_multipliers_give_cuts_that_hold(searched, seed, share):
    (studied, plans, *_), random = searched, np.random.default_rng(seed)
    nodes = list(studied.cut.chain.nodes)
    for _ in range(2):
        system = checker.System(studied.plans, None).extended(nodes)
        voxels = random.integers(system.indicators[0][0], system.low.size, 5)
        used = random.random((voxels.size, system.h.size)) < share
        slacks, starts = np.nonzero(used)[1], np.r_[0, np.cumsum(used.sum(axis=1))]
        multipliers = random.standard_normal(slacks.size) * 10 ** random.uniform(-3, 1, slacks.size)
        nodes.append(
            checker.Node(
                "cuts", 0, 0, np.zeros(0), voxels, np.zeros(0), slacks, multipliers, starts
            )
        )
    assert studied.least_slack(nodes, plans) > -1e-7


def test_a_cut_removes_a_point_that_calls_every_voxel_bad(searched):
    studied, plans, *_ = searched
    system = checker.System(studied.plans, None).extended(studied.cut.chain.nodes)
    point = studied.slacks.point(system, plans[0])
    point[-system.indicators[0][1].voxels.size :] = 1
    values = system.G @ np.r_[studied.plans.doses(plans[0]), point] + system.h
    assert values[-studied.cut.chain.nodes[-1].voxels.size :].min() < -1e-3


def test_a_tangent_of_max_spg_keeps_every_deliverable_plan():
    random = np.random.default_rng(0)
    rows = random.random((8, 6)) ** 3
    statement = {
        "max_dose": 50.0,
        "max_spg": 30.0,
        "leaves": [[[0, 1, 2]], [[3, 4, 5]]],
        "structures": [{"name": "A", "limits": ["Dmean<=25Gy"]}],
    }
    whole = read_patient({"A": rows}, {"A": {"limits": ["Dmean<=25Gy"]}}, "A").protocol
    problem = normalise(whole, 50.0)
    plans = Typed.of(whole, 50.0, problem)._replace(statement=statement).plans(problem)
    tried = random.random((4000, 6)) ** 2
    tried *= 30 / np.array([[plans.spg(one)] for one in tried])
    doses = tried[(tried @ rows.T).mean(axis=1) <= 25] @ rows.T
    goal = 0, 1, 0.6
    cut = Cutter(plans, problem, [0]).advance(Chain(), goal, tried[0], (3, 3), Deadline(np.inf))
    assert "tangent" in {node.kind for node in cut.chain.nodes}
    assert (doses >= 30).mean(axis=1).max() <= cut.bound < 25 / 30 - 0.1


def sweep(out, **more):
    case, protocol, _ = oracle.random_patient(1, voxels=120)
    options = {"structure": "Organ", "tau": [20], "gap": 0, "workers": 1, "out": out}
    return fastdvh.sweep(case, protocol=protocol, **options | more)


def certificate_in(folder):
    document = json.loads((folder / "sweep.json").read_text())
    name, at = document["proofs"]["point 0"]
    return document, folder / name, checker.read_certificates(folder / name)[at]


def test_a_sweep_saves_its_cuts_and_a_resume_builds_on_them(tmp_path, monkeypatch):
    as_a_whole_patient(monkeypatch)
    first = sweep(tmp_path, work_limit=0.7).points[0]
    before = certificate_in(tmp_path)[2].nodes[:-1]
    assert "cuts" in {node.kind for node in before}
    assert fastdvh.verify(tmp_path).passed
    assert sweep(tmp_path, work_limit=3).points[0].proven < first.proven
    after = certificate_in(tmp_path)[2].nodes[:-1]
    assert len(after) > len(before)
    assert all(
        np.array_equal(x.multipliers, y.multipliers) for x, y in zip(before, after, strict=False)
    )
    assert fastdvh.verify(tmp_path).passed


def test_an_audit_seeks_cuts_only_for_an_open_criterion_and_stops_once_it_is_decided(
    tmp_path, monkeypatch, caplog
):
    as_a_whole_patient(monkeypatch)
    case, protocol, _ = oracle.random_patient(1, voxels=120)
    protocol["Organ"]["criteria"] = ["V20Gy<=72%", "V25Gy<=5%", "V90Gy<=50%"]
    with caplog.at_level("DEBUG", "fastdvh.tasks"):
        result = fastdvh.audit(case, protocol, work_limit=6, workers=1, out=tmp_path)
    answers = [check.answer for check in result.criteria]
    assert answers == ["guaranteed", "can_be_violated", "guaranteed"]
    records = [x for x in caplog.records if hasattr(x, "task")]
    assert {x.task.at for x in records if x.task.kind == "Cutting"} == {0}
    assert sum(x.seconds for x in records) < 5
    assert fastdvh.verify(tmp_path).passed


@pytest.mark.parametrize(("voxels", "tasks"), [(100, 4), (1100, 2)])
def test_only_half_of_the_workers_seek_cuts_for_a_large_structure(voxels, tasks):
    matrix = scipy.sparse.eye_array(voxels, 3000) + scipy.sparse.eye_array(voxels, 3000, k=1900)
    limits = tuple(parse_limits("Dmean<=0.3, Dmax<=1", "", Units(normalised=True)))
    protocol = Protocol((Structure("Organ", fastdvh.DoseMatrix(matrix), limits),))
    problem = normalise(protocol, 1.0)
    job = Job(problem, Goals.of(np.linspace(0.4, 0.9, 6)), ModelOptions(), True, 0, 1e4, 0)
    brackets = Brackets(job)
    brackets.add(Findings(job.judged(np.zeros(problem.columns.size))))
    work = Cutting(job, brackets, workers=4)
    for _ in range(4):
        work.running += filter(None, [work.propose(1e4)])
    assert len(work.running) == tasks


def test_no_change_to_stored_cuts_proves_what_is_false(tmp_path):
    assert fastdvh.verify(STORED / "cuts_v3").faults == ()
    folder = shutil.copytree(STORED / "cuts_v3", tmp_path / "cuts")
    (document, file, (nodes, _)), random = certificate_in(folder), np.random.default_rng(0)
    point = document["points"][0]
    point |= {"proven": point["attained"] - 0.1, "attained": None, "weights": None}
    (folder / "sweep.json").write_text(json.dumps(document | {"sha256": seal(document)}))
    for at, node in enumerate(nodes):
        changes = [{"at": value} for value in (0, 1e3, np.nan)] + [{"variable": -1}]
        for name in ("voxels", "slacks", "multipliers", "starts"):
            old = getattr(node, name)
            wild = (0, -1e3, 1e300, np.inf, np.nan) if name == "multipliers" else (0, -1, 10**6)
            for value in wild * bool(old.size):
                changes.append(
                    {name: np.where(np.arange(old.size) == random.integers(old.size), value, old)}
                )
        for change in changes:
            changed = [*nodes[:at], node._replace(**change), *nodes[at + 1 :]]
            write_certificates(file, [checker.Certificate(changed)])
            said = fastdvh.verify(folder).summary()
            assert "the proofs do not give" in said or "damaged" in said, change


@pytest.mark.parametrize("seed", range(6))
def test_exported_cuts_tighten_the_relaxation_and_keep_the_optimum(seed, tmp_path):
    (case, protocol, weights), side = oracle.random_patient(seed), (1, -1)[seed % 2]
    case["Organ"] = case["Organ"][[0, 1, 1, 2, 3, 4, 5]]  # Two voxels share one binary.
    name = ("Organ", "PTV")[seed // 4]
    tau = round(np.quantile(case[name] @ weights, 0.5 + 0.3 * side), 2) + side * 1.013
    options = {"protocol": protocol, "structure": name, "side": "over" if side > 0 else "under"}

    def solved(cuts):
        path = tmp_path / f"{cuts}.mps"
        written = fastdvh.export(case, path=path, tau=tau, cuts=cuts, time_limit=30, **options)
        values = []
        for is_relaxed in (True, False):
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(str(path))
            highs.setOptionValue("solve_relaxation", is_relaxed)
            highs.run()
            values.append(highs.getObjectiveValue())
        return written, *values

    (_, plain, optimum), (written, root, kept) = solved(False), solved(True)
    worst = oracle.Programme(case, protocol).worst_dvh(case[name], tau, side)
    assert (worst if side > 0 else 1 - worst) - 1e-6 <= kept <= optimum + 1e-6
    assert written.cuts > 0
    assert 0 <= float(written.summary().split()[-1].rstrip(".")) - written.cut_bound < 1e-4
    assert root < min(plain - 0.01, written.cut_bound + 0.01)


def test_only_the_threshold_model_has_cuts(tmp_path):
    case, protocol, _ = oracle.random_patient(0)
    options = {"protocol": protocol, "structure": "Organ", "formulation": "frequency"}
    with pytest.raises(fastdvh.InputError, match="rows of the threshold model"):
        fastdvh.export(case, path=tmp_path / "model.lp", cuts=True, **options)
