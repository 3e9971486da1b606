"""Dose matrices that remember where they came from."""

import os
import time
from typing import Any

from fastdvh._api.inputs import MatrixLike, as_matrix
from fastdvh._io.matrices import read_matrix
from fastdvh._sweep.record import Source


def as_source(matrix: MatrixLike, structure: str | None, **keywords: Any) -> Source:
    """A matrix, with the way back to its file if it has one. `keywords` are `read_matrix`'s."""
    if isinstance(matrix, Source):
        return matrix
    if not isinstance(matrix, str | os.PathLike):
        return Source(as_matrix(matrix))
    keywords["structure"], began = structure, time.monotonic()
    read = read_matrix(matrix, **keywords)
    return Source(read, os.fspath(matrix), keywords, time.monotonic() - began)
