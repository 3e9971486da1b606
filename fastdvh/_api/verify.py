"""Rechecking a saved sweep."""

from pathlib import Path

from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._api.sources import as_source
from fastdvh._core.errors import InputError
from fastdvh._core.problem import build_problem
from fastdvh._report.verification import Verification
from fastdvh._sweep.recheck import recheck
from fastdvh._sweep.record import Source
from fastdvh._sweep.saved import SavedSweep, load_sweep

_FLAGS = {"organ": "`matrix`", "target": "`target`"}


def verify(
    folder: PathLike, *, matrix: MatrixLike | None = None, target: MatrixLike | None = None
) -> Verification:
    """Recheck a saved sweep with no solver: every plan, and every certificate.

    The matrices are read from where the sweep found them, unless `matrix` or `target` is given. A
    failed check is in the result's `faults`. A folder that cannot be read raises InputError.
    """
    saved = load_sweep(Path(folder))
    recorded = saved.document["problem"]
    sources = {"organ": _source(saved, "organ", matrix)}
    if saved.target_dose is not None:
        # Where one file held both structures, another copy of it holds both too.
        files = saved.document.get("files", {})
        together = files.get("organ", {}).get("paths") == files.get("target", {}).get("paths")
        is_file = isinstance(matrix, str | Path)
        shared = matrix if together and is_file and target is None else target
        sources["target"] = _source(saved, "target", shared)
    faults = [
        f"the {role}'s matrix is not the one that this result was made from"
        for role, source in sources.items()
        if source.digest != recorded.get(f"{role}_sha256")
    ]
    if not saved.sealed:
        faults.append("the result was changed after it was saved: its checksum differs")
    if any("matrix" in fault for fault in faults):
        return Verification((), tuple(faults), (), saved.document.get("unit"))
    problem = build_problem(
        sources["organ"].matrix,
        saved.limits,
        saved.max_dose,
        target=sources["target"].matrix if "target" in sources else None,
        target_dose=saved.target_dose,
    )
    notes = ["Your own moment functions are not stored, so plans were not checked against them."]
    points = recheck(saved, problem)
    unit = saved.document.get("unit")
    return Verification(
        points, tuple(faults), tuple(notes[: len(recorded["function_budgets"])]), unit
    )


def _source(saved: SavedSweep, role: str, given: MatrixLike | None) -> Source:
    try:
        record = saved.document["files"][role]
        keywords = {
            name: record["keywords"][name]
            for name in ("structure", "beams", "full_matrix", "remove_overlaps")
            if name in record["keywords"]
        }
        places = [saved.folder / path for path in record["paths"]]
    except (LookupError, TypeError):
        raise InputError(f"{saved.folder} is damaged: it names no {role} matrix") from None
    if given is None:
        given = next((place for place in places if place.exists()), None)
    if given is None:
        raise InputError(f"the {role}'s matrix is no longer where it was; give {_FLAGS[role]}")
    return as_source(given, keywords.pop("structure", None), **keywords)
