"""The format of a saved sweep, and reading it. `folder` writes it.

``sweep.json`` is written last, and names the files that belong to it.
"""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from fastdvh._bracket.certificate import Certificate
from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limit, Limits, Reading
from fastdvh._sweep.record import Evidence, Question, SweepPoint

FORMAT_VERSION = 1
RESULT = "sweep.json"
CERTIFICATES = "certificates"
_LISTS = ("moments", "shifts", "mean_tails", "cvars")
_MODEL_OPTIONS = ("bins", "relative_edges", "tail_form", "assignment")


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
    unreadable: tuple[str, ...] = ()  # why, for each file of certificates that was left out

    @property
    def sealed(self) -> bool:
        """Whether the document is as it was written."""
        return bool(self.document.get("sha256") == seal(self.document))


def save_sweep(
    folder: Path, document: dict[str, Any], question: Question, evidence: Evidence
) -> None:
    """Write a result's `document`, with all that is needed to recheck it."""
    from fastdvh._sweep.folder import claimed, held

    if (own := held(folder)) is not None:
        own.write(document, question, evidence)
        return
    with claimed(folder, question) as own:
        own.write(document, question, evidence)


def load_sweep(folder: Path, *, salvage: bool = False) -> SavedSweep:
    """Read a saved sweep. With `salvage`, leave out any certificates that cannot be read."""
    path = folder if folder.is_file() else folder / RESULT
    try:
        while True:
            text = path.read_text(encoding="utf-8")
            document = json.loads(text)
            if document["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer fastdvh; upgrade to read it")
            saved = _parsed(path.parent, document)
            if salvage or not saved.unreadable:
                return saved
            if path.read_text(encoding="utf-8") == text:  # Else a running sweep has moved on.
                raise InputError(saved.unreadable[0])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read a saved sweep, {path}: {error.strerror}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a saved sweep") from None


def differences(saved: SavedSweep, question: Question) -> list[str]:
    """What makes the saved sweep's problem another one than this, if anything does."""
    document, asked = saved.document, problem_record(question)
    options = document.get("options")
    options = options if isinstance(options, dict) else {}

    def recorded(*names: str) -> tuple[list[Any], list[Any]]:
        return [document["problem"].get(name) for name in names], [asked[name] for name in names]

    pairs: dict[str, tuple[Any, Any]] = {
        "matrix": recorded("organ_sha256"),
        "target": recorded("target_sha256", "target_dose"),
        "reference": recorded("reference"),
        "limits": recorded("mean", *_LISTS, "function_budgets"),
        "maximum dose": (saved.max_dose, question.max_dose),
        "reading": (saved.limits.reading, question.limits.reading),
        "thresholds": ([point.tau for point in saved.points], question.doses.tolist()),
        "formulation": (
            [document.get("formulation"), options.get("formulation_sha256")],
            [question.formulation, question.options.get("formulation_sha256")],
        ),
    }
    for name in _MODEL_OPTIONS:
        pairs[name.replace("_", " ")] = options.get(name), question.options.get(name)
    return [name for name, pair in pairs.items() if not _same(*pair)]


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
    return seal_of_outline(outline(document))


def outline(document: dict[str, Any]) -> dict[str, Any]:
    """The document with each plan's checksum for its weights, which are slow to write as text."""

    def digest(weights: list[float] | None) -> str | None:
        if weights is None:
            return None
        return hashlib.sha256(np.array(weights, dtype="<f8").tobytes()).hexdigest()

    points = [point | {"weights": digest(point["weights"])} for point in document["points"]]
    return {key: value for key, value in document.items() if key != "sha256"} | {"points": points}


def seal_of_outline(outlined: dict[str, Any]) -> str:
    """`seal`, from the document's `outline`."""
    return hashlib.sha256(json.dumps(outlined, sort_keys=True).encode()).hexdigest()


def _same(one: Any, other: Any) -> bool:
    """Equal, but for the last digits, which differ between machines."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-13)
    return bool(one == other)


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
    if len(document["certificates"]) != len(points):
        raise ValueError
    certificates, unreadable = _certificates(folder / CERTIFICATES, document["certificates"])
    dose = problem["target_dose"]
    return SavedSweep(
        folder,
        document,
        Limits(document["reading"], float(problem["mean"]), **lists),
        float(document["max_dose"]),
        None if dose is None else (float(dose[0]), float(dose[1])),
        points,
        Evidence(certificates, bounds),
        unreadable,
    )


def _certificates(
    folder: Path, names: list[str | None]
) -> tuple[list[Certificate | None], tuple[str, ...]]:
    """Each threshold's certificate, from the file that it names, and the errors on the way."""
    files: dict[str | None, dict[int, Certificate]] = {}
    errors = []
    for name in filter(None, dict.fromkeys(names)):
        from fastdvh._sweep.proof_file import read_certificates

        try:
            files[name] = read_certificates(folder / Path(name).name)
        except InputError as error:
            errors.append(str(error))
    return [files.get(name, {}).get(index) for index, name in enumerate(names)], tuple(errors)
