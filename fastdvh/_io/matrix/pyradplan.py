"""A case from pyRadPlan's own objects: `dij` and `cst`, and for the beamlets' places `stf`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, Places
from fastdvh._io.guards import warn
from fastdvh._io.names import distinct
from fastdvh._io.views import checked_view, grid_of, placed_beamlets, union


def _objects(case: Any) -> list[Any]:
    return list(
        case.values()
        if isinstance(case, Mapping)
        else case
        if isinstance(case, tuple | list)
        else ()
    )


def is_pyradplan(case: Any) -> bool:
    """Whether it is a tuple, or a dictionary, that holds a `dij`."""
    return any(hasattr(one, "physical_dose") for one in _objects(case))


def structures_of(case: Any) -> dict[str, DoseMatrix]:
    """Views of the first scenario's physical dose. A `pln` gives the number of fractions."""
    dij, cst, stf, pln = (
        next((one for one in _objects(case) if hasattr(one, mark)), None)
        for mark in ("physical_dose", "vois", "beams", "num_of_fractions")
    )
    if dij is None or cst is None:
        raise InputError("give pyRadPlan's cst with its dij, as (dij, cst) or (dij, cst, stf)")
    if getattr(dij, "rad_mode", "photons") not in ("photons", None):
        warn("pyRadPlan's physical dose is read, with no RBE")
    own = dij.dose_grid
    sizes = [float(own.resolution[axis]) for axis in "zyx"]
    if own != cst.ct_image.grid:
        cst = cst.resample_on_new_ct(cst.ct_image.resample_to_grid(own))
    cells = {
        name: np.asarray(voi.indices_numpy)
        for name, voi in zip(distinct([voi.name for voi in cst.vois]), cst.vois, strict=True)
    }
    matrix = scipy.sparse.csr_array(dij.physical_dose.flat[0])
    used = union(cells.values(), matrix.shape[0])
    grid = grid_of(tuple(own.dimensions[::-1]), sizes, "zyx", [float(x) for x in own.origin[::-1]])
    beams, rays = (np.asarray(x).ravel().astype(int) for x in (dij.beam_num, dij.ray_num))
    places = Places(
        grid, used, stf and _beamlets(stf, beams, rays), pln and int(pln.num_of_fractions)
    )
    view, labels = checked_view(matrix[used])._replace(places=places), [str(x + 1) for x in beams]
    return {
        name: DoseMatrix(
            view._replace(numbers=used.searchsorted(own_cells)),
            volumes=np.full(own_cells.size, np.prod(sizes) / 1000),
            volume_unit="cc",
            name=name,
            beams=labels,
        )
        for name, own_cells in cells.items()
        if own_cells.size
    }


def _beamlets(stf: Any, beams: Any, rays: Any) -> Any:
    centres = np.array(
        [stf.beams[b].rays[r].ray_pos_bev for b, r in zip(beams, rays, strict=True)], float
    )
    widths = np.array(
        [beam.bixel_width * (beam.radiation_mode == "photons") for beam in stf.beams]
    )[beams]
    return placed_beamlets(centres[:, 0], centres[:, 2], widths, widths)
