"""What every formulation must do under a protocol, whether it is built in or an example."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import fastdvh
from fastdvh._api.comparison import compared_question, problem_for
from fastdvh._api.questions import Subject
from fastdvh._formulations.convex import ConvexLimits
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._model.sparse_model import ColumnModel
from fastdvh._profiling import isolated
from fastdvh._profiling.measure import ALLOWED, measure
from fastdvh._solvers.highs import HighsSolver
from fastdvh._solvers.registry import load
from fastdvh._sweep.pool import ThreadPool
from fastdvh.blocks import Formulation, Layout, Model
from tests.api.oracle import Programme, check_plan, highest_dose, random_patient
from tests.profiling.test_export import solved_by_highs


class Bare(Formulation):
    """It never calls `add_dose`, leaves its weights unbounded, and takes the likeliest names."""

    readings = ("upper",)

    def build(self, model, problem, options):
        weights = model.variables("weight", problem.organ.shape[1])
        dose = model.variables("dose", problem.shares.size)
        model.constrain("deposition", problem.organ @ weights == dose)
        for name in ("mean", "range", "geud0", "cvar0", "mean_tail0"):
            model.constrain(name, dose <= problem.limits.cap)
        hot = model.binaries("hot", dose.shape)

        def at_threshold(model, tau):
            model.constrain("reach", dose >= tau * hot)
            model.maximise(problem.shares @ hot)

        return Layout(weights, at_threshold)


EXAMPLES = [
    path
    for path in sorted((Path(__file__).parents[2] / "examples").glob("*.py"))
    if "fastdvh.blocks" in path.read_text("utf-8")
]
every_formulation = pytest.mark.parametrize(
    "formulation", [*BUILT_IN, *EXAMPLES, Bare], ids=lambda one: getattr(one, "stem", None)
)

# Only the other structures keep the organ's last two voxels below 30 Gy, each by another limit.
CASE = {
    "Organ": np.eye(4),
    "PTV": np.array([[1.0, 1, 0, 0], [1, 0, 0, 0]]),
    "Cord": np.array([[0, 0, 2.0, 0]]),
    "Ring": np.array([[0, 0, 0, 1.0], [0, 0, 0, 3]]),
}
PROTOCOL = {
    "Organ": {"limits": ["Dmean<=45Gy", "gEUD(2)<=48Gy", "Dmax<=50Gy", "MOH50%<=50Gy"]},
    "PTV": {"limits": ["Dmin>=20Gy", "Dmax<=100Gy"]},
    "Cord": {"limits": ["Dmax<=30Gy"]},
    "Ring": {"limits": ["MOH50%<=45Gy"]},
}
ASKED = {"protocol": PROTOCOL, "structure": "Organ", "tau": 30, "bins": 10}


@cache
def worst(seed, structure, tau):
    case, protocol, _ = random_patient(seed, 4)
    return Programme(case, protocol).worst_dvh(case[structure], tau, 1)


def optimum(case, protocol, structure, tau, formulation):
    question = compared_question(Subject(case, protocol, structure, tau=tau))
    options = ModelOptions(formulation, bins=10)
    model = LoadedModel(problem_for(question, resolve(options), None), options)
    outcome = model.solve(tau / question.max_dose, seconds=120)
    assert outcome.status in ("optimal", "infeasible")
    return outcome.bound


def test_both_examples_are_held_to_it():
    assert [path.stem for path in EXAMPLES] == ["mean_only", "own_formulation"]


@every_formulation
@pytest.mark.parametrize("seed", range(6))
def test_no_plan_is_cut_off_and_linear_limits_leave_no_slack(seed, formulation):
    case, protocol, plan = random_patient(seed, 4)
    structure = "Ring" if seed in (1, 5) else "PTV" if seed == 4 else "Organ"  # A ring has no cap.
    top = highest_dose(protocol)
    tau = top * np.ceil(10 * np.median(case[structure] @ plan) / top) / 10  # on the edge of a bin
    exact, bound = worst(seed, structure, tau), optimum(case, protocol, structure, tau, formulation)
    assert bound >= exact - 1e-9
    if "gEUD" not in str(protocol):
        assert bound == pytest.approx(exact)


@pytest.mark.parametrize(
    ("order", "ranged"),
    [("Body Hot Cold Idle", 14), ("Hot Cold Idle Body", 16), ("Idle Cold Hot Body", 17)],
)
def test_a_shared_voxel_keeps_the_tightest_range_and_long_rows_load_by_column(order, ranged):
    """Parts share the body's voxels, and the model has a row only where a range is tighter."""
    random = np.random.default_rng(0)
    body, organ = random.random((9, 400)) ** 8, random.random((3, 400)) ** 8
    protocol = {"max_weight": 1, "Organ": {"limits": ["Dmean<=24Gy"]}}
    ranges = {"Body": (5, 24), "Hot": (20, 30), "Cold": (0, 16), "Idle": (2, 40)}
    voxels = {"Hot": [0, 1, 2], "Cold": [3, 4], "Idle": [2, 3, 8]}
    for name in order.split():
        low, high = ranges[name]
        part = {"of": "Body", "voxels": voxels[name]} if name in voxels else {}
        protocol[name] = part | {"limits": [f"Dmin>={low}Gy", f"Dmax<={high}Gy"]}
    question = compared_question(Subject({"Organ": organ, "Body": body}, protocol, "Organ"))
    problem = problem_for(question, resolve(ModelOptions()), None)
    model = Model()
    limits = ConvexLimits(model, problem, [])
    assert model.size.rows == len(organ) + 1 + ranged
    assert isinstance(HighsSolver.assemble(model), ColumnModel)
    lows, highs = np.r_[20, 20, 20, [5] * 6], np.r_[24, 24, 24, 16, 16, [24] * 4]
    rows = np.vstack([body, organ.mean(0)]), np.r_[lows, 0], np.r_[highs, 24]
    for cost in np.vstack([body, -body]):
        wanted = scipy.optimize.milp(cost, bounds=(0, 1), constraints=rows).fun
        model.minimise(limits.weights @ (cost[problem.columns] * problem.column_scales))
        assert load(model).solve().objective == pytest.approx(wanted, abs=1e-5)


