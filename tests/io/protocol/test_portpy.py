import json
import warnings

import h5py
import numpy as np
import pytest

import fastdvh
from fastdvh import FastDVHWarning, InputError
from tests.io.builders import GRID, matrad, write_portpy, write_v5
from tests.io.protocol.support import meant, told


def entry(kind, name, parameters=(), **bounds):
    parameters = {"structure_name": name} | dict(parameters)
    return {"type": kind, "parameters": parameters, "constraints": bounds}


def written(tmp_path, *criteria):
    site = {"disease_site": "Test", "pres_per_fraction_gy": 2.7, "num_of_fractions": 20}
    (tmp_path / "site.json").write_text(json.dumps(site | {"criteria": criteria}))
    return tmp_path / "site.json"


@pytest.mark.parametrize("key", ["type", "name"])
def test_convex_hard_limits_are_limits_and_the_rest_criteria(tmp_path, key):
    path = written(
        tmp_path,
        entry("max_dose", "PTV", limit_dose_perc=110, goal_dose_gy="1.05*prescription_gy"),
        entry("mean_dose", "SPINAL CORD", limit_dose_gy=20, goal_dose_gy=15.5),
        entry("dose_volume_V", "SPINAL CORD", {"dose_gy": 30, "weight": 3}, limit_volume_cc=2),
        entry("dose_volume_D", "SPINAL CORD", {"volume_cc": 0.5}, goal_dose_perc=50),
        entry("dose_volume_D", "PTV", {"volume_perc": 95}, limit_dose_gy=50, bound_type="lower"),
        entry("max_dose", "RING", {"structure_def": "LUNG - PTV"}, limit_dose_gy=40),
    )
    path.write_text(path.read_text().replace('"type"', f'"{key}"'))
    with pytest.warns(FastDVHWarning, match="leaves them out: 'RING'"):
        assert meant(path) == {
            "PTV": ("Dmax<=59.4Gy", "Dmax<=56.7Gy D95%>=50Gy"),
            "Spinal Cord": ("Dmean<=20Gy", "Dmean<=15.5Gy V30Gy<=20% D5%<=27Gy"),
        }


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (entry("max_dose", "PTV", limit_dose=1), "must be among limit_dose_gy"),
        (entry("max_dose", "PTV"), "must be among"),
        (entry("max_dose", "PTV", limit_dose_gy="prescription_gy+2"), "as a number"),
        (entry("max_dose", None, limit_dose_gy=1), "structure_name"),
        (entry("dose_volume_V", "PTV", limit_volume_cc=1), "one of dose_gy and dose_perc"),
        (3, "needs parameters"),
    ],
)
def test_a_fault_names_its_criterion(tmp_path, bad, cause):
    with pytest.raises(InputError, match=f"site.json, criterion 2: .*{cause}"):
        meant(written(tmp_path, entry("max_dose", "PTV", limit_dose_gy=60), bad))


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{\n"criteria": [', "line 2"), ('{"PTV": {}, "PTV": {}}', "key twice"), ("[]", "one object")],
)
def test_bad_json_is_refused(tmp_path, text, cause):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        meant(tmp_path / "p.json")


CORD = "SPINAL CORD"  # of 10 cc


def point(kind, parameters, **bounds):
    return entry(f"dose_volume_{kind}", CORD, parameters, **bounds)


@pytest.mark.parametrize(
    ("item", "limit", "goal"),
    [
        (point("V", {"dose_gy": 9, "coldest": True}, limit_volume_perc=70), "", "V9Gy<=30%"),
        (point("D", {"volume_cc": 7, "coldest": True}, goal_dose_gy=9), "", "D30%<=9Gy"),
        (point("V", {"dose_gy": 9, "coldest": False}, limit_volume_cc=7), "", "V9Gy<=70%"),
        (point("D", {"volume_cc": 2, "dvh_method": "cvar"}, limit_dose_gy=9), "MOH20%<=9Gy", ""),
        (point("V", {"dose_gy": 9, "dvh_method": "cvar"}, goal_volume_cc=2), "", "V9Gy<=20%"),
        (
            point("D", {"volume_cc": 9, "dvh_method": "cvar"}, limit_dose_gy=9, bound_type="lower"),
            "MOC10%>=9Gy",
            "",
        ),
        (point("V", {"dose_gy": 9}, limit_volume_cc=7, constraint_type="lower"), "", "V9Gy>=70%"),
    ],
)
def test_a_point_is_read_with_all_its_keys(tmp_path, item, limit, goal):
    assert told(written(tmp_path, item)) == ({"Spinal Cord": (limit, goal)}, [])


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        (entry("max_dose", CORD, limit_dose_gy=-1), "limit_dose_gy is no amount"),
        (entry("max_dose", CORD, goal_dose_gy="N/A"), "goal_dose_gy is no amount"),
        (entry("conformity", CORD, limit_dose_gy=1), "its type 'conformity'"),
        (entry("max_dose", CORD, {"per_fraction": True}, limit_dose_gy=2), "'per_fraction' is not"),
        (entry("max_dose", CORD, limit_dose_gy=2) | {"enabled": False}, "'enabled' is not known"),
    ],
)
def test_what_is_not_understood_is_named_and_makes_no_limit(tmp_path, item, cause):
    found, (said,) = told(written(tmp_path, entry("max_dose", "PTV", limit_dose_gy=60), item))
    assert found == {"PTV": ("Dmax<=60Gy", "")}
    assert "criterion 2" in said
    assert cause in said


