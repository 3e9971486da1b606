import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest

from fastdvh import InputError, paper
from fastdvh._report.paper.data import PaperPoint

STORED = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def hurried():
    return paper(tau=[0.8], time_limit=1e-6)


@pytest.mark.usefixtures("hurried")  # It compiles the kernels, which could take all the time.
def test_the_command_draws_every_figure(cli, tmp_path, expected):
    document = cli("paper", "--out", tmp_path, "--tau", 0.8, "--time-limit", 2, "--json").json
    figures = sorted(int(path.stem[-2:]) for path in tmp_path.glob("figure_*.png"))
    assert figures == [1, 4, 5, 6, 7, 8, 9, 10, 11, 12]
    assert "stand-ins" in document["note"]
    assert json.loads((tmp_path / "paper.json").read_text()) == document

    toy, tails = expected["toy"], expected["toy_tails"]
    optima = {name: toy[name][15] for name in ("threshold", "frequency", "voxel")}
    optima["frequency_mean_tail"] = tails["frequency_mean_tail_frequency_form"][3]
    optima["frequency_cvar"] = tails["frequency_cvar"][3]
    assert [point["model"] for point in document["points"]] == list(optima)
    assert document["points"][0]["status"] == "optimal"  # The exact model takes milliseconds.
    for point in document["points"]:
        if point["status"] == "optimal":
            assert point["proven"] == pytest.approx(optima[point["model"]])
        else:
            assert point["proven"] is None or point["proven"] >= optima[point["model"]] - 1e-9

    case, curve = expected["moment_bounds"][7], document["curves"]["five_sdp"]
    found = [curve["upper"][curve["tau"].index(tau)] for tau in case["tau"]]
    assert found == pytest.approx(case["upper"], abs=2e-5)

    first = json.loads((STORED / "paper_v1.json").read_text())
    assert document["format_version"] == first["format_version"]
    assert first.keys() <= document.keys()
    assert first["points"][0].keys() <= document["points"][0].keys()
    assert first["curves"]["square_worst"].keys() <= curve.keys()
    header = next(csv.reader((tmp_path / "paper.csv").read_text().splitlines()))
    assert header == [*first["points"][0], "format_version"]


def test_unsolved_points_are_labelled(hurried):
    def labels(result):
        return " ".join(result.plot(10).axes[0].get_legend_handles_labels()[1])

    assert {point.status for point in hurried.points} == {"time_limit"}
    assert "not solved in time" in labels(hurried)
    assert "ran out of --time-limit" in hurried.summary()
    points = tuple(PaperPoint(point.model, 0.8, 0.2, "optimal", 1.0) for point in hurried.points)
    assert "not solved" not in labels(replace(hurried, points=points))
    assert "ran out" not in replace(hurried, points=points).summary()


def test_an_unknown_figure_is_refused(hurried):
    with pytest.raises(InputError, match="the figures are 1, 4"):
        hurried.plot(2)


@pytest.mark.parametrize(
    "flags", [("--time-limit", 0), ("--tau", 2), ("--solver", "none"), ("--out", Path(__file__))]
)
def test_bad_options_exit_2_before_any_solve(cli, flags):
    run = cli("paper", *flags)
    assert run.status == 2
    assert flags[0] in run.err
