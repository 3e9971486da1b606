"""`scale` on real geometry: every row has a bound, and holds to its time limit."""

import pytest

import fastdvh

LIMIT = 4
LATEST = 1.2 * LIMIT  # A solver that overruns is ended soon after its limit.


def report(name, rows, figure):
    for row in rows:
        assert row.status not in ("failed", "refused"), row.message
        assert (row.root_bound is None) != (row.root_message is None)
        title = f"{name}, {row.formulation}, {row.voxels:,} voxels"
        figure(f"{title}: best bound", row.best_bound)
        figure(f"{title}: load (s)", row.assemble_seconds + row.load_seconds)
        figure(f"{title}: both solves (s)", row.root_seconds + row.solve_seconds, at_most=LATEST)
    figure(
        f"{name}: rows with a root bound, of {len(rows)}",
        sum(row.root_bound is not None for row in rows),
    )


def test_with_a_real_target(tg119, figure, quick):
    result = fastdvh.scale(
        tg119 / "photon_5mm_core.npz",
        tg119 / "photon_5mm_core_dvh.csv",
        target=tg119 / "photon_5mm_target.npz",
        target_dose=(36, 55),
        max_dose=50,
        voxels=[20] if quick else [20, 70, 220],
        time_limit=LIMIT,
    )
    report("scale with a target", result.rows, figure)


def test_up_to_the_full_case(patients, figure, quick):
    files = patients / "pt_187_5mm.arrow", patients / "pt_187.toml"
    asked = {"protocol": files[1], "structure": "RightParotid", "tau": 40, "time_limit": LIMIT}
    result = fastdvh.scale(files[0], voxels=[300, 1000] if quick else None, **asked)
    report("scale of the full case", result.rows, figure)
    assert result.exponents["threshold, highs"]["nonzeros"] == pytest.approx(1, abs=0.1)
