"""Rechecking a saved sweep or audit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._api.sources import as_source, as_sources
from fastdvh._core.case import Source
from fastdvh._core.errors import InputError
from fastdvh._core.normalising import normalise
from fastdvh._io.matrix_file import MATRIX_KEYS
from fastdvh._report.sweeps.verification import Verification
from fastdvh._store.recheck import recheck
from fastdvh._store.recheck_answers import answer_faults
from fastdvh._store.saved import SavedSweep, load_sweep


def verify(
    folder: PathLike, *, matrix: MatrixLike | None = None, target: MatrixLike | None = None
) -> Verification:
    """Recheck a saved sweep or audit with no solver: every plan, certificate and answer.

    A failed check is in the result's `faults`. A folder that cannot be read raises InputError.

    Args:
        folder: The result's folder.
        matrix: The organ's matrix or the case, if it is no longer where the run found it, relative
            to `folder`.
        target: The target's matrix, likewise.
    """
    saved = load_sweep(Path(folder))
    recorded, unit = saved.document["problem"], saved.document.get("unit")
    sources = _sources(saved, matrix, target)
    faults = [
        f"the {saved.protocol.label(role)}'s matrix is not the one that this result was made from"
        for role, source in zip(saved.protocol.roles, sources, strict=True)
        if source.digest != recorded.get(f"{role}_sha256")
    ]
    another = bool(faults)
    if not saved.sealed:
        faults.append("the result was changed after it was saved: its checksum differs")
    if another:
        return Verification((), tuple(faults), (), unit)
    try:
        protocol = saved.protocol.on([source.matrix for source in sources])
    except LookupError:
        raise InputError(f"{saved.folder} is damaged: a part does not fit its structure") from None
    problem = normalise(protocol, saved.max_dose)
    points, notes = recheck(saved, problem), []
    if recorded.get("function_budgets"):
        notes = [
            "Your own moment functions are not stored, so plans were not checked against them."
        ]
    if protocol.criteria:
        faults += answer_faults(saved, protocol, problem)
        notes = [f"The answers to all {len(protocol.criteria)} criteria follow from them."]
    return Verification(points, tuple(faults), tuple(notes), unit)


def _sources(
    saved: SavedSweep, matrix: MatrixLike | None, target: MatrixLike | None
) -> list[Source]:
    roles = saved.protocol.roles
    records = [_record(saved, role) for role in roles]
    wanted: list[tuple[MatrixLike, dict[str, Any]]] = []
    for role, (places, keywords) in zip(roles, records, strict=True):
        given = target if role == "target" else matrix
        # Where one file held both structures, another copy of it holds both too.
        if given is None and places == records[0][0] and isinstance(matrix, str | Path):
            given = matrix
        if isinstance(given, Mapping):
            given = given.get(saved.protocol.label(role))
        if given is None:
            given = next((place for place in places if place.exists()), None)
        if given is None:
            flag = "`target`" if role == "target" else "`matrix`"
            label = saved.protocol.label(role)
            raise InputError(f"the {label}'s matrix is no longer where it was; give {flag}")
        wanted.append((given, keywords))
    names = [keywords.pop("structure", None) for _, keywords in wanted]
    file, keywords = wanted[0]
    alike = all(isinstance(own, str | Path) and (own, rest) == wanted[0] for own, rest in wanted)
    if alike and all(names) and len(set(names)) == len(names) > 1:
        return as_sources(file, names, **keywords)
    return [as_source(own, name, **rest) for (own, rest), name in zip(wanted, names, strict=True)]


def _record(saved: SavedSweep, role: str) -> tuple[list[Path], dict[str, Any]]:
    try:
        record = saved.document["files"][role]
        known = (name for name in ("structure", *MATRIX_KEYS) if name in record["keywords"])
        keywords = {name: record["keywords"][name] for name in known}
        return [saved.folder / path for path in record["paths"]], keywords
    except (LookupError, TypeError):
        raise InputError(f"{saved.folder} is damaged: it names no {role} matrix") from None
