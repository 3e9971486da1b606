"""A sweep's folder. ``sweep.json`` is written last, and names the files that belong to it."""

import hashlib
import json
import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, get_args

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._core.files import write_text
from fastdvh._core.limits import Limit, Limits, Reading
from fastdvh._sweep.record import Evidence, Question, Source, SweepPoint

FORMAT_VERSION = 1
RESULT = "sweep.json"
_LISTS = ("moments", "shifts", "mean_tails", "cvars")
_PACKAGES = ("fastdvh", "numpy", "scipy", "numba", "highspy", "gurobipy")


@dataclass(frozen=True)
class SavedSweep:
    """A folder as it was read. Nothing in it has been checked but its form."""

    folder: Path
    document: dict[str, Any]
    limits: Limits  # without any own moment functions, which a file cannot hold
    max_dose: float
    target_dose: tuple[float, float] | None
    points: tuple[SweepPoint, ...]
    evidence: Evidence

    @property
    def sealed(self) -> bool:
        """Whether the document is as it was written."""
        return bool(self.document.get("sha256") == seal(self.document))


def save_sweep(
    folder: Path, document: dict[str, Any], question: Question, evidence: Evidence
) -> None:
    """Write a result's `document`, with all that is needed to recheck it."""
    from fastdvh._sweep.proof_file import write_certificates

    stored: dict[str, Any] = {
        "problem": problem_record(question),
        "files": {
            role: _file_record(folder, role, source)
            for role, source in (("organ", question.organ), ("target", question.target))
            if source is not None
        },
        "options": question.options,
        "versions": _versions(),
        "solver_bounds": evidence.solver_bounds,
        "certificates": None,
    }
    if any(evidence.certificates):
        # A new name for new contents, so that the last sweep.json stays whole until it is replaced.
        stored["certificates"] = f"certificates-{seal(document)[:12]}.arrow"
        write_certificates(folder / stored["certificates"], evidence.certificates)
    whole = json.loads(json.dumps(document | stored, allow_nan=False))
    write_text(folder / RESULT, json.dumps(whole | {"sha256": seal(whole)}) + "\n")
    for old in folder.glob("certificates-????????????.arrow"):
        if old.name != stored["certificates"]:
            with suppress(OSError):
                old.unlink()


def load_sweep(folder: Path) -> SavedSweep:
    """Read a folder that `save_sweep` wrote."""
    path = folder if folder.is_file() else folder / RESULT
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        if document["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer fastdvh; upgrade to read it")
        return _parsed(path.parent, document)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read a saved sweep, {path}: {error.strerror}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a saved sweep") from None


def problem_record(question: Question) -> dict[str, Any]:
    """All that defines the question, as JSON. Limits are in normalised dose."""
    limits, reference = question.limits, question.reference
    return {
        "organ_sha256": question.organ.digest,
        "target_sha256": None if question.target is None else question.target.digest,
        "target_dose": None if question.target_dose is None else list(question.target_dose),
        "reference": reference and [reference.dose.tolist(), reference.volume.tolist()],
        "mean": limits.mean,
        **{name: [list(limit) for limit in getattr(limits, name)] for name in _LISTS},
        "function_budgets": [limit.budget for limit in limits.functions],
    }


def seal(document: dict[str, Any]) -> str:
    """A checksum of the document. It shows edits and damage, not who wrote it."""
    content = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _parsed(folder: Path, document: dict[str, Any]) -> SavedSweep:
    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    problem = document["problem"]
    lists: dict[str, Any] = {
        name: tuple(Limit(float(at), float(budget)) for at, budget in problem[name])
        for name in _LISTS
    }
    points = tuple(
        SweepPoint(
            float(point["tau"]),
            number(point["reference"]),
            float(point["moment_only"]),
            number(point["proven"]),
            number(point["attained"]),
            point["status"],
            point["proof"],
            None if point["weights"] is None else np.array(point["weights"], dtype=np.float64),
        )
        for point in document["points"]
    )
    bounds = [number(bound) for bound in document["solver_bounds"]]
    if document["reading"] not in get_args(Reading) or len(bounds) != len(points) or not points:
        raise ValueError
    evidence = Evidence([None] * len(points), bounds)
    if (name := document["certificates"]) is not None:
        from fastdvh._sweep.proof_file import read_certificates

        evidence = Evidence(read_certificates(folder / Path(name).name, len(points)), bounds)
    dose = problem["target_dose"]
    return SavedSweep(
        folder,
        document,
        Limits(document["reading"], float(problem["mean"]), **lists),
        float(document["max_dose"]),
        None if dose is None else (float(dose[0]), float(dose[1])),
        points,
        evidence,
    )


def _file_record(folder: Path, role: str, source: Source) -> dict[str, Any]:
    """Where to find a matrix again. One that came from no file is stored beside the result."""
    if source.path is not None:
        places = [str(Path(source.path).absolute())]
        with suppress(ValueError):  # Windows has no path from one drive to another.
            places.insert(0, os.path.relpath(Path(source.path).resolve(), folder.resolve()))
        return {"paths": places, "keywords": source.keywords}
    from fastdvh._io.arrow import write_arrow

    name = f"{role}-{source.digest[:12]}.arrow"
    if not (folder / name).exists():
        write_arrow(folder / name, [source.matrix])
    return {"paths": [name], "keywords": {}}


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
