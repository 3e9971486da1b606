"""A structure's dose-deposition matrix: some rows of its case's, which is checked once."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, Ints, Reals, Sparse, finite_vector
from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from fastdvh._core.rows import Rows

_PIECE_ENTRIES = 1 << 17  # few enough to stay in the cache
_FEWEST_SAMPLES = 50  # Fewer voxels could lie on a coarser lattice by chance.


class Grid(NamedTuple):
    """A regular lattice of voxels, which are numbered in C order."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # in mm, along each axis of `shape`
    axes: str  # their names, as "zxy"; z runs across the CT's slices
    origin: tuple[float, ...] | None = None  # the first voxel's centre, likewise


def sampling_steps(places: Ints) -> tuple[int, ...]:
    """Along each axis, every how many voxels a structure has a row. `places` has a row per axis."""
    steps = np.gcd.reduce(places - places[:, :1], axis=1)
    steps[np.ptp(places, axis=1) < 2 * np.maximum(steps, 1)] = 1  # Two planes may be two lesions.
    return tuple(steps.tolist()) if places.shape[1] >= _FEWEST_SAMPLES else (1, 1, 1)


class Places(NamedTuple):
    """Where a matrix's rows and columns lie, as far as its file says."""

    grid: Grid | None = None
    cells: Ints | None = None  # each row's voxel of the grid, or −1
    # Each column's x, y, width and height in its beam's eye view. Leaves move along x. A scanned
    # spot, which no leaves shape, has the size 0.
    beamlets: Floats | None = None
    fractions: int | None = None  # of the course, where the file's own weights are for one
    # Whether the voxels' volumes come from a side file that a case may lack, as CORT's do.
    side_volumes: bool = False


class View(NamedTuple):
    """The rows `numbers` of a checked matrix, which may be narrower than their own `dtype`."""

    whole: Sparse
    numbers: Ints  # int64
    dtype: np.dtype[Any]
    places: Places = Places()  # of the whole

    @property
    def starts(self) -> Ints:
        """The row pointers that a copy would have."""
        lengths = self.whole.indptr[self.numbers + 1] - self.whole.indptr[self.numbers]
        return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])

    def pieces(self) -> Iterator[tuple[Ints, Reals]]:
        """The columns and values of its stored entries, a few rows at a time."""
        whole, cuts = self.whole, np.flatnonzero(np.diff(self.starts[:-1] // _PIECE_ENTRIES)) + 1
        for rows in np.split(self.numbers, cuts):
            if (np.diff(rows) == 1).all():
                span = slice(whole.indptr[rows[0]], whole.indptr[rows[-1] + 1])
                yield whole.indices[span], whole.data[span]
            else:
                yield (piece := whole[rows]).indices, piece.data


class DoseMatrix:
    """Dose per unit weight: one row per voxel and one column per beamlet.

    `matrix` is a SciPy sparse matrix or anything NumPy reads as two-dimensional. A well-formed
    float CSR matrix is not copied. `volumes` has one positive volume per voxel, in any unit, and
    they are equal by default. `volume_unit` is ``"cc"`` if they are known to be in cc. `beams` has
    one label per beamlet.

    >>> DoseMatrix([[1, 0], [0.5, 2], [0, 0]]).nonzeros
    3
    """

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
        if not isinstance(matrix, View):
            csr = _checked_csr(matrix)
            matrix = View(csr, np.arange(csr.shape[0], dtype=np.int64), csr.dtype)
        self._view: View = matrix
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
    def csr(self) -> Sparse:
        """The matrix, in SciPy's CSR form. A structure of a case is copied on first use."""
        whole, numbers, dtype, _ = self._view
        is_all = np.array_equal(numbers, np.arange(whole.shape[0]))
        own: Sparse = (whole if is_all else whole[numbers]).astype(dtype, copy=False)
        return own

    def __matmul__(self, weights: ArrayLike) -> Floats:
        """A plan's dose."""
        given = finite_vector(weights, "the weights")
        if given.size != self.beamlets:
            raise InputError(f"{given.size} weights for {self.beamlets} beamlets")
        return np.asarray(self.csr @ given)

    @cached_property
    def _rows(self) -> "Rows":
        """Its rows, in the one matrix of its case."""
        from fastdvh._core.rows import Rows

        return Rows(self._view.whole, self._view.numbers)

    def _part(self, voxels: Ints, name: str | None) -> "DoseMatrix":
        """Some of its rows, with no copy."""
        if not (numbers := self._view.numbers[voxels]).size:
            raise InputError(f"the dose matrix is empty: 0 × {self.beamlets}")
        volumes = None if self.volumes is None else self.volumes[voxels]
        return self._with(self._view._replace(numbers=numbers), volumes=volumes, name=name)

    def _with(self, matrix: Any, **changes: Any) -> "DoseMatrix":
        """Another matrix or view, with this one's other arguments but for the `changes`."""
        kept = {key: getattr(self, key) for key in ("volumes", "name", "beams", "volume_unit")}
        return DoseMatrix(matrix, **kept | changes)

    @property
    def voxels(self) -> int:
        """The number of rows."""
        return self._view.numbers.size

    @property
    def beamlets(self) -> int:
        """The number of columns."""
        return int(self._view.whole.shape[1])

    @property
    def total_volume(self) -> float | None:
        """The structure's volume in cc, if its voxels' volumes are in cc."""
        return float(self.volumes.sum()) if self.volume_unit and self.volumes is not None else None

    @property
    def nonzeros(self) -> int:
        """The number of entries above zero."""
        return sum(int(np.count_nonzero(doses != 0)) for _, doses in self._view.pieces())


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


def are_plain_doses(doses: Any) -> bool:
    """Whether all are finite and have no minus sign, from one pass."""
    # Seen as unsigned, every negative, infinite and NaN value is at or above infinity.
    bits = f"u{doses.itemsize}"
    return bool(doses.view(bits).max(initial=0) < np.array(np.inf, doses.dtype).view(bits))


def _check_doses(doses: Any) -> None:
    if are_plain_doses(doses):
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
