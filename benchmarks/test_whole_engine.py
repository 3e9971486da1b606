"""The engine on a whole patient: loading its model, the lane products, and growth with its size."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from fastdvh._search.products import LaneMatrix, lane_array
from fastdvh._search.space import Space

from benchmarks.peers import whole
from benchmarks.timing import best_seconds
from fastdvh import DoseMatrix
from fastdvh._api.cases import read_patient
from fastdvh._core.normalising import normalise
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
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
    ours = load(few).root_bound(TAU / few.highest_dose, seconds=600)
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


def test_a_lane_product(protocol, figure):
    matrices = normalise(protocol, protocol.highest_dose).matrices
    lanes, plain = LaneMatrix(*matrices), scipy.sparse.vstack(matrices, "csr", np.float32)
    weights, doses = lane_array(lanes.columns), lane_array(lanes.rows)
    weights[:] = np.random.default_rng(0).random(weights.shape)
    assert lanes.times(weights, doses) == pytest.approx(plain @ weights, rel=1e-3, abs=1e-6)
    stream, back = np.ones(50_000_000, dtype=np.float32), lane_array(lanes.columns)
    bandwidth = stream.nbytes / best_seconds(stream.max, 9)
    moved = sum(array.nbytes for piece in lanes._shares[0] for array in piece.arrays)
    figure("reading memory on one core (GB/s)", bandwidth / 1e9)
    products = {
        "A w": (lambda: lanes.times(weights, doses), lambda: plain @ weights),
        "Aᵀ y": (lambda: lanes.transpose_times(doses, back), lambda: plain.T @ doses),
    }
    for name, pair in products.items():
        ours, theirs = (best_seconds(product, 15) for product in pair)
        figure(f"{name}, 16 lanes (ms)", 1000 * ours)
        figure(f"{name}, SciPy / fastdvh", theirs / ours, at_least=4)
        figure(f"{name}, share of the bandwidth", moved / ours / bandwidth)


def test_the_whole_body(protocol, figure):
    """The file has every eighth voxel of the body. Scaled copies stand in for the rest."""

    def filled(one):
        rows = one.matrix.csr
        if one.name != "Body":
            return rows
        own = np.repeat(np.arange(rows.shape[0]), 8)
        return (
            scipy.sparse.diags_array(1 - np.arange(own.size) % 8 / 100, dtype=rows.dtype)
            @ rows[own]
        )

    measured = []
    for each in (protocol, with_rows(protocol, filled)):
        tracemalloc.start()
        problem = normalise(each, each.highest_dose)
        splitting = AnchorSearch(Space(problem, 600), problem)._splitting
        splitting.advance(60, bool)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        step = best_seconds(lambda splitting=splitting: splitting.advance(10, bool), 5) / 10
        figure(f"{problem.rows:,} rows, {problem.entries:,} non-zeros: a step (ms)", 1000 * step)
        measured.append((problem.entries, step, peak))
    entries, steps, peaks = np.divide(*measured[::-1])
    figure("growth of the non-zeros", entries)
    figure("growth of a step's time", steps, at_most=entries)
    figure("growth of the memory", peaks, at_most=entries)