def test_what_portpy_does_not_enforce_is_no_limit(tmp_path):
    items = [entry("max_dose", "GTV", limit_dose_gy=60)]
    items.append(entry("mean_dose", "GTV", limit_dose_gy=50, bound_type="lower"))
    found, said = told(written(tmp_path, *items), {"GTV": [[1.0]]})
    assert (found, len(said)) == ({"GTV": ("", "Dmax<=60Gy Dmean>=50Gy")}, 2)


def test_optimisation_parameters_add_to_the_criteria_and_replace_them(tmp_path):
    site = written(tmp_path, entry("max_dose", "PTV", limit_dose_gy=50))
    constraints = [entry("max_dose", "PTV", limit_dose_gy=60)]
    constraints.append(entry("max_dose", CORD, limit_dose_gy="0.5*prescription_gy"))
    parameters = {"prescription_gy": 70, "objective_functions": [{}], "constraints": constraints}
    found, said = told([site, parameters])
    assert found == {"PTV": ("Dmax<=60Gy", ""), "Spinal Cord": ("Dmax<=27Gy", "")}
    assert ["not limits" in said[0], "constraint 1 replaces it" in said[1]] == [True, True]


@pytest.fixture
def patient(tmp_path):
    """In a CT of 2 × 4 voxels of 0.5 cc, whose rows are 0 0 0 1 above 2 2 - 11."""
    folder = write_portpy(tmp_path / "patient")
    about = json.loads((folder / "StructureSet_MetaData.json").read_text())
    masks = {"SPOT": [[[1, 0, 0, 0], [0, 0, 0, 0]]], "LIVER": [[[0, 0, 0, 0], [0, 0, 1, 0]]]}
    with h5py.File(folder / "StructureSet_Data.h5", "a") as file:
        file.update({name: np.array(mask, np.uint8) for name, mask in masks.items()})
    about += [{"name": name} for name in masks]
    (folder / "StructureSet_MetaData.json").write_text(json.dumps(about))
    return folder


def test_definitions_are_worked_out_on_the_ct_and_empty_structures_skipped(patient, tmp_path):
    def defined(name, text):
        return entry("mean_dose", name, {"structure_def": text}, limit_dose_gy=20, goal_dose_gy=30)

    protocol = written(
        tmp_path,
        defined("RING", "(SPOT + 10) - SPOT"),  # a third of row 0, and both voxels of row 2
        defined("REST", "CORD - SPOT - (PTV | LIVER)"),
        defined("PTV", "SPOT"),  # The case's own comes first.
        defined("LUNGS", "LUNG_L | PTV"),
        entry("max_dose", "LIVER", limit_dose_gy=1),
    )
    weights, out = np.array([1.0, 0, 2]), tmp_path / "out"
    dose = np.where(GRID > 1.3, GRID, 0)[:, :3] @ weights
    with pytest.warns(FastDVHWarning) as caught:
        goals = fastdvh.evaluate(patient, protocol, weights).goals
    assert {goal.structure: goal.achieved for goal in goals} == pytest.approx(
        {
            "RING": dose[[0, 2, 2]].mean(),
            "REST": dose[[0, 0, 11]].mean(),
            "PTV": dose[[1, 2, 2]].mean(),
        }
    )
    assert any("leaves them out: 'LUNGS', 'LIVER'" in str(one.message) for one in caught)
    with warnings.catch_warnings(action="ignore"):
        fastdvh.tighten(patient, protocol, workers=1, out=out)
        assert fastdvh.verify(out, protocol=protocol).passed
        assert list(meant(out / "protocol.toml", patient)) == ["RING", "REST", "PTV"]


def test_another_case_works_a_definition_out_on_its_rows(tmp_path):
    case = write_v5(tmp_path / "case.mat", matrad())
    rest = entry("mean_dose", "Rest", {"structure_def": "Cord - Target"}, goal_dose_gy=9)
    (goal,) = fastdvh.evaluate(case, written(tmp_path, rest), [1, 1, 1, 1]).goals
    assert goal.achieved == pytest.approx(GRID[[0, 10, 11]].sum(axis=1).mean())
