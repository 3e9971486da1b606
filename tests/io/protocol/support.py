"""A small case, and one protocol as every format should read it."""

import warnings

import numpy as np

from fastdvh import DoseMatrix
from fastdvh._api.cases import read_patient

CASE = {
    "PTV": DoseMatrix([[1, 0], [0, 1]]),
    "Spinal Cord": DoseMatrix([[0.5, 0], [0, 0.1], [0, 0]], volumes=[2, 3, 5], volume_unit="cc"),
}
MEANT = {
    "PTV": ("Dmin>=50.5Gy Dmax<=66Gy", "D95%>=57Gy"),
    "Spinal Cord": ("Dmean<=26Gy", "V10Gy<=35% D1%<45Gy"),
}


def meant(protocol, case=CASE, **keywords):
    """Each structure's limits and criteria, in Gy and percent."""
    return {
        one.name: tuple(
            " ".join(limit.spelling("Gy") for limit in own) for own in (one.limits, one.criteria)
        )
        for one in read_patient(case, protocol, **keywords).protocol.structures
    }


def write_case(path, cord=0.5, label="Cord", patient="90817263"):
    """A matRad file with two beamlets: a PTV of rows 0 and 1, and a cord of rows 2 and 3."""
    import scipy.sparse

    from tests.io.builders import cell, write_v5

    dose = scipy.sparse.csc_array([[1, 0], [0, 1], [cord, 0], [0, 0.1]])
    cst = [
        item
        for at, name in enumerate(["PTV", label])
        for item in (float(at), name, "OAR", cell(np.array([[1.0], [2.0]]) + 2 * at))
    ]
    grid = {"x": np.array([0.0, 10]), "y": np.array([0.0, 10]), "z": np.array([0.0])}
    grid["resolution"] = dict.fromkeys("xyz", 10.0)
    ct = {"cubeDim": np.array([2, 2, 1]), "dicomMeta": {"PatientName": patient}}
    dij = {"physicalDose": cell(dose), "doseGrid": grid, "ctGrid": grid}
    write_v5(path, {"dij": dij, "cst": cell(*cst, shape=(2, 4)), "ct": ct})
    return path


def told(protocol, case=CASE, **keywords):
    """What is `meant`, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return meant(protocol, case, **keywords), [str(one.message) for one in caught]
