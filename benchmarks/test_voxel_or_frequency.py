"""The paper's open question: is Voxel or Frequency faster as voxels grow, and why?

Both are as printed, with 20 bins, on HiGHS with one thread and no start. A solve that reaches its
limit counts as the limit, so a ratio with such a solve in it understates the difference.
"""

import csv
import time

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastdvh
from benchmarks.peers.given import given_for
from fastdvh._core.bundled import PAPER_TOY
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling.phantom import phantom

COLOURS = {"frequency": "#0072B2", "voxel": "#D55E00"}
PANELS = {
    "toy": "Toy organ, resampled: MIP",
    "phantom": "Phantom, 125 beamlets: MIP",
    "relaxation": "Phantom, 125 beamlets: LP relaxation",
}


@pytest.fixture(scope="module")
def runs(out):
    rows = []
    yield rows
    if not rows:
        return
    with (out / "voxel_or_frequency.csv").open("w", newline="") as table:
        writer = csv.DictWriter(table, dict.fromkeys(key for row in rows for key in row))
        writer.writeheader()
        writer.writerows(rows)
    draw(rows, out / "voxel_or_frequency.png")


def draw(rows, path):
    plot = Figure(figsize=(13, 4), layout="constrained")
    for axes, (study, title) in zip(plot.subplots(1, 3), PANELS.items(), strict=True):
        for name, colour in COLOURS.items():
            own = chosen(rows, study=study, formulation=name)
            sizes = sorted({row["voxels"] for row in own})
            means = [typical(chosen(own, voxels=size), "seconds") for size in sizes]
            axes.loglog(sizes, means, color=colour, label=name)
            for row in own:
                fill = "full" if row["solved"] else "none"
                axes.loglog(row["voxels"], row["seconds"], "o", color=colour, fillstyle=fill)
        axes.set(title=title, xlabel="Voxels", ylabel="Seconds (hollow: time limit)")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.legend()
    plot.savefig(path, dpi=110)


def chosen(rows, **wanted):
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def typical(rows, key):
    return float(np.exp(np.mean(np.log([row[key] for row in rows]))))


def both(study, matrix, tau, seconds):
    """A row per formulation."""
    problem = given_for(matrix).problem
    for name in COLOURS:
        model = LoadedModel(problem, ModelOptions(name))
        row = {"study": study, "formulation": name, "voxels": matrix.shape[0], "tau": tau}
        row |= model.size._asdict() | {"build_seconds": sum(model.take_seconds().values())}
        began = time.perf_counter()
        if study == "relaxation":
            bound = model.solve_root(tau, seconds=seconds).bound
            row |= {"solved": bound is not None, "bound": bound}
        else:
            found = model.solve(tau, seconds=seconds)
            row |= {"solved": found.status == "optimal", "bound": found.bound}
            row |= {"incumbent": found.value, "nodes": found.nodes}
        taken = time.perf_counter() - began
        yield row | {"seconds": min(taken, seconds) if row["solved"] else seconds}


def report(figure, rows, keys=("seconds",)):
    label = f"{rows[0]['study']}, {rows[0]['voxels']:,} voxels"
    frequency, voxel = (chosen(rows, formulation=name) for name in COLOURS)
    for key in keys:
        figure(f"{label}: {key}, voxel / frequency", typical(voxel, key) / typical(frequency, key))
    for name, own in zip(COLOURS, (frequency, voxel), strict=True):
        figure(f"{label}: {name}, typical seconds", typical(own, "seconds"))
        figure(f"{label}: {name}, solved of {len(own)}", sum(row["solved"] for row in own))
        if bounds := [row["bound"] for row in own if row["bound"] is not None]:
            figure(f"{label}: {name}, mean bound", np.mean(bounds))
        if "nodes" in own[0]:
            figure(f"{label}: {name}, most nodes", max(row["nodes"] for row in own))


def test_the_toy_with_fewer_and_more_voxels(figure, runs, quick):
    toy = fastdvh.read_matrix(PAPER_TOY).csr
    order = np.random.default_rng(0).permutation(100)
    for voxels in (5, 10) if quick else (25, 50, 100, 200, 400):
        matrix = toy[np.sort(np.resize(order, voxels))]
        rows = [row for tau in (0.4, 0.6, 0.8) for row in both("toy", matrix, tau, 10)]
        report(figure, rows)
        runs += rows


def test_a_phantom_until_neither_finishes(figure, runs, quick):
    for voxels in (3, 4) if quick else (4, 8, 16, 32):
        organs = (phantom(voxels, beamlets=125, seed=seed).csr for seed in range(3))
        rows = [row for organ in organs for row in both("phantom", organ, 0.6, 5)]
        report(figure, rows)
        runs += rows


def test_why_size_and_the_relaxation(figure, runs, quick):
    """Whether Voxel's extra rows buy a tighter relaxation, and what each LP costs."""
    for voxels in (5, 10) if quick else (30, 100, 300):
        rows = list(both("relaxation", phantom(voxels, beamlets=125).csr, 0.6, 10))
        report(figure, rows, ("rows", "integers", "nonzeros", "build_seconds", "seconds"))
        runs += rows
