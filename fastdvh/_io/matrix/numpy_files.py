"""SciPy's sparse ``.npz``, and dense ``.npy`` and ``.npz``. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.guards import MAX_INFLATION, check_stored, check_whole
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile

_LAYOUTS = {
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "bsr": scipy.sparse.bsr_array,
}


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Open either kind. Several dense arrays in one archive are structures, named by their keys."""
    if is_npy(path):
        yield MatrixFile("NumPy .npy", [None], lambda _: dense_matrix(read_npy(path)))
        return
    with zipfile.ZipFile(path) as archive:
        keys = [member.removesuffix(".npy") for member in archive.namelist()]
        if "format" in keys or "indptr" in keys:
            yield MatrixFile("SciPy sparse .npz", [None], lambda _: DoseMatrix(read_sparse(path)))
            return
        keys = [key for key in keys if len(_member_shape(archive, key)) == 2] or keys[:1]
        names = [None] if len(keys) == 1 else keys
        yield MatrixFile(
            "NumPy .npz", names, lambda at: dense_matrix(_member(archive, keys[at]), names[at])
        )


def is_npy(path: Path) -> bool:
    """Whether the file starts as a ``.npy`` does."""
    with path.open("rb") as file:
        return file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX


def read_npy(path: Path) -> Any:
    """The array in a ``.npy``."""
    with path.open("rb") as file:
        return _array(file, path.stat().st_size)


def read_sparse(path: Path) -> Any:
    """What `scipy.sparse.load_npz` gives, with every size checked first. Indices are unchecked."""
    with zipfile.ZipFile(path) as archive:
        if "format.npy" not in archive.namelist():
            raise InputError("it does not say if it is CSR or CSC; use scipy.sparse.save_npz")
        layout = _member(archive, "format").astype(str).item()
        shape = tuple(_indices(archive, "shape").tolist())
        if len(shape) != 2:
            raise InputError(f"the dose matrix must be voxels × beamlets, not of shape {shape}")
        check_whole(*shape, math.prod(_member_shape(archive, "data")))
        if 0 in shape:
            raise InputError(f"the dose matrix is empty: {shape[0]} × {shape[1]}")
        doses = _member(archive, "data")
        doses = doses.astype(doses.dtype.newbyteorder("="), copy=False)
        if layout == "dia":
            return scipy.sparse.dia_array((doses, _indices(archive, "offsets")), shape=shape)
        if layout == "coo":
            return _coordinates(archive, doses, shape)
        if layout not in _LAYOUTS:
            raise InputError("its sparse layout is none of CSR, CSC, COO, BSR and DIA")
        indices, starts = _indices(archive, "indices"), _indices(archive, "indptr")
        if len(doses) != len(indices) or not starts.size or starts[-1] != len(doses):
            raise InputError("the dose matrix's index pointers are out of order or out of range")
        return _LAYOUTS[layout]((doses, indices, starts), shape=shape)


def dense_matrix(array: Any, name: str | None = None) -> DoseMatrix:
    """A dense array as a DoseMatrix, within the size limits."""
    if array.ndim == 2:
        check_whole(array.shape[0], array.shape[1], array.size)
    return DoseMatrix(array.astype(array.dtype.newbyteorder("="), copy=False), name=name)


def _coordinates(archive: zipfile.ZipFile, doses: Any, shape: tuple[int, int]) -> Any:
    if "coords.npy" in archive.namelist():
        rows, columns = _indices(archive, "coords")
    else:
        rows, columns = _indices(archive, "row"), _indices(archive, "col")
    for indices, size in zip((rows, columns), shape, strict=True):
        if indices.size and not 0 <= indices.min() <= indices.max() < size:
            raise InputError(f"the dose matrix has an index out of range: not in 0 to {size - 1}")
    return scipy.sparse.coo_array((doses, (rows, columns)), shape=shape)


def _indices(archive: zipfile.ZipFile, key: str) -> Any:
    indices = _member(archive, key)
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"its {key} array must hold whole numbers, not {indices.dtype}")
    return indices


def _member(archive: zipfile.ZipFile, key: str) -> Any:
    entry = archive.getinfo(f"{key}.npy")
    packed = min(entry.compress_size, Path(str(archive.filename)).stat().st_size)
    with archive.open(entry) as file:
        return _array(file, min(entry.file_size, packed * MAX_INFLATION))


def _member_shape(archive: zipfile.ZipFile, key: str) -> tuple[int, ...]:
    with archive.open(f"{key}.npy") as file:
        return _header(file)[0]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _array(file: IO[bytes], room: int) -> Any:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which could run code and are never loaded; save a "
            "sparse matrix with scipy.sparse.save_npz"
        )
    check_stored(math.prod(shape) * max(dtype.itemsize, 1), room - file.tell())
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
