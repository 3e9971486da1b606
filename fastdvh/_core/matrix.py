"""A structure's dose-deposition matrix, checked once."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, Sparse, finite_vector
from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from fastdvh._core.rows import Rows


class DoseMatrix:
    """Dose per unit weight: one row per voxel and one column per beamlet.

    `matrix` is a SciPy sparse matrix or anything NumPy reads as two-dimensional. A well-formed
    float CSR matrix is not copied. `volumes` has one positive volume per voxel, in any unit, and
    they are equal by default. `volume_unit` is ``"cc"`` if they are known to be in cc. `beams` has
    one label per beamlet.

    >>> DoseMatrix([[1, 0], [0.5, 2], [0, 0]]).nonzeros
    3
    """

    csr: Sparse
    volumes: Floats | None
    volume_unit: Literal["cc"] | None
    name: str | None
    beams: tuple[str, ...] | None

    def __init__(
        self,
        matrix: Any,
        *,
        volumes: ArrayLike | None = None,
        name: str | None = None,
        beams: Sequence[str] | None = None,
        volume_unit: Literal["cc"] | None = None,
    ) -> None:
        self.csr = _checked_csr(matrix)
        self.volumes = None if volumes is None else _checked_volumes(volumes, self.voxels)
        if volume_unit not in ("cc", None):
            raise InputError(f"`volume_unit` must be 'cc' or None, not {volume_unit!r}")
        if volume_unit and volumes is None:
            raise InputError("`volume_unit` is the unit of `volumes`, which are not given")
        self.volume_unit = volume_unit
        self.name = name
        self.beams = None if beams is None else tuple(beams)
        if self.beams is not None and len(self.beams) != self.beamlets:
            raise InputError(f"{len(self.beams)} beam labels for {self.beamlets} beamlets")

    def __repr__(self) -> str:
        return (
            f"DoseMatrix(name={self.name!r}, voxels={self.voxels}, beamlets={self.beamlets}, "
            f"nonzeros={self.nonzeros})"
        )

    @cached_property
    def _rows(self) -> "Rows":
        """Its rows, in the one matrix of its case."""
        from fastdvh._core.rows import Rows

        return Rows.of(self.csr)

    @property
    def voxels(self) -> int:
        """The number of rows."""
        return int(self.csr.shape[0])

    @property
    def beamlets(self) -> int:
        """The number of columns."""
        return int(self.csr.shape[1])

    @property
    def total_volume(self) -> float | None:
        """The structure's volume in cc, if its voxels' volumes are in cc."""
        return float(self.volumes.sum()) if self.volume_unit and self.volumes is not None else None

    @property
    def nonzeros(self) -> int:
        """The number of entries above zero."""
        return int(np.count_nonzero(self.csr.data))


def _checked_csr(matrix: Any) -> Sparse:
    if not scipy.sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise InputError("the dose matrix's rows differ in length") from None
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"the dose matrix must hold real numbers, not {matrix.dtype}")
    if matrix.ndim != 2:
        raise InputError(f"the dose matrix must be voxels × beamlets, not of shape {matrix.shape}")
    if 0 in matrix.shape:
        raise InputError(f"the dose matrix is empty: {matrix.shape[0]} × {matrix.shape[1]}")
    if scipy.sparse.issparse(matrix):
        _check_indices(matrix)
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    if getattr(matrix, "format", None) == "coo":
        _check_doses(matrix.data)  # Before duplicates are summed, which could hide a negative.
    csr: Sparse = scipy.sparse.csr_array(matrix)
    _check_doses(csr.data)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
        _check_doses(csr.data)
    return csr


def _check_indices(matrix: Any) -> None:
    """SciPy's conversions and the kernels trust the index arrays, so nothing may run before."""
    rows, columns = matrix.shape
    if matrix.format == "coo":
        ranges = [(matrix.row, rows), (matrix.col, columns)]
    elif matrix.format in ("csr", "csc", "bsr"):
        if matrix.format == "bsr":
            rows, columns = rows // matrix.blocksize[0], columns // matrix.blocksize[1]
        major, minor = (columns, rows) if matrix.format == "csc" else (rows, columns)
        starts = matrix.indptr
        if (
            starts.size != major + 1
            or starts[0] != 0
            or starts[-1] > min(matrix.indices.size, len(matrix.data))
            or (starts[1:] < starts[:-1]).any()
        ):
            raise InputError("the dose matrix's index pointers are out of order or out of range")
        ranges = [(matrix.indices, minor)]
    else:
        return
    for indices, size in ranges:
        # Seen as unsigned, a negative index is huge, so one pass checks both ends.
        if indices.size and indices.view(f"u{indices.itemsize}").max() >= size:
            raise InputError(f"the dose matrix has an index out of range: not in 0 to {size - 1}")


def _check_doses(doses: Any) -> None:
    if not doses.size:
        return
    # Seen as unsigned, every negative, infinite and NaN value is at or above infinity.
    bits = f"u{doses.itemsize}"
    if doses.view(bits).max() < np.array(np.inf, doses.dtype).view(bits):
        return
    if np.isnan(doses).any():
        raise InputError("the dose matrix holds a NaN dose")
    if np.isinf(doses).any():
        raise InputError("the dose matrix holds an infinite dose")
    if doses.min() < 0:
        raise InputError(f"the dose matrix holds a negative dose, {doses.min():g}")


def _checked_volumes(volumes: ArrayLike, voxels: int) -> Floats:
    checked = finite_vector(volumes, "the voxel volumes")
    if checked.size != voxels:
        raise InputError(f"{checked.size} voxel volumes for {voxels} voxels")
    if checked.min() <= 0:
        raise InputError(f"the voxel volumes must be positive, not {checked.min():g}")
    return checked
