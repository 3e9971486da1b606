"""Gathering the structures of a new store from its sources."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.guards import shown
from fastdvh._io.matrices import load_structures, open_matrices
from fastdvh._io.matrix_file import MatrixChoices
from fastdvh._io.names import choose
from fastdvh._io.recognise import as_path
from fastdvh._io.views import BeamFilter, as_edited
from fastdvh._io.volumes import read_volumes

Volumes = ArrayLike | str | os.PathLike[str]


def gather(
    sources: Sequence[tuple[str | None, Any]],
    wanted: Sequence[str],
    volumes: Volumes | Mapping[str, Volumes] | None,
    choices: MatrixChoices,
) -> tuple[list[DoseMatrix], list[str | None]]:
    """The wanted structures with their names and volumes, and the names of those cut off."""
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
    return matrices, cut_off


def _load(
    source: Any, wanted: Sequence[str], choices: MatrixChoices
) -> tuple[list[DoseMatrix], Collection[str | None]]:
    """The matrices, and the names of those that were cut off at a threshold."""
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        with open_matrices(path, choices) as case:
            return list(load_structures(path, case, wanted)), case.cut_off
    matrix = as_edited(source) if isinstance(source, DoseMatrix) else DoseMatrix(source)
    return [BeamFilter(choices.beams)(matrix)], ()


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
