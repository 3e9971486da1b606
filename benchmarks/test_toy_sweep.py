"""The toy's 19 thresholds to optimality: the exact formulation against the paper's Frequency."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import fastdvh
from benchmarks.timing import best_seconds
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY

TOY = json.loads((Path(__file__).parents[1] / "data/paper/expected.json").read_text())["toy"]


def seconds_to_solve(matrix, formulation, count):
    """From a matrix in memory to the last result, on one worker."""
    began = time.perf_counter()
    result = fastdvh.sweep(
        matrix,
        PAPER_REFERENCE,
        tau=TOY["tau"][:count],
        formulation=formulation,
        gap=0,
        workers=1,
        time_limit=3600,
    )
    seconds = time.perf_counter() - began
    assert {point.status for point in result.points} == {"optimal"}
    assert [point.proven for point in result.points] == TOY[formulation][:count]
    return seconds


def seconds_as_a_command(count):
    """The same for `threshold`, with the start and the end of the interpreter."""
    taus = ",".join(map(str, TOY["tau"][:count]))
    flags = "--reference", PAPER_REFERENCE, "--tau", taus, "--gap", "0", "--workers", "1"
    command = [sys.executable, "-m", "fastdvh", "sweep", PAPER_TOY, *flags]
    return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 5)


def seconds_to_import():
    """What any command pays that uses these libraries."""
    command = [sys.executable, "-c", "import highspy, numpy, rich.table, scipy.sparse, typer"]
    return best_seconds(lambda: subprocess.run(command, check=True), 5)


def test_threshold_against_frequency(figure, quick):
    toy, count = fastdvh.read_matrix(PAPER_TOY).csr, 1 if quick else 19
    split = toy[np.repeat(np.arange(100), 100 if quick else 100 * 100)]
    seconds_to_solve(toy, "threshold", 19)  # Kernels are compiled here, if they need to be.
    exact, million, binned = (
        seconds_to_solve(matrix, formulation, count)
        for matrix, formulation in [(toy, "threshold"), (split, "threshold"), (toy, "frequency")]
    )
    figure("toy sweep: threshold (s)", exact)
    figure("toy sweep: threshold on a million voxels (s)", million)
    figure("toy sweep: frequency (s)", binned)
    figure("toy sweep: frequency / threshold", binned / exact, at_least=100)
    figure("toy sweep: frequency / threshold on a million voxels", binned / million, at_least=10)
    command = seconds_as_a_command(count)
    figure("toy sweep: threshold as a command (s)", command)
    figure("toy sweep: frequency / threshold as a command", binned / command, at_least=100)
    figure("toy sweep: frequency / importing the libraries alone", binned / seconds_to_import())
