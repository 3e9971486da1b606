"""How tight the brackets get on real organs, beside the paper's Frequency MIP given the same time.

    pytest benchmarks/test_brackets.py -s -k "table or paper"

Each run is the installed command in a process of its own, with two workers and a warm kernel cache.
"""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import psutil
import pytest
import scipy.sparse
from matplotlib.figure import Figure

import fastdvh
from benchmarks.memory import tree_memory
from fastdvh._core.bundled import PAPER_REFERENCE
from tests.oracle import Case
from tests.sweep.checks import check_bracket


class Row(NamedTuple):
    organ: str
    seconds: int
    widest: float | None = None
    mean: float | None = None
    max_dose: float | None = None  # set where the organ's own DVH is the reference
    target: str | None = None


TARGET_DOSE = (36, 55)
TABLE = {
    "photon_5mm_core": Row("photon_5mm_core", 30, 0.025, 0.005),
    "proton_5mm_core": Row("proton_5mm_core", 60, 0.035, 0.006),
    "photon_3mm_core": Row("photon_3mm_core", 120, 0.04, 0.012),
    "proton_2.5mm_core": Row("proton_2.5mm_core", 180, 0.085, 0.03),
    "photon_5mm_core+target": Row("photon_5mm_core", 60, 0.06, 0.008, 50, "photon_5mm_target"),
    "photon_5mm_body": Row("photon_5mm_body", 300, 0.10, 0.04, 55),
}
OTHER_ORGANS = [
    "proton_5mm_core",
    "photon_3mm_core",
    "proton_2.5mm_core",
    "photon_5mm_target",
    "proton_5mm_target",
    "photon_5mm_body",
]


@pytest.fixture(scope="module", autouse=True)
def warm_kernels(tg119):
    fastdvh.sweep(tg119 / "photon_5mm_core.npz", PAPER_REFERENCE, gap=0.03, time_limit=300)


def run(name, row, tg119, folder, figure, *flags):
    """Sweep, recheck the result twice over, and return its document and its peak memory."""
    matrix = tg119 / f"{row.organ}.npz"
    reference = PAPER_REFERENCE if row.max_dose is None else tg119 / f"{row.organ}_dvh.csv"
    curve = fastdvh.read_reference(reference)
    case = Case(scipy.sparse.load_npz(matrix), (curve.dose, curve.volume), max_dose=row.max_dose)
    flags += ("--time-limit", row.seconds, "--workers", 2, "--out", folder)
    if row.max_dose is not None:
        flags += ("--max-dose", row.max_dose)
    if row.target is not None:
        target = tg119 / f"{row.target}.npz"
        flags += ("--target", target, "--target-dose", "{}:{}".format(*TARGET_DOSE))
        case = case.but(target=scipy.sparse.load_npz(target), target_dose=TARGET_DOSE)
    shutil.rmtree(folder, ignore_errors=True)
    command = [sys.executable, "-m", "fastdvh", "sweep", matrix, "--reference", reference, *flags]
    began, peak = time.monotonic(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet) as sweeping:
        while sweeping.poll() is None:
            if sys.platform == "linux":
                with suppress(psutil.Error):
                    peak = max(peak, tree_memory(psutil.Process(sweeping.pid)))
            with suppress(subprocess.TimeoutExpired):
                sweeping.wait(1.0)
    assert sweeping.returncode == 0
    figure(f"{name}: wall seconds", time.monotonic() - began, at_most=1.1 * row.seconds + 2)
    document = json.loads((folder / "sweep.json").read_text())
    check_bracket(case, document)
    began = time.monotonic()
    assert fastdvh.verify(folder).faults == ()
    figure(f"{name}: seconds to verify", time.monotonic() - began, at_most=row.seconds)
    gaps = np.array([point["proven"] - (point["attained"] or 0) for point in document["points"]])
    figure(f"{name}: widest gap", gaps.max(), at_most=row.widest)
    figure(f"{name}: mean gap", gaps.mean(), at_most=row.mean)
    return document, peak


def draw(folder, path):
    """Gap against time, for every run that the folder holds."""
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    for axes, (name, row) in zip(figure.subplots(2, 3).flat, TABLE.items(), strict=True):
        for formulation, colour in (("threshold", "#0072B2"), ("frequency", "#D55E00")):
            if not (saved := folder / f"{name}-{formulation}" / "sweep.json").exists():
                continue
            history = json.loads(saved.read_text())["history"]
            seconds = [*(moment["seconds"] for moment in history), row.seconds * 1.03]
            for kind, style in (("widest", "-"), ("mean", "--")):
                gaps = [moment[f"{kind}_gap"] for moment in [*history, history[-1]]]
                label = f"{formulation}, {kind} gap"
                axes.step(seconds, gaps, style, where="post", color=colour, label=label)
        axes.set(title=name, yscale="log", ylim=(1e-3, 1.3), xlim=(0, row.seconds))
        axes.grid(alpha=0.25)
    figure.supxlabel("Seconds")
    figure.supylabel("Proven − attained, as a volume fraction")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)


@pytest.mark.parametrize("name", TABLE)
def test_table(name, tg119, out, figure, quick):
    row = TABLE[name]._replace(seconds=3) if quick else TABLE[name]
    document, peak = run(name, row, tg119, out / "brackets" / f"{name}-threshold", figure)
    first = document["history"][0]["seconds"]
    figure(f"{name}: seconds to the first bracket", first, at_most=row.seconds / 10)
    figure(f"{name}: peak memory, GB", peak / 1e9, at_most=2)
    draw(out / "brackets", out / "gap_against_time.png")


@pytest.mark.parametrize("name", TABLE)
def test_papers_mip(name, tg119, out, figure, quick):
    row = TABLE[name]._replace(widest=None, mean=None, **({"seconds": 3} if quick else {}))
    folder = out / "brackets" / f"{name}-frequency"
    run(f"{name}, frequency", row, tg119, folder, figure, "--formulation", "frequency")
    draw(out / "brackets", out / "gap_against_time.png")


@pytest.mark.parametrize("organ", OTHER_ORGANS)
def test_any_organ_in_half_a_minute(organ, tg119, tmp_path, figure, quick):
    run(f"{organ}, short", Row(organ, 3 if quick else 30), tg119, tmp_path / "out", figure)
