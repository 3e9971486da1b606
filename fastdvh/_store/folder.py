"""A result's folder, held by one writer. Each save writes only the certificates that are new."""

import json
import platform
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from fastdvh import _checker as checker
from fastdvh._core.case import Source
from fastdvh._core.errors import InputError
from fastdvh._core.files import afterwards, locked, relative, remove_partial_files, write_text
from fastdvh._store.saved import (
    CERTIFICATES,
    RESULTS,
    SavedSweep,
    differences,
    load_sweep,
    outline,
    seal_of_outline,
    thresholds_of,
)
from fastdvh._store.stored_question import problem_record, roles
from fastdvh._sweep.record import Evidence, Question

_PACKAGES = ("fastdvh", "numpy", "scipy", "numba", "highspy", "gurobipy")
_OWN_CERTIFICATES = f"{'[0-9a-f]' * 16}.arrow"
_HELD: "ContextVar[SweepFolder | None]" = ContextVar("held_folder", default=None)


class SweepFolder:
    """A locked folder. `saved` is what it held at first: the same problem's sweep, or None."""

    def __init__(self, path: Path, name: str, saved: SavedSweep | None) -> None:
        self.path, self.saved, self.result = path, saved, path / f"{name}.json"
        self._prefix = "" if self.result.name in RESULTS else f"{name}-"
        self._filed: dict[int, tuple[object, list[Any]]] = {}  # by identity, with its place
        self._plan_texts: dict[str | None, str] = {}  # by checksum
        if saved is not None and not saved.is_earlier:
            for claim, certificate in saved.proofs.items():
                self._filed[id(certificate)] = certificate, saved.document["proofs"][claim]

    def write(self, document: dict[str, Any], question: Question, evidence: Evidence) -> None:
        """Replace the saved result. If this fails or is killed, the last one stays whole."""
        sources = zip(roles(question), question.sources, strict=True)
        stored: dict[str, Any] = {
            "problem": problem_record(question),
            "statement": evidence.statement,
            "files": {role: self._file_record(role, source) for role, source in sources if source},
            "options": question.options,
            "versions": _versions(),
            "solver_bounds": list(evidence.solver_bounds),
            "thresholds": thresholds_of(document),
            "witnesses": [plan.tolist() for plan in evidence.witnesses],
            "proofs": self._file_certificates(evidence.proofs),
        }
        write_text(self.result, self._text(document | stored))
        afterwards(partial(self._remove_all_but, {name for name, _ in stored["proofs"].values()}))

    def withdraw(self) -> None:
        """Delete the checkpoint of a sweep that could not begin, so the folder is free again."""
        if self.saved is None:
            with suppress(OSError):
                self.result.unlink()

    def _remove_all_but(self, wanted: set[str]) -> None:
        self._filed = {key: own for key, own in self._filed.items() if own[1][0] in wanted}
        for file in (self.path / CERTIFICATES).glob(self._prefix + _OWN_CERTIFICATES):
            if f"{CERTIFICATES}/{file.name}" not in wanted:
                with suppress(OSError):
                    file.unlink()

    def _file_certificates(self, proofs: dict[str, checker.Certificate]) -> dict[str, Any]:
        filed = {id(x): self._filed[id(x)] for x in proofs.values() if id(x) in self._filed}
        if new := list({id(x): x for x in proofs.values() if id(x) not in filed}.values()):
            from fastdvh._store.proof_file import write_certificates

            name = f"{CERTIFICATES}/{self._prefix}{uuid.uuid4().hex[:16]}.arrow"
            write_certificates(self.path / name, new)
            filed |= {id(one): (one, [name, at]) for at, one in enumerate(new)}
        self._filed |= filed
        return {claim: filed[id(certificate)][1] for claim, certificate in proofs.items()}

    def _text(self, document: dict[str, Any]) -> str:
        """The sealed JSON. A plan is turned into text once, however many points or saves use it."""
        outlined = json.loads(json.dumps(outline(document), allow_nan=False))
        outlined["sha256"] = seal_of_outline(outlined)
        if "points" not in outlined:
            return json.dumps(outlined) + "\n"
        known, self._plan_texts, points = self._plan_texts, {}, []
        for point, whole in zip(outlined.pop("points"), document["points"], strict=True):
            digest = point.pop("weights")
            if digest not in known:
                known[digest] = json.dumps(whole["weights"], allow_nan=False)
            self._plan_texts[digest] = known[digest]
            points.append(f'{json.dumps(point)[:-1]}, "weights": {known[digest]}}}')
        return f'{json.dumps(outlined)[:-1]}, "points": [{", ".join(points)}]}}\n'

    def _file_record(self, role: str, source: Source) -> dict[str, Any]:
        """Where to find a matrix again. One that came from no file is stored beside the result."""
        if source.path is not None:
            return {"paths": [relative(source.path, self.path)], "keywords": source.keywords}
        from fastdvh._io.arrow import write_arrow

        name = f"{role}-{source.digest[:12]}.arrow"
        if not (self.path / name).exists():
            write_arrow(self.path / name, [source.matrix])
        return {"paths": [name], "keywords": {}}


@contextmanager
def claimed(path: Path, question: Question) -> Iterator[SweepFolder]:
    """Lock a folder for this question. Refuse one that is in use, or holds another sweep.

    A plan is not resumed, so it replaces any earlier one.
    """
    if (folder := _HELD.get()) is not None and folder.result == path / f"{question.name}.json":
        yield folder
        return
    with locked(path):
        saved = None if question.command else _earlier_sweep(path, question)
        folder = SweepFolder(path, question.name, saved)
        remove_partial_files(path)
        remove_partial_files(path / CERTIFICATES)
        token = _HELD.set(folder)
        try:
            yield folder
        finally:
            _HELD.reset(token)


def save_sweep(
    path: Path, document: dict[str, Any], question: Question, evidence: Evidence
) -> None:
    """Write a result's `document`, with all that is needed to recheck it."""
    with claimed(path, question) as folder:
        folder.write(document, question, evidence)


def _earlier_sweep(path: Path, question: Question) -> SavedSweep | None:
    advice = "give another `out`, or empty the folder"
    if not (path / f"{question.name}.json").exists():
        for name in (*RESULTS, "sweep.csv", "batch.json"):
            if (path / name).exists():
                raise InputError(f"{path} holds another result's {name}; {advice}")
        return None
    try:
        saved = load_sweep(path / f"{question.name}.json", salvage=True)
    except InputError as error:
        raise InputError(f"{error}. It was left as it is; {advice}") from None
    if others := differences(saved, question):
        raise InputError(
            f"{path} holds the result of another problem, which differs in its "
            f"{', '.join(others)}; {advice}"
        )
    return saved


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
