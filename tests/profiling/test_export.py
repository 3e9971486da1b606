"""An exported file must be the model: other readers solve it to the same optimum."""

from pathlib import Path

import highspy
import numpy as np
import pytest

from fastdvh._api.export import export
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from tests.formulations.cases import loaded, optimum
from tests.oracle import brute_force, check_plan, dvh, random_case

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_formulation.py"


def solved_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    values = zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True)
    return highs.getObjectiveValue(), dict(values)


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("formulation", ["frequency", "voxel", "threshold", EXAMPLE])
def test_two_readers_reach_the_models_optimum(tmp_path, formulation, suffix):
    gurobipy = pytest.importorskip("gurobipy")
    reading = "upper" if formulation == EXAMPLE else "dominated"
    case = random_case(3, 6, reading=reading, tails=True, target=True).but(moments=())
    limits = {"moments": [1], "shifts": [17.5, 25], "mean_tails": case.mean_tails}
    limits |= {"cvars": case.cvars, "target": case.target, "target_dose": case.target_dose}
    path = tmp_path / f"model{suffix}"
    export(case.matrix, case.reference, path, tau=30, formulation=formulation, bins=5, **limits)
    wanted = optimum(loaded(case, formulation, bins=5)[1], 0.6)
    assert 0 < wanted < 1
    assert solved_by_highs(path)[0] == pytest.approx(wanted, abs=1e-4)
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.optimize()
        assert model.ObjVal == pytest.approx(wanted, abs=1e-4)
    assert list(tmp_path.iterdir()) == [path]


def test_the_files_weights_lead_back_to_the_users_columns(tmp_path):
    case = random_case(1, 6, reading="upper").but(moments=(), shifts=())
    case = case.but(matrix=np.c_[np.zeros(6), 300 * case.matrix])
    path = tmp_path / "model.lp"
    units = export(case.matrix, case.reference, path, tau=35, moments=[1], reading="upper")
    value, found = solved_by_highs(path)
    weights = [unit and unit * found[f"weight({j})"] for j, unit in enumerate(units.weight_units)]
    assert value == pytest.approx(brute_force(case, 35))
    assert dvh(case, weights, 34.999) == pytest.approx(value)
    check_plan(case, np.maximum(weights, 0), 3e-6)
    assert f"unit of weight(1): {units.weight_units[1]!r}" in path.read_text()


def test_the_command_writes_readable_names(cli, tmp_path):
    path, flags = tmp_path / "toy.mps", ("--reference", PAPER_REFERENCE, "--formulation", "voxel")
    assert cli("export", PAPER_TOY, path, *flags, "--json").json["binaries"] == 4000
    assert (
        cli("export", PAPER_TOY, path, *flags, "--target", PAPER_TOY, "--target-dose", "0:1").status
        == 0
    )
    text = path.read_text()
    assert "target_range(13)" in text
    assert text.startswith("* fastdvh model, format version 1\n")
    assert all(name in text for name in ("spurious_in_bin(99,19)", "bin_low(0,1)", "coupling(7)"))
    for name, message in {"toy.txt": ".mps or .lp", "toy.mps/x.lp": "cannot write"}.items():
        run = cli("export", PAPER_TOY, tmp_path / name, *flags)
        assert run.status == 2
        assert message in run.err
