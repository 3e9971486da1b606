"""What the public functions accept as a reference or a dose matrix."""

import os
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fastdvh._core.case import Source
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.matrices import read_matrix
from fastdvh._io.references import read_reference
from fastdvh._io.views import as_edited

PathLike: TypeAlias = str | os.PathLike[str]
ReferenceLike: TypeAlias = DVH | PathLike | tuple[ArrayLike, ArrayLike]
MatrixLike: TypeAlias = Any  # a DoseMatrix, a path, a SciPy sparse matrix or a 2-D array


def as_reference(reference: ReferenceLike, structure: str | None = None) -> DVH:
    """A DVH from itself, a file or a ``(doses, volumes)`` pair."""
    if isinstance(reference, DVH):
        return reference
    if isinstance(reference, str | os.PathLike):
        return read_reference(reference, structure=structure)
    if isinstance(reference, tuple) and len(reference) == 2:
        return DVH(*reference)
    raise InputError("the reference must be a DVH, a file's path or a (doses, volumes) pair")


def as_matrix(matrix: MatrixLike, structure: str | None = None) -> DoseMatrix:
    """A DoseMatrix from itself, a file, a SciPy sparse matrix or an array."""
    if isinstance(matrix, Source):
        return matrix.matrix
    if isinstance(matrix, DoseMatrix):
        return as_edited(matrix)
    if isinstance(matrix, str | os.PathLike):
        return read_matrix(matrix, structure=structure)
    return DoseMatrix(matrix)
