"""Any readable dose matrix to the Arrow store."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fastdvh._api.info import FileInfo, describe
from fastdvh._api.inputs import MatrixLike, PathLike, as_matrix
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.arrow import check_replaceable, write_arrow
from fastdvh._io.guards import shown
from fastdvh._io.matrices import load_structures, matrix_choices, open_matrices
from fastdvh._io.matrix_file import MatrixChoices
from fastdvh._io.names import choose
from fastdvh._io.recognise import as_path
from fastdvh._io.views import BeamFilter
from fastdvh._io.volumes import read_volumes

Volumes = ArrayLike | PathLike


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
    lone = len(sources) == 1
    matrices: list[DoseMatrix] = []
    cut_off: list[str | None] = []
    for name, source in sources:
        found, cut = _load(source, wanted if lone else (), choices)
        if name is not None and len(found) > 1:
            raise InputError(f"{quoted(name)} can name one structure, and its file holds several")
        if name is None and found[0].name is None:
            if lone and wanted:
                name = wanted[0]
            elif not lone and isinstance(source, str | os.PathLike):
                name = Path(source).stem
        matrices += found if name is None else [found[0]._with(found[0]._view, name=name)]
        cut_off += [
            new.name
            for old, new in zip(found, matrices[-len(found) :], strict=True)
            if old.name in cut
        ]
    if wanted and not lone:
        names = [matrix.name for matrix in matrices]
        matrices = [matrices[at] for at in dict.fromkeys(choose(names, name) for name in wanted)]
    if volumes is not None:
        _set_volumes(matrices, volumes)
    write_arrow(out, matrices, cut_off=cut_off)
    unit = "cm3" if all(matrix.volume_unit for matrix in matrices) else None
    return FileInfo("matrix", "Arrow store", tuple(map(describe, matrices)), volume_unit=unit)


def _sources(source: Any) -> list[tuple[str | None, Any]]:
    if isinstance(source, Mapping) and not hasattr(source, "tocsr"):  # SciPy's DOK is a dict.
        if not all(isinstance(name, str) and name for name in source):
            raise InputError("the structures' names must be text, and not empty")
        return list(source.items())
    several = isinstance(source, list | tuple) and all(
        isinstance(each, str | os.PathLike | DoseMatrix) for each in source
    )
    return [(None, each) for each in source] if several else [(None, source)]


def _load(
    source: Any, wanted: Sequence[str], choices: MatrixChoices
) -> tuple[list[DoseMatrix], Collection[str | None]]:
    """The matrices, and the names of those that were cut off at a threshold."""
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        with open_matrices(path, choices) as case:
            return list(load_structures(path, case, wanted)), case.cut_off
    return [BeamFilter(choices.beams)(as_matrix(source))], ()


def _set_volumes(matrices: list[DoseMatrix], volumes: Volumes | Mapping[str, Volumes]) -> None:
    names = [matrix.name for matrix in matrices]
    by_name: dict[Any, Any] = dict(volumes) if isinstance(volumes, Mapping) else {None: volumes}
    for name, given in by_name.items():
        where = "`volumes`"
        try:
            at = choose(names, name, flag="`volumes` NAME=FILE")
            if isinstance(given, str | os.PathLike):
                path = as_path(given)
                given, where = read_volumes(path), shown(path)
            matrices[at] = matrices[at]._with(matrices[at]._view, volumes=given, volume_unit=None)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
