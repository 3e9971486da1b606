"""How long choosing limits and planning take, and the dose-volume MIP beside the convex plan."""

import subprocess
import sys
import time

import pytest

import fastdvh
from fastdvh._core.bundled import PAPER_REFERENCE


def test_select(figure):
    command = ["select", "--reference", str(PAPER_REFERENCE), "--budget", "4"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "fastdvh", *command], check=True, capture_output=True)
    figure("select, 4 limits, start to finish (s)", time.perf_counter() - began, at_most=10)
    figure("select, excess area", fastdvh.select(PAPER_REFERENCE, 4).excess_area, at_most=0.2215)


def planned(figure, name, folder, beams, quick, most_seconds=None, **options):
    result = fastdvh.plan(
        folder / f"{beams}_5mm_core.npz",
        target=folder / f"{beams}_5mm_target.npz",
        max_dose=50,
        time_limit=1 if quick else 90,
        **options,
    )
    figure(f"plan, {name}, {result.status} (s)", result.seconds, at_most=most_seconds)
    if result.objective is not None:
        figure(f"plan, {name}, core mean (Gy)", result.objective)
        figure(f"plan, {name}, gap to its bound (Gy)", result.objective - result.bound)
    assert quick or result.weights is not None


# The reference's limits leave the best plan free, so the typed ones are set to bind.
LIMITS = {
    "convex, the reference's": {},
    "dose-volume MIP, the reference's": {"dose_volume": [17.5, 25]},
    "convex, binding": {"limits": "gEUD(8)<=10Gy", "most_seconds": 17},
    "dose-volume MIP, binding": {"limits": "V10Gy<=5%"},
}


@pytest.mark.parametrize("name", LIMITS)
def test_photon_plans(name, figure, tg119, quick):
    reference = tg119 / "photon_5mm_core_dvh.csv"
    options = {"reference": reference, "target_dose": (36, 55)} | LIMITS[name]
    planned(figure, f"photons, {name}", tg119, "photon", quick, **options)


def test_proton_plan(figure, tg119, quick):
    options = {"reference": tg119 / "proton_5mm_core_dvh.csv", "target_dose": (47, 53)}
    planned(figure, "protons, convex", tg119, "proton", quick, **options)
