"""What cuts prove on whole patients, with two workers. `verify` rechecks every sweep."""

import time

import highspy
import numpy as np
import pytest

import fastdvh
from benchmarks.test_full_case import FULL
from benchmarks.test_patients import OVER, PAROTIDS, verified
from fastdvh._api.cases import read_patient
from fastdvh._core.bundled import DEMO_CASE, DEMO_PROTOCOL
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.goals import Goals
from fastdvh._core.normalising import normalise
from fastdvh._engine.space import Space
from fastdvh._search.ramps import Ramps

# The best plans known beforehand, at the thresholds OVER.
KNOWN = {
    "pt_66": [0.597, 0.511, 0.465, 0.418, 0.384, 0.312, 0.245, 0.162],
    "pt_201": [0.676, 0.590, 0.541, 0.488, 0.477, 0.398, 0.289, 0.187],
}
ROUNDING = 0.0005  # of those
PLAIN_LP = {
    "pt_66": [0.780, 0.695, 0.652, 0.606, 0.565, 0.497, 0.433, 0.371],
    "pt_201": [0.929, 0.823, 0.767, 0.710, 0.662, 0.581, 0.500, 0.429],
}


@pytest.fixture
def sweep(run, figure, tmp_path):
    def sweep(patient, structure, taus, seconds):
        out = tmp_path / "out"
        flags = "--structure", structure, "--tau", taus, "--time-limit", seconds, "--workers", 2
        document, _, peak = run("sweep", patient, *flags, "--out", out)
        attained, proven = np.array([(p["attained"], p["proven"]) for p in document["points"]]).T
        print(f"\nattained {attained.round(3)}\nproven {proven.round(3)}")
        name, began = f"{patient}, {seconds} s", time.monotonic()
        assert verified(out)
        figure(f"{name}: verify (s)", time.monotonic() - began)
        figure(f"{name}: peak memory (GB)", peak, at_most=2 if seconds <= 120 else 4)
        size = sum(file.stat().st_size for file in (out / "certificates").iterdir())
        figure(f"{name}: certificates (MB)", size / 1e6)
        return attained, proven, document

    return sweep


def test_two_thresholds(sweep, figure):
    attained, proven, _ = sweep("pt_66", "RightParotid", "30,60", 300)
    for at, (tau, known, target) in enumerate([(30, 0.465, 0.585), (60, 0.245, 0.32)]):
        figure(f"pt_66 at {tau} Gy: attained", attained[at], at_least=known - ROUNDING)
        figure(f"pt_66 at {tau} Gy: proven", proven[at], at_most=target)


@pytest.mark.parametrize(("seconds", "target"), [(120, 0.14), (900, 0.1)])
@pytest.mark.parametrize("patient", PAROTIDS)
def test_eight_thresholds(sweep, figure, patient, seconds, target):
    attained, proven, _ = sweep(patient, PAROTIDS[patient], OVER, seconds)
    name, gain = f"{patient}, {seconds} s", (attained - KNOWN[patient]).min()
    figure(f"{name}: mean gap", (proven - attained).mean(), at_most=target)
    figure(f"{name}: least gain on a known plan", gain, at_least=-ROUNDING)
    figure(f"{name}: most above the LP", (proven - PLAIN_LP[patient]).max(), at_most=0.01)


def test_the_full_case(sweep, patients, figure):
    """The plain LP is solved by the engine alone, until its bound has settled."""
    attained, proven, document = sweep(FULL, "RightParotid", "30,60", 900)
    case, top = patients / "pt_187_5mm.arrow", document["max_dose"]
    problem = normalise(read_patient(case, patients / "pt_187.toml", "RightParotid").protocol, top)
    start = problem.plan_from(np.mean([point["weights"] for point in document["points"]], axis=0))
    ramps, bounds = Ramps(Space(problem), problem, Goals.of(np.array([30, 60]) / top)), [np.ones(2)]
    while len(bounds) < 3 or (bounds[-2] - bounds[-1]).max() > 0.001:
        found = ramps.advance({0: -1, 1: -1}, start, Deadline(clock() + 20).expired)
        bounds.append(np.minimum(bounds[-1], [found[0][0], found[1][0]]))
    for tau, lp, low, high in zip((30, 60), bounds[-1], attained, proven, strict=True):
        figure(f"full case at {tau} Gy: the plain LP", lp)
        figure(f"full case at {tau} Gy: share of its gap", (lp - high) / (lp - low), at_least=0.25)


@pytest.mark.parametrize("tau", [28, 35])
def test_exported_cuts(figure, tmp_path, tau):
    """HiGHS reads the TG-119 case's model from a file, and has one thread and no starting plan."""
    asked = {"protocol": DEMO_PROTOCOL, "structure": "Core", "tau": tau}
    for cuts, name in ((False, f"exported at {tau} Gy"), (True, f"with cuts at {tau} Gy")):
        began = time.monotonic()
        written = fastdvh.export(DEMO_CASE, path=tmp_path / "model.mps", cuts=cuts, **asked)
        figure(f"{name}: export (s)", time.monotonic() - began)
        figure(f"{name}: non-zeros", written.nonzeros)
        for model in ("relaxation", "MIP"):
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(written.path)
            options = {"solve_relaxation": model != "MIP", "threads": 1, "time_limit": 20.0}
            for option, value in options.items():
                highs.setOptionValue(option, value)
            highs.run()
            bound = highs.getInfo().mip_dual_bound if model == "MIP" else highs.getObjectiveValue()
            figure(f"{name}: bound of the {model}", bound)
            figure(f"{name}: time of the {model} (s)", highs.getRunTime())
