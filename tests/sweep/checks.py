"""Running a sweep on an oracle's case, and rechecking it with the oracle's code."""

import numpy as np
import pytest

import fastdvh
from tests import oracle


def sweep_case(case, **options):
    return fastdvh.sweep(
        fastdvh.DoseMatrix(case.matrix, volumes=case.volumes),
        case.reference,
        max_dose=case.max_dose,
        reading=case.reading,
        moments=case.moments,
        shifts=np.multiply([0.35, 0.5], case.cap) if case.shifts is None else case.shifts,
        mean_tails=case.mean_tails,
        cvars=case.cvars,
        target=case.target,
        target_dose=case.target_dose,
        **options,
    )


def check_bracket(case, document):
    """Every invariant of a sweep's JSON."""
    points = document["points"]
    for point in points:
        if point["weights"] is not None:
            oracle.check_plan(case, point["weights"])
            volume = oracle.dvh(case, point["weights"], point["tau"])
            assert point["attained"] == pytest.approx(volume, abs=1e-10)
            assert point["attained"] <= point["proven"]
    if document["formulation"] == "threshold":
        assert all(point["proven"] <= point["moment_only"] for point in points)
        for curve in ("proven", "attained"):
            values = [point[curve] or 0 for point in points]
            assert values == sorted(values, reverse=True)


def column(result, name):
    return [getattr(point, name) for point in result.points]
