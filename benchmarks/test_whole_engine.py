"""The engine on a whole patient: loading its model, and a step against the machine's limits."""

import gc
import time
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers import whole
from benchmarks.timing import best_seconds
from fastdvh import DoseMatrix
from fastdvh._api.cases import read_patient
from fastdvh._core.cpus import using_cores
from fastdvh._core.normalising import normalise
from fastdvh._engine.engine import Engine
from fastdvh._engine.products import lane_array
from fastdvh._engine.space import Space
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling.memory import PeakMemory
from fastdvh._search.anchor import AnchorSearch

TAU = 40.0


@pytest.fixture(scope="module")
def protocol(patients):
    return read_patient(patients / "pt_201.mat", patients / "pt_201.toml", "LeftParotid").protocol


def with_rows(protocol, rows_of):
    structures = (replace(one, matrix=DoseMatrix(rows_of(one))) for one in protocol.structures)
    return replace(protocol, structures=tuple(structures))


def load(protocol):
    model = LoadedModel(normalise(protocol, protocol.highest_dose), ModelOptions())
    model.move(TAU / protocol.highest_dose)
    return model


def test_the_peers_build_the_same_relaxation(protocol):
    pytest.importorskip("cvxpy")
    few = with_rows(protocol, lambda one: one.matrix.csr[::60])
    ours = load(few).solve_root(TAU / few.highest_dose, seconds=600).bound
    assert 0 < ours < 1
    for build in (whole.load_with_scipy, whole.load_with_cvxpy):
        highs = build(few, TAU)
        highs.setOptionValue("solve_relaxation", True)
        highs.run()
        assert highs.getInfo().objective_function_value == pytest.approx(ours, abs=1e-4)


def test_input_to_loaded_highs(protocol, figure):
    pytest.importorskip("cvxpy")
    ours = best_seconds(lambda: load(protocol), 5)
    figure("a whole protocol into HiGHS, fastdvh (s)", ours)
    for name, target in (("scipy", None), ("cvxpy", 10)):
        build = getattr(whole, f"load_with_{name}")
        theirs = best_seconds(lambda build=build: build(protocol, TAU), 3)
        figure(f"a whole protocol into HiGHS, {name} / fastdvh", theirs / ours, at_least=target)


def test_the_full_case_from_the_store_to_loaded_highs(patients, protocol, figure, quick):
    """Both sides read the store inside the clock, and its mapped pages count as memory."""
    files = patients / "pt_187_5mm.arrow", patients / "pt_187.toml"
    builders = {"fastdvh": load, "scipy": lambda read: whole.load_with_scipy(read, TAU)}
    load(protocol)  # Kernels are compiled here, if they need to be.
    seconds, peaks = dict.fromkeys(builders, np.inf), dict.fromkeys(builders, 0.0)
    for _ in range(1 if quick else 3):  # In turn, so that a slow spell falls on both.
        for name, build in builders.items():
            gc.collect()
            memory, began = PeakMemory(), time.perf_counter()
            loaded = build(read_patient(*files, "RightParotid").protocol)
            seconds[name] = min(seconds[name], time.perf_counter() - began)
            peaks[name] = max(peaks[name], memory.megabytes() / 1000)
            if name == "fastdvh":
                size = loaded.size
            else:
                stacked = loaded.getNumNz()
            del loaded
    for name, entries in (("fastdvh", size.nonzeros), ("scipy", stacked)):
        figure(f"the full case into HiGHS, {name}: non-zeros (millions)", entries / 1e6)
        figure(f"the full case into HiGHS, {name} (s)", seconds[name])
        figure(f"the full case into HiGHS, {name}: peak memory (GB)", peaks[name])
    ratio, both = seconds["scipy"] / seconds["fastdvh"], 2 * size.nbytes / 1e9
    figure("the full case into HiGHS, scipy / fastdvh", ratio, at_least=1)
    figure("its finished arrays and the solver's copy (GB)", both)
    figure("its peak memory / those", peaks["fastdvh"] / both, at_most=1.5)


@pytest.mark.parametrize("lanes", [4, 16])
def test_a_step_of_the_full_case(patients, figure, lanes):
    """Each part of a step, on one core, against what that core can read and multiply."""
    files = patients / "pt_187_5mm.arrow", patients / "pt_187.toml"
    protocol = read_patient(*files, "RightParotid").protocol
    with using_cores(1):
        problem = normalise(protocol, protocol.highest_dose)
        space = Space(problem)
        anchor = AnchorSearch(space, problem)
        anchor.advance(lambda: anchor.plan is not None)
        engine = Engine(space, problem, lanes)
        for lane in range(lanes):
            engine.restart(lane, 1.05 * anchor.plan)
        engine.advance(bool, 2)
        matrix, stream = engine.working.matrix, np.ones(100_000_000, dtype=np.float32)
        square = np.ones((2000, 2000), dtype=np.float32)
        bandwidth = stream.nbytes / best_seconds(stream.max, 9)
        rate = 2 * 2000**3 / best_seconds(lambda: square @ square, 5)
        figure("reading memory on one core (GB/s)", bandwidth / 1e9)
        figure("BLAS on one core, in single precision (GFLOP/s)", rate / 1e9)
        figure(f"{lanes} lanes: rows at work, of {problem.rows:,}", matrix.rows)
        figure(f"{lanes} lanes: a step (ms)", 100 * best_seconds(lambda: engine.advance(bool), 3))
        weights, doses = lane_array(problem.columns.size, lanes), lane_array(matrix.rows, lanes)
        weights[:] = 1
        # The bytes are the least that the values alone take, and the factor is passed over twice.
        parts = {
            "A w": (lambda: matrix.times(weights, doses), matrix.entries),
            "Aᵀ y": (lambda: matrix.transpose_times(doses, weights.copy()), matrix.entries),
            "the factor": (lambda: space.factor.solve(weights.copy()), 2 * space.factor.entries),
        }
        for name, (work, entries) in parts.items():
            seconds = best_seconds(work, 9)
            figure(f"{lanes} lanes, {name} (ms)", 1000 * seconds)
            figure(
                f"{lanes} lanes, {name}: share of the bandwidth", 4 * entries / seconds / bandwidth
            )
            figure(
                f"{lanes} lanes, {name}: share of BLAS's rate", 2 * lanes * entries / seconds / rate
            )