@every_formulation
def test_limits_that_leave_no_plan_are_seen(formulation):
    protocol = PROTOCOL | {"PTV": {"limits": ["Dmin>=60Gy"]}}
    assert optimum(CASE, protocol, "Organ", 30, formulation) is None


@every_formulation
def test_the_cap_on_the_weights_binds(formulation):
    assert optimum(CASE, PROTOCOL | {"max_weight": 25}, "Organ", 30, formulation) == 0


@every_formulation
def test_profile_scale_and_export_agree(formulation, tmp_path, monkeypatch):
    def in_this_process(run):
        logged = (pair for figures in measure(run) for pair in figures.items())
        return {name: value for name, value in logged if name != ALLOWED}

    monkeypatch.setattr(isolated, "measure_isolated", in_this_process)
    (profiled,) = fastdvh.profile(CASE, formulations=[formulation], **ASKED).rows
    scaled = fastdvh.scale(CASE, formulations=[formulation], voxels=[5, 9], **ASKED).rows
    assert [row.status for row in (profiled, *scaled)] == ["optimal"] * 3
    assert (profiled.bound, scaled[-1].bound, profiled.reading) == (0.5, 0.5, "upper")
    fastdvh.export(CASE, path=tmp_path / "model.mps", formulation=formulation, **ASKED)
    assert solved_by_highs(tmp_path / "model.mps")[0] == pytest.approx(0.5)


@every_formulation
def test_a_sweep_gives_a_plan_that_obeys_the_protocol(formulation, monkeypatch):
    monkeypatch.setattr("fastdvh._api.running._open_pool", lambda job, *_: ThreadPool(job, 1))
    (point,) = fastdvh.sweep(CASE, formulation=formulation, gap=0, **ASKED).points
    assert (point.status, point.proven, point.attained) == ("optimal", 0.5, 0.5)
    check_plan(CASE, PROTOCOL, point.weights)


def test_a_formulation_without_the_upper_reading_is_told_why():
    class Dominated(Bare):
        readings = ("dominated",)

    with pytest.raises(fastdvh.InputError, match="A protocol and typed limits always have upper"):
        fastdvh.profile(CASE, formulations=[Dominated], **ASKED)
