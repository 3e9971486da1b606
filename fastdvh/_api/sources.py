"""Dose matrices that remember where they came from."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastdvh._api.inputs import MatrixLike, PathLike, as_matrix
from fastdvh._core.case import Source
from fastdvh._core.clock import clock
from fastdvh._io.matrices import load_structures, matrix_choices, open_matrices, read_matrix
from fastdvh._io.matrix_file import MatrixFile
from fastdvh._io.recognise import as_path


def as_source(matrix: MatrixLike, structure: str | None, **keywords: Any) -> Source:
    """A matrix, with the way back to its file if it has one. `keywords` are `read_matrix`'s."""
    if isinstance(matrix, Source):
        return matrix
    if not isinstance(matrix, str | os.PathLike):
        return Source(as_matrix(matrix))
    keywords["structure"], began = structure, clock()
    read = read_matrix(matrix, **keywords)
    return Source(read, os.fspath(matrix), keywords, clock() - began)


def as_sources(path: PathLike, names: Sequence[str], **keywords: Any) -> list[Source]:
    """Several structures of one file, which is read once."""
    with open_matrices(as_path(path), matrix_choices(**keywords)) as file:
        return sources_in(file, as_path(path), names, keywords, clock())


def sources_in(
    file: MatrixFile, path: Path, names: Sequence[str], keywords: dict[str, Any], began: float
) -> list[Source]:
    """Distinct structures of a file that has been open since `began`."""
    read = list(load_structures(path, file, names)) if names else []
    seconds = (clock() - began) / max(len(read), 1)
    return [
        Source(matrix, str(path), keywords | {"structure": name}, seconds)
        for matrix, name in zip(read, names, strict=True)
    ]
