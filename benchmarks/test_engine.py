"""The engine against the machine's own limits, on the `frequency` model with 20 bins."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest
import scipy.sparse
from matplotlib.figure import Figure

import fastdvh
from benchmarks.peers import with_fastdvh, with_scipy
from benchmarks.peers.given import BINS, TAU, given_for, gurobi_arguments, problem_for
from benchmarks.timing import benchmarked, best_seconds
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.arrow import write_arrow
from fastdvh._profiling.isolated import measure_isolated
from fastdvh._profiling.measure import Run
from fastdvh._profiling.phantom import phantom

PROGRAM = Path(sys.executable).with_name("fastdvh")


@pytest.fixture(scope="module")
def body(tg119, quick):
    matrix = scipy.sparse.csr_array(scipy.sparse.load_npz(tg119 / "photon_5mm_body.npz"))
    return given_for(matrix[::100] if quick else matrix)


def peak_bytes(work):
    """The kernels allocate nothing themselves, so tracing NumPy sees it all."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_assembly_against_a_copy(benchmark, body, figure):
    arrays = with_fastdvh.assemble(body).arrays()
    finished = sum(array.nbytes for array in arrays)
    copying = alone = float("inf")
    for _ in range(15):  # In turn, so that a slow spell of the machine falls on both.
        copying = min(copying, best_seconds(lambda: [array.copy() for array in arrays], 1))
        alone = min(alone, best_seconds(lambda: with_fastdvh.assemble(body, threads=1), 1))
    assembling = benchmarked(benchmark, lambda: with_fastdvh.assemble(body), 15)[0]
    figure("finished arrays (MB)", finished / 1e6)
    figure("copying them (s)", copying)
    figure("assembling them (s)", assembling)
    figure("assembly / copy", assembling / copying, at_most=1.25)
    figure("assembly on one thread / copy", alone / copying, at_most=1.1)
    peak = peak_bytes(lambda: with_fastdvh.assemble(body))
    figure("assembly's peak memory / finished arrays", peak / finished, at_most=1.2)


def test_loading_gurobi(body, figure):
    gurobipy = pytest.importorskip("gurobipy")
    ready = gurobi_arguments(with_scipy.assemble(body))
    bare, phases = [], {"gurobi": [], "highs": []}
    for _ in range(6):  # In turn, so that a slow spell of the machine falls on all three.
        bare.append(best_seconds(lambda: gurobipy.loadModel(**ready), 1))
        for solver, rounds in phases.items():
            rounds.append(with_fastdvh.load(body, solver).take_seconds())
    loading = {solver: min(each["load"] for each in phases[solver]) for solver in phases}
    whole = min(each["assemble"] + each["load"] for each in phases["gurobi"])
    figure("a bare loadModel (s)", min(bare))
    for solver, seconds in loading.items():
        figure(f"hand-off to {solver} (s)", seconds)
    figure("loading Gurobi / a bare loadModel", loading["gurobi"] / min(bare), at_most=1.15)
    figure("the same with its assembly", whole / min(bare))
    # No target: a bare loadModel is already this much slower.
    figure("loading Gurobi / loading HiGHS", loading["gurobi"] / loading["highs"])


@pytest.mark.parametrize(("solver", "target"), [("highs", None), ("gurobi", 1.4)])
def test_memory_to_load(body, figure, solver, target):
    pytest.importorskip("gurobipy" if solver == "gurobi" else "highspy")
    run = Run(body.problem, ModelOptions("frequency", BINS, solver=solver), TAU, 0.0, 0.0)
    peak = measure_isolated(run)["peak_memory_mb"] / 1000
    figure(f"peak memory to load {solver} and move τ (GB)", peak, at_most=target)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("formulation", ["frequency", "threshold"])
def test_moving_to_the_next_threshold(benchmark, body, figure, formulation, solver):
    pytest.importorskip("gurobipy" if solver == "gurobi" else "highspy")
    problem = problem_for(body.matrix, merge=formulation == "threshold")
    loads = []
    for _ in range(3):
        model = LoadedModel(problem, ModelOptions(formulation, BINS, solver=solver))
        model.move(TAU)
        loads.append(model.take_seconds()["load"])
    taus = iter(range(1, 20))
    benchmarked(benchmark, lambda: model.move(next(taus) / 20), 19)
    moving, name = benchmark.stats.stats.mean, f"{formulation}, {solver}"
    figure(f"mean move to the next τ, {name} (s)", moving)
    # Neither solver's interface changes many coefficients at once, as `threshold` must.
    target = 0.02 if formulation == "frequency" else None
    figure(f"mean move to the next τ / load, {name}", moving / min(loads), at_most=target)


