"""Every expected value of the paper's binned models on the toy organ: too slow for the tests."""

import json
from pathlib import Path

import pytest

import fastdvh
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions

EXPECTED = json.loads((Path(__file__).parents[1] / "data/paper/expected.json").read_text())
MEAN_TAIL = {"mean_tails": [0.7]}
MODELS = {
    "frequency": ("toy", {}, ModelOptions("frequency")),
    "voxel": ("toy", {}, ModelOptions("voxel")),
    "frequency_mean_tail_voxel_form": ("toy_tails", MEAN_TAIL, ModelOptions("frequency")),
    "frequency_mean_tail_frequency_form": (
        "toy_tails",
        MEAN_TAIL,
        ModelOptions("frequency", tail_form="frequency"),
    ),
    "frequency_cvar": ("toy_tails", {"cvars": [0.9]}, ModelOptions("frequency")),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_expected_value(figure, quick, name):
    table, tails, options = MODELS[name]
    limits = limits_from_reference(fastdvh.read_reference(PAPER_REFERENCE), 1, "dominated", **tails)
    problem = build_problem(fastdvh.read_matrix(PAPER_TOY), limits, 1, merge=False)
    model, seconds = LoadedModel(problem, options), 0.0
    points = list(zip(EXPECTED[table]["tau"], EXPECTED[table][name], strict=True))
    for tau, wanted in points[: 1 if quick else None]:
        outcome = model.solve(tau, seconds=600)
        assert (outcome.status, outcome.bound) == ("optimal", pytest.approx(wanted)), tau
        seconds += sum(outcome.seconds.values())
    figure(f"toy, {name}, {len(points)} thresholds to optimality (s)", seconds)
