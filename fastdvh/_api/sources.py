"""Dose matrices that remember where they came from."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fastdvh._api.inputs import MatrixLike, PathLike, as_matrix
from fastdvh._core.case import Source
from fastdvh._core.clock import clock
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.matrices import load_structures, matrix_choices, open_matrices, read_matrix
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
        began, read = clock(), load_structures(as_path(path), file, names) if names else ()
        matrices = dict(zip(names, read, strict=True))
    return list(sources_of(matrices, as_path(path), keywords, began).values())


def sources_of(
    matrices: Mapping[str, DoseMatrix], path: Path, keywords: dict[str, Any], began: float
) -> dict[str, Source]:
    """Structures by name, which have been read from one file since `began`."""
    seconds = (clock() - began) / max(len(matrices), 1)
    return {
        name: Source(matrix, str(path), keywords | {"structure": name}, seconds)
        for name, matrix in matrices.items()
    }