def test_a_sweep_times_assembly_as_profile_does(tg119, figure, quick):
    organ = "photon_5mm_core" if quick else "photon_5mm_body"
    files = tg119 / f"{organ}.npz", tg119 / f"{organ}_dvh.csv"
    (row,) = fastdvh.profile(*files, formulations=["frequency"], tau=25, time_limit=0).rows
    swept = fastdvh.sweep(*files, formulation="frequency", tau=[25], workers=1, time_limit=15)
    figure("assembly in profile (s)", row.assemble_seconds)
    figure("assembly in a sweep, on one thread (s)", swept.seconds["assemble"])
    figure("first use in that sweep (s)", swept.seconds["first_use"])
    figure("assembly, sweep / profile", swept.seconds["assemble"] / row.assemble_seconds, at_most=3)


def test_ten_times_the_voxels(figure, out, quick):
    sizes = (100, 1000) if quick else (1000, 10_000, 100_000, 1_000_000)
    seconds, peaks = [], []
    for voxels in sizes:
        given = given_for(phantom(voxels).csr)
        peaks.append(peak_bytes(lambda given=given: with_fastdvh.assemble(given)) / 1e6)
        seconds.append(best_seconds(lambda given=given: with_fastdvh.assemble(given), 7))
        figure(f"assembly, phantom of {voxels:,} voxels (s)", seconds[-1])
        if len(peaks) > 1:
            step = f"{voxels // 10:,} to {voxels:,} voxels"
            figure(f"assembly time, {step}", seconds[-1] / seconds[-2], at_most=12)
            figure(f"assembly memory, {step}", peaks[-1] / peaks[-2], at_most=12)
    plot = Figure(figsize=(9, 3.4), layout="constrained")
    panels = {"Assembly (s)": seconds, "Peak memory (MB)": peaks}
    for axes, (label, values) in zip(plot.subplots(1, 2), panels.items(), strict=True):
        axes.loglog(sizes, values, "o-", label="fastdvh")
        axes.loglog(sizes, [values[-1] * n / sizes[-1] for n in sizes], ":", label="proportional")
        axes.set(xlabel="Voxels", ylabel=label)
        axes.legend()
    plot.savefig(out / "assembly_scaling.png", dpi=150)


def test_opening_the_arrow_store(benchmark, tg119, figure, tmp_path, quick):
    source = tg119 / ("photon_5mm_core.npz" if quick else "photon_5mm_body.npz")
    store, plain = tmp_path / "organ.arrow", tmp_path / "plain.npz"
    write_arrow(store, [fastdvh.read_matrix(source)])
    scipy.sparse.save_npz(plain, scipy.sparse.load_npz(source), compressed=False)
    opening, opened = benchmarked(benchmark, lambda: fastdvh.read_matrix(store), 15)
    assert (opened.csr != scipy.sparse.load_npz(source)).nnz == 0
    figure("opening the Arrow store, checks included (s)", opening)
    for name, path, target in (("", source, 20), (" of an uncompressed file", plain, None)):
        loading = best_seconds(lambda path=path: scipy.sparse.load_npz(path), 5)
        figure(f"load_npz{name} / Arrow store", loading / opening, at_least=target)


@pytest.mark.parametrize(
    ("name", "arguments", "target"),
    [
        ("--help", ["--help"], 0.5),
        ("toy sweep", ["sweep", PAPER_TOY, "--reference", PAPER_REFERENCE], 3),
    ],
)
def test_the_program_starts_quickly(benchmark, figure, quick, name, arguments, target):
    def run():
        subprocess.run([PROGRAM, *arguments], check=True, capture_output=True)

    run()  # Fills the kernel cache.
    benchmarked(benchmark, run, 1 if quick else 5)
    figure(f"fastdvh {name}, median (s)", benchmark.stats.stats.median, at_most=target)
