"""One organ and a protocol are the same question, and get the same kinds of answer."""

import numpy as np
import pytest

import fastdvh
from tests.api import oracle

CASE = {"PTV": np.array([[1.0, 0], [0, 1]]), "Cord": np.array([[0.5, 0], [0, 0.1]])}
TARGET = {"target": CASE["PTV"], "target_dose": (50, 60)}
PTV = {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]}


def test_one_organ_gets_a_conflict_and_its_certificate(tmp_path):
    """The target needs 50 of each beam, which gives the cord a mean of 15."""
    limits = ["Dmean<=14Gy", "Dmax<=60Gy", "gEUD(4)<=55Gy"]
    result = fastdvh.sweep(CASE["Cord"], limits=limits, tau=[20], out=tmp_path, **TARGET)
    assert result.conflict == ("Organ Dmean<=14Gy", "Target Dmin>=50Gy")
    assert result.to_dict()["conflict"] == list(result.conflict)
    verified = fastdvh.verify(tmp_path)
    assert verified.passed
    assert not verified.solver_only


@pytest.mark.parametrize("limit", ["Dmean<=16Gy", "gEUD(2)<=20Gy", "MOH50%<=27Gy"])
def test_both_inputs_give_the_same_bracket(limit):
    limits, asked = [limit, "Dmax<=60Gy"], {"tau": [5.5, 26, 29], "gap": 0}
    protocol = {"PTV": PTV, "Cord": {"limits": limits}}
    whole = fastdvh.sweep(CASE, protocol=protocol, structure="Cord", **asked)
    alone = fastdvh.sweep(CASE["Cord"], limits=limits, **TARGET, **asked)
    for result in (whole, alone):  # The hot voxel can reach 26 Gy, and not 29.
        assert [(p.attained, p.proven) for p in result.points] == [(1, 1), (0.5, 0.5), (0, 0)]


def test_a_protocol_gets_advice_that_holds():
    cord = {"limits": ["Dmax<=40Gy"], "criteria": ["V28Gy<=0%"]}
    (check,) = fastdvh.audit(CASE, {"PTV": PTV, "Cord": cord}).criteria
    assert check.answer == "can_be_violated"
    (advised,) = check.tightening.limits
    kind, _, _, budget = oracle.read(advised)
    assert kind == "Dmax"
    assert 27.9 < budget < 28
