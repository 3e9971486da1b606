"""Any readable dose matrix to the Arrow store."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fastdvh._api.info import FileInfo, describe_case
from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.arrow import check_replaceable, write_arrow
from fastdvh._io.gathering import Volumes, gather
from fastdvh._io.matrices import matrix_choices
from fastdvh._io.matrix_file import MatrixChoices
from fastdvh._io.recognise import as_path


def convert(
    source: MatrixLike | Mapping[str, MatrixLike] | Sequence[PathLike | DoseMatrix],
    out: PathLike,
    *,
    structures: str | Sequence[str] | None = None,
    volumes: Volumes | Mapping[str, Volumes] | None = None,
    beams: str | Sequence[str] | None = None,
    full_matrix: bool = False,
    remove_overlaps: bool = False,
    scenario: int | None = None,
    cst_grid: str | None = None,
    physical_dose: bool = False,
) -> FileInfo:
    """Write dose matrices to one Arrow store, atomically, and describe it.

    The other arguments are `read_matrix`'s.

    Args:
        source: A path, a `DoseMatrix` or an array; a mapping from names to those; or a list of
            paths and `DoseMatrix` objects, where a lone matrix takes its file's stem as its name.
        out: The store to write. An existing file is replaced only if it is a store.
        structures: The names to keep. By default, all.
        volumes: Voxel volumes, as an array or a file, and by name if there are several structures.
    """
    choices = matrix_choices(beams, full_matrix, remove_overlaps, scenario, cst_grid, physical_dose)
    wanted = [structures] if isinstance(structures, str) else list(structures or ())
    return convert_named(_sources(source), as_path(out), wanted, volumes, choices)


def convert_named(
    sources: Sequence[tuple[str | None, Any]],
    out: Path,
    wanted: Sequence[str],
    volumes: Volumes | Mapping[str, Volumes] | None,
    choices: MatrixChoices,
) -> FileInfo:
    """`convert`, for sources of which only some are given a name."""
    check_replaceable(out)
    matrices, cut_off = gather(sources, wanted, volumes, choices)
    write_arrow(out, matrices, cut_off=cut_off)
    unit = "cm3" if all(matrix.volume_unit for matrix in matrices) else None
    return FileInfo("matrix", "Arrow store", describe_case(matrices), volume_unit=unit)


def _sources(source: Any) -> list[tuple[str | None, Any]]:
    if isinstance(source, Mapping) and not hasattr(source, "tocsr"):  # SciPy's DOK is a dict.
        if not all(isinstance(name, str) and name for name in source):
            raise InputError("the structures' names must be text, and not empty")
        return list(source.items())
    several = isinstance(source, list | tuple) and all(
        isinstance(each, str | os.PathLike | DoseMatrix) for each in source
    )
    return [(None, each) for each in source] if several else [(None, source)]
