"""The format of a saved sweep, and reading it. `folder` writes it.

``sweep.json``, or ``audit.json``, is written last, and names the files that belong to it.
"""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.goals import Goals
from fastdvh._core.problem import SIDES
from fastdvh._proofs.certificate import Certificate
from fastdvh._store.stored_question import LISTS, StoredProtocol, problem_record, roles
from fastdvh._sweep.record import Evidence, Question, SweepPoint

NEWEST_VERSION = 2
RESULTS = ("sweep.json", "audit.json")
CERTIFICATES = "certificates"
_MODEL_OPTIONS = ("bins", "relative_edges", "tail_form", "assignment")


@dataclass(frozen=True)
class SavedSweep:
    """A folder as it was read. Nothing in it has been checked but its form."""

    folder: Path
    document: dict[str, Any]
    protocol: StoredProtocol
    max_dose: float
    goals: Goals  # normalised, one for each point
    points: tuple[SweepPoint, ...]
    evidence: Evidence
    unreadable: tuple[str, ...] = ()  # why, for each file of certificates that was left out

    @property
    def sealed(self) -> bool:
        """Whether the document is as it was written."""
        return bool(self.document.get("sha256") == seal(self.document))


def load_sweep(folder: Path, *, salvage: bool = False) -> SavedSweep:
    """Read a saved sweep. With `salvage`, leave out any certificates that cannot be read."""
    places = [folder, *(folder / name for name in RESULTS)]
    path = next((place for place in places if place.is_file()), places[1])
    try:
        while True:
            text = path.read_text(encoding="utf-8")
            document = json.loads(text)
            if document["format_version"] > NEWEST_VERSION:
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
    doses = question.doses if question.doses.size else question.goals.taus
    options = document.get("options")
    options = options if isinstance(options, dict) else {}

    def recorded(*names: str) -> tuple[list[Any], list[Any]]:
        return [document["problem"].get(name) for name in names], [
            asked.get(name) for name in names
        ]

    pairs: dict[str, tuple[Any, Any]] = {
        "matrix": recorded(*(f"{role}_sha256" for role in roles(question) if role != "target")),
        "protocol": recorded("structures", "max_weight"),
        "side": (document.get("side", "over"), "over" if question.side == OVER else "under"),
        "target": recorded("target_sha256", "target_dose"),
        "reference": recorded("reference"),
        "limits": recorded("mean", *LISTS, "function_budgets"),
        "maximum dose": (saved.max_dose, question.max_dose),
        "reading": (document["reading"], question.reading),
        "thresholds": ([point.tau for point in saved.points], doses.tolist()),
        "formulation": (
            [document.get("formulation"), options.get("formulation_sha256")],
            [question.formulation, question.options.get("formulation_sha256")],
        ),
    }
    for name in _MODEL_OPTIONS:
        pairs[name.replace("_", " ")] = options.get(name), question.options.get(name)
    return [name for name, pair in pairs.items() if not _same(*pair)]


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
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-13)
    return bool(one == other)


def _parsed(folder: Path, document: dict[str, Any]) -> SavedSweep:
    def number(value: Any) -> float | None:
        return None if value is None else float(value)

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
    # An audit's proofs about means follow those of its points.
    if not 0 < len(points) == len(bounds) <= len(document["certificates"]):
        raise ValueError
    certificates, unreadable = _certificates(folder / CERTIFICATES, document["certificates"])
    max_dose = float(document["max_dose"])
    protocol = StoredProtocol(document["problem"], document["reading"], max_dose)
    names = [one.name for one in protocol.structures]
    blocks = [names.index(point.get("structure", names[0])) for point in document["points"]]
    sides = [SIDES[point.get("side", document.get("side", "over"))] for point in document["points"]]
    taus = np.array([point.tau for point in points]) / max_dose
    return SavedSweep(
        folder,
        document,
        protocol,
        max_dose,
        Goals(np.array(blocks), np.array(sides), taus),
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
        from fastdvh._store.proof_file import read_certificates

        try:
            files[name] = read_certificates(folder / Path(name).name)
        except InputError as error:
            errors.append(str(error))
    return [files.get(name, {}).get(index) for index, name in enumerate(names)], tuple(errors)
