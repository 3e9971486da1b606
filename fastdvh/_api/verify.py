"""Rechecking a saved result: finding its matrices, and running the checker."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastdvh import _checker as checker
from fastdvh._api.agreement import disagreements
from fastdvh._api.cases import CaseFile, CaseLike, read_patient
from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._api.own_protocol import differences_from
from fastdvh._api.sources import as_source, as_sources
from fastdvh._core.case import Source
from fastdvh._core.errors import InputError
from fastdvh._core.protocol import Protocol
from fastdvh._core.statement import plans_of
from fastdvh._io.matrix_file import MATRIX_KEYS
from fastdvh._io.protocol.reading import ProtocolLike, Sheets, chosen
from fastdvh._report.sweeps.verification import PointCheck, Verification
from fastdvh._store.migrating import migrated
from fastdvh._store.saved import PLANS, RESULTS, SavedSweep, load_sweep


def verify(
    folder: PathLike,
    *,
    matrix: MatrixLike | None = None,
    target: MatrixLike | None = None,
    protocol: ProtocolLike | None = None,
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
) -> Verification:
    """Have the checker derive a saved result's claims again: every plan, bound and answer.

    It takes a sweep, an audit, a plan or a tightening, and uses no solver. A failed check is in the
    result's `faults`. A folder that cannot be read raises InputError.

    Args:
        folder: The result's folder, or its JSON file.
        matrix: The organ's matrix or the case, if it is no longer where the run found it, relative
            to `folder`.
        target: The target's matrix, likewise.
        protocol: Your own protocol. The result then passes only if it is about that one.
        prescription: The dose in Gy that the `protocol`'s doses in percent are of.
        sheet: The sheet or sheets to read, of a `protocol`'s workbook that has one for each site.
        skip_missing: Whether to leave out the `protocol`'s structures that the case lacks.
    """
    protocol = None if protocol is None else chosen(protocol, sheet, skip_missing)
    results = [path for name in RESULTS if (path := Path(folder, name)).is_file()][:1]
    results += [path for name in PLANS if _has_proofs(path := Path(folder, name), results)]
    first, *others = (
        _verified(load_sweep(path), matrix, target, protocol, prescription)
        for path in results or [Path(folder)]
    )
    for other in others:
        joined = ("_general_faults", "notes", "proven")
        first = replace(first, **{x: getattr(first, x) + getattr(other, x) for x in joined})
    return first


def _has_proofs(path: Path, others: list[Path]) -> bool:
    """A plan of format version 1 has none, which is an error unless there is more to check."""
    if not path.is_file():
        return False
    is_earlier = (
        b'"statement"' not in (text := path.read_bytes()) and b'"format_version": 1' in text
    )
    if is_earlier and not others:
        raise InputError(f"{path} is of format version 1, which holds no proofs; run it again")
    return not is_earlier


def _verified(
    saved: SavedSweep,
    matrix: MatrixLike | None,
    target: MatrixLike | None,
    own: ProtocolLike | None,
    prescription: float | None,
) -> Verification:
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
        protocol, notes = saved.protocol.on([source.matrix for source in sources]), list[str]()
        if saved.is_earlier:
            document, plans, proofs, notes = migrated(saved, protocol)
        else:
            document, plans = saved.document, plans_of(protocol, saved.document["statement"])
            proofs = {
                claim: x for claim, x in saved.proofs.items() if isinstance(x, checker.Certificate)
            }
        findings = checker.check(document, plans, proofs)
        faults += disagreements(saved, protocol, plans, proofs)
    except InputError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        StopIteration,
    ) as error:
        faults.append(f"the result is damaged: {error or type(error).__name__}")
        return Verification((), tuple(faults), (), unit)
    if own is not None:
        faults += _against_own_protocol(
            own, prescription, matrix, sources, protocol, document, plans
        )
        notes += ["It is about the given protocol."] * (not faults)
    if recorded.get("function_budgets"):
        notes.append(
            "Your own moment functions are not stored, so plans were not checked against them."
        )
    points = []
    for at, point in enumerate(saved.document.get("points", ())):
        about = [one for one in findings if one.about == f"point {at}"]
        unproven = any(not (one.proven or one.fault) for one in about) or not document["points"]
        failed = tuple(one.text for one in about if one.fault)
        points.append(
            PointCheck(point["tau"], point["proof"], unproven, failed, point.get("structure"))
        )
    general = [one for one in findings if not one.about.startswith("point")]
    faults += [one.text for one in general if one.fault]
    shown = general if "criteria" in document else findings
    proven = tuple(one.text for one in shown if one.proven and not one.fault)
    return Verification(tuple(points), tuple(dict.fromkeys(faults)), tuple(notes), unit, proven)


def _against_own_protocol(
    own: ProtocolLike,
    prescription: float | None,
    matrix: MatrixLike | None,
    sources: list[Source],
    protocol: Protocol,
    document: dict[str, Any],
    plans: checker.Plans,
) -> list[str]:
    """The user's protocol is bound to the whole case, from which it may derive structures."""
    names = [one.name for one in protocol.structures if one.parent is None]
    named = dict(zip(names, sources, strict=True))
    case: CaseLike = named | dict(matrix) if isinstance(matrix, Mapping) else named
    if filed := next((x for x in sources if x.path and x.keywords.get("structure")), None):
        keywords = {key: value for key, value in filed.keywords.items() if key != "structure"}
        case = CaseFile(Path(filed.path or ""), keywords)
    has_criteria = "criteria" in document or "organs" in document
    theirs = read_patient(case, own, None, prescription, criteria=has_criteria)
    derived = {name: x for name, x in theirs.case.structures.items() if x.path is None}
    redrawn = [
        name for name in derived if name in named and derived[name].digest != named[name].digest
    ]
    return differences_from(theirs.protocol, document, plans, redrawn)


def _sources(
    saved: SavedSweep, matrix: MatrixLike | None, target: MatrixLike | None
) -> list[Source]:
    roles = saved.protocol.roles
    records = [_record(saved, role) for role in roles]
    wanted: list[tuple[MatrixLike, dict[str, Any]]] = []
    for role, (places, keywords) in zip(roles, records, strict=True):
        is_target = role == "target" or (role == roles[-1] and saved.document.get("target"))
        given = target if is_target else matrix
        # Where one file held both structures, another copy of it holds both too.
        if given is None and places == records[0][0] and isinstance(matrix, str | Path):
            given = matrix
        if (
            "structure" not in keywords
            and any("structure" in x for _, x in records)
            and all(place.parent == saved.folder for place in places)
        ):
            given = None  # A derived structure is in no case's file, but beside the result.
        if isinstance(given, Mapping):
            given = given.get(saved.protocol.label(role))
        if given is None:
            given = next((place for place in places if place.exists()), None)
        if given is None:
            flag = "`target`" if is_target else "`matrix`"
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
