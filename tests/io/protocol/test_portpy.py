import json

import pytest

from fastdvh import FastDVHWarning, InputError
from tests.io.protocol.support import meant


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
        entry("max_dose", "RING", {"structure_def": "(PTV + 5) - PTV"}, limit_dose_gy=40),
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
        (entry("conformity", "PTV", limit_dose_gy=1), "unknown type 'conformity'"),
        (entry("max_dose", "PTV", limit_dose=1), "must be among limit_dose_gy"),
        (entry("max_dose", "PTV"), "must be among"),
        (entry("max_dose", "PTV", limit_dose_gy=None), "must be a number"),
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
