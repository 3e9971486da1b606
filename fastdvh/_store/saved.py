"""The format of a saved result with proofs, and reading it. `folder` writes it.

Its JSON file is written last, and names the files that belong to it.
"""

import hashlib
import itertools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.goals import Goals
from fastdvh._core.problem import SIDES
from fastdvh._proofs.restating import AnyCertificate
from fastdvh._store.stored_question import LISTS, StoredProtocol, problem_record, roles
from fastdvh._sweep.record import Question, SweepPoint

NEWEST_VERSION = 3  # It gave the checker its statement and proofs, and plans theirs.
RESULTS = ("sweep.json", "audit.json")  # which a run resumes
PLANS = ("plan.json", "tighten.json")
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
    proofs: dict[str, AnyCertificate]  # by claim
    unreadable: tuple[str, ...] = ()  # why, for each file of certificates that was left out

    @property
    def is_earlier(self) -> bool:
        """Whether its proofs are the search's own, which `migrated` restates for the checker."""
        return bool(self.document["format_version"] < 3)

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
    # An audit's thresholds follow from its criteria, and releases differ in how.
    doses = [point.tau for point in saved.points] * bool(question.doses.size)
    options = document.get("options")
    options = options if isinstance(options, dict) else {}

    def recorded(*names: str) -> tuple[list[Any], list[Any]]:
        return [document["problem"].get(name) for name in names], [
            asked.get(name) for name in names
        ]

    pairs: dict[str, tuple[Any, Any]] = {
        "matrix": recorded(*(f"{role}_sha256" for role in roles(question) if role != "target")),
        "protocol": _without_order(recorded("structures", "max_weight", "max_spg")),
        "side": (document.get("side", "over"), "over" if question.side == OVER else "under"),
        "target": recorded("target_sha256", "target_dose"),
        "reference": recorded("reference"),
        "limits": recorded("mean", *LISTS, "function_budgets"),
        "maximum dose": (saved.max_dose, question.max_dose),
        "reading": (document["reading"], question.reading),
        "thresholds": (doses, question.doses.tolist()),
        "formulation": (
            [document.get("formulation"), options.get("formulation_sha256")],
            [question.formulation, question.options.get("formulation_sha256")],
        ),
    }
    for name in _MODEL_OPTIONS:
        pairs[name.replace("_", " ")] = options.get(name), question.options.get(name)
    return [name for name, pair in pairs.items() if not _same(*pair)]


def _without_order(record: Any) -> Any:
    """Only a plan depends on priorities, variations and objectives."""
    if isinstance(record, dict):
        unused = "priority", "acceptable", "minimise"
        return {key: _without_order(own) for key, own in record.items() if key not in unused}
    return list(map(_without_order, record)) if isinstance(record, list | tuple) else record


def thresholds_of(document: dict[str, Any]) -> list[Any]:
    """Where each point is. A solver's bound has no certificate that would tie it there."""
    points = document.get("points", ())
    return [[x.get("structure"), x.get("side", document.get("side")), x["tau"]] for x in points]


def seal(document: dict[str, Any]) -> str:
    """A checksum of the document. It shows edits and damage, not who wrote it."""
    return seal_of_outline(outline(document))


def outline(document: dict[str, Any]) -> dict[str, Any]:
    """The document with each plan's checksum for its weights, which are slow to write as text."""

    def digest(weights: list[float] | None) -> str | None:
        if weights is None:
            return None
        return hashlib.sha256(np.array(weights, dtype="<f8").tobytes()).hexdigest()

    points = [point | {"weights": digest(point["weights"])} for point in document.get("points", ())]
    whole = {key: value for key, value in document.items() if key != "sha256"}
    return whole | {"points": points} if "points" in document else whole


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

    listed = document.get("points", ())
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
        for point in listed
    )
    if len(points) != len([number(bound) for bound in document["solver_bounds"]]):
        raise ValueError
    proofs, unreadable = _proofs(folder, document)
    max_dose = float(document["max_dose"])
    protocol = StoredProtocol(document["problem"], document["reading"], max_dose)
    names = [one.name for one in protocol.structures]
    blocks = [names.index(point.get("structure", names[0])) for point in listed]
    sides = [SIDES[point.get("side", document.get("side", "over"))] for point in listed]
    goals = Goals(np.array(blocks), np.array(sides), np.array([x.tau for x in points]) / max_dose)
    return SavedSweep(folder, document, protocol, max_dose, goals, points, proofs, unreadable)


def _proofs(
    folder: Path, document: dict[str, Any]
) -> tuple[dict[str, AnyCertificate], tuple[str, ...]]:
    """Each claim's certificate, from the file that it names, and the errors on the way."""
    named, count = document.get("proofs", {}), len(document.get("points", ()))
    if document["format_version"] < 3:  # An audit's proofs about means follow those of its points.
        claims = (
            f"point {at}" if at < count else f"criterion {at - count}" for at in itertools.count()
        )
        listed = zip(claims, enumerate(document["certificates"]), strict=False)
        named = {claim: (name, at) for claim, (at, name) in listed if name}
    files: dict[str, Any] = {}
    errors = []
    for name in dict.fromkeys(name for name, _ in named.values()):
        from fastdvh._store.earlier_proofs import read_earlier
        from fastdvh._store.proof_file import read_with

        reader: Any = read_earlier if document["format_version"] < 3 else checker.read_certificates
        try:
            files[name] = read_with(reader, folder / CERTIFICATES / Path(name).name)
        except InputError as error:
            errors.append(str(error))
    return {claim: files[x][at] for claim, (x, at) in named.items() if x in files}, tuple(errors)
