"""`verify` ties a result to the user's protocol, with the structures that it derives."""

import pytest

import fastdvh
from fastdvh._core.bundled import DEMO_CASE


def protocol(margin):
    return {
        "Near": {"of": "Core", "margin": margin, "limits": ["Dmean<=20Gy"]},
        "Core": {"limits": ["Dmax<=50Gy"]},
    }


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    out = tmp_path_factory.mktemp("derived")
    fastdvh.sweep(DEMO_CASE, protocol=protocol(6), structure="Near", tau=[30], gap=1, out=out)
    return out


@pytest.mark.parametrize("matrix", [None, DEMO_CASE])
def test_a_derived_structure_may_be_the_one_under_study(swept, matrix):
    assert fastdvh.verify(swept, protocol=protocol(6), matrix=matrix).faults == ()


def test_another_margin_is_another_protocol(swept):
    (fault,) = fastdvh.verify(swept, protocol=protocol(20)).faults
    assert fault.endswith("it differs in its structure Near")
