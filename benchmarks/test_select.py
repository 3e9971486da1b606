"""Three limits for a parotid of each thinned patient, beside the geometry-free choice."""

import numpy as np
import pytest

import fastdvh
from benchmarks.test_patients import PAROTIDS, verified
from tests.api.oracle import excess

MIDPOINTS = (np.arange(100) + 0.5) / 100
# The plan whose DVH is the reference. One that spares the parotid most leaves its limits no room.
SPARED = {"typical": "SpinalCord", "best": None}


@pytest.mark.parametrize("plan", SPARED)
@pytest.mark.parametrize("patient", PAROTIDS)
def test_select_for_a_patient(run, patients, figure, tmp_path, quick, patient, plan):
    structure, name = PAROTIDS[patient], f"{patient}, {plan} plan"
    planned, out = tmp_path / "plan", tmp_path / "out"
    run("plan", patient, "--structure", SPARED[plan] or structure, "--gap", 0.25, "--out", planned)
    flags = "--structure", structure, "--reference", planned / "dvh.csv", "--budget", 3
    flags += ("--workers", 2, "--out", out, *["--time-limit", 30] * quick)
    document, seconds, peak = run("select", patient, *flags)
    figure(f"{name}: select (s)", seconds, at_most=300)
    figure(f"{name}: its peak memory (GB)", peak)

    # Each area is worked out again from the plans of both choices, wherever they obey its limits.
    organ = fastdvh.read_matrix(patients / f"{patient}.mat", structure=structure)
    choices, top = {key: document[key] for key in ("chosen", "geometry_free")}, document["max_dose"]
    doses = [
        organ.csr.astype(float) @ np.array(x) for own in choices.values() for x in own["plans"]
    ]
    reference, areas = [point["reference"] for point in document["points"]], {}
    for key, own in choices.items():
        within = [x for x in doses if max(excess(text, x) for text in own["limits"]) <= 1e-6 * top]
        worst = np.mean(np.array(within)[..., None] >= (MIDPOINTS - 1e-6) * top, axis=1).max(axis=0)
        areas[key] = np.maximum(worst - reference, 0).mean()
        assert areas[key] == pytest.approx(own["attained"], abs=1e-4)
        print(f"\n{key}: {', '.join(own['limits'])}", end="")
        figure(f"{name}: {key}, attained area", areas[key])
        figure(f"{name}: {key}, proven area", own["proven"])
    figure(f"{name}: gain in attained area", areas["geometry_free"] - areas["chosen"], at_least=0)
    figure(f"{name}: budgets that were eased", len(document["eased"]))
    assert verified(out)
    assert verified(out / "geometry-free")
    scored = fastdvh.evaluate(
        patients / f"{patient}.mat", out / "protocol.toml", document["weights"]
    )
    assert not scored.broken
