"""A patient's structures, and where their matrices came from."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastdvh._core.matrix import DoseMatrix

_HASHED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Source:
    """A dose matrix, and how to read it again if it came from a file."""

    matrix: DoseMatrix
    path: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)  # of `read_matrix`
    seconds: float = 0.0  # that reading it took

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of its shape, entries and volumes, whatever file format held them."""
        csr, digest = self.matrix.csr, hashlib.sha256()
        volumes = np.zeros(0) if self.matrix.volumes is None else self.matrix.volumes
        arrays: list[Any] = [np.array(csr.shape), csr.indptr, csr.indices, csr.data, volumes]
        for array, kind in zip(arrays, ("<i8", "<i8", "<i4", "<f8", "<f8"), strict=True):
            for first in range(0, array.size, _HASHED_AT_ONCE):
                digest.update(array[first : first + _HASHED_AT_ONCE].astype(kind).data)
        return digest.hexdigest()


@dataclass(frozen=True)
class Case:
    """Named structures over one set of beamlets: those of a patient that a protocol names."""

    structures: dict[str, Source]
