"""Whether a saved result is about the user's own protocol."""

from collections import Counter
from typing import Any

from fastdvh import _checker as checker
from fastdvh._core.protocol import Protocol
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._core.verdicts import has_levels

_Document = dict[str, Any]


def differences_from(
    theirs: Protocol, document: _Document, plans: checker.Plans, redrawn: list[str]
) -> list[str]:
    """Where a result is not about the user's protocol. A plan may have its criteria as limits.

    The `redrawn` structures are derived ones that the protocol gives other voxels.
    """
    keys = "structure", "criterion", "priority", "acceptable"
    own = plans_of(theirs, statement_of(theirs, plans.unit))
    faults = [f"structure {x}" for x in redrawn]
    faults += [
        x for x in ("max_weight", "max_spg") if own.statement.get(x) != plans.statement.get(x)
    ]
    for number, name in enumerate(own.names):
        one, at = own.structures[number], plans.names.index(name) if name in plans.names else None
        limits = _as_sets(own, number, one.stated["limits"])
        goals = theirs.structures[number].criteria
        criteria = _as_sets(own, number, [x.stated for x in goals])
        levels = criteria | _as_sets(
            own, number, [x.acceptable.stated for x in goals if x.acceptable]
        )
        if at is None or one.stated.get("voxels") != plans.structures[at].stated.get("voxels"):
            faults += [f"structure {name}"] * bool(
                limits or at is not None or "criteria" in document
            )
            continue
        stated = _as_sets(plans, at, plans.structures[at].stated["limits"])
        added = _as_sets(
            plans, at, [x["limit"] for x in document.get("added", ()) if x["structure"] == name]
        )
        options = document["options"]
        with_criteria = options.get("meet_criteria") or options.get("by_priority")
        with_criteria = with_criteria or document.get("status") == "conflict"
        if not limits <= stated <= limits | added | (levels if with_criteria else set()):
            faults.append(f"limits on {name}")
        answered = [x["criterion"] for x in document.get("criteria", ()) if x["structure"] == name]
        answers = _as_sets(plans, at, answered)
        fits = (
            answers <= levels if "added" in document and has_levels(theirs) else answers == criteria
        )
        if document.get("criteria") and not fits:
            faults.append(f"criteria on {name}")
    if document.get("goals") and has_levels(theirs):
        shown = Counter(tuple(x[key] for key in keys) for x in document["goals"])
        owners = ((theirs.structures[at].name, x) for at, x in theirs.criteria)
        typed = Counter(
            (name, x.text, x.priority, x.acceptable and x.acceptable.text) for name, x in owners
        )
        faults += ["goals"] * (shown != typed)
    known = {*own.names, *(added["structure"] for added in document.get("added", ()))}
    faults += [
        f"limits on {x}" for at, x in enumerate(plans.names) if x not in known and plans.own(at)
    ]
    return [f"the result is not about this protocol: it differs in its {fault}" for fault in faults]


def _as_sets(plans: checker.Plans, number: int, texts: list[str]) -> set[Any]:
    return {meaning(plans.read(number, text), 13) for text in texts}


def meaning(limit: checker.Limit, digits: int) -> tuple[Any, ...]:
    """What two spellings of one limit share."""
    numbers = (f"{float(number):.{digits}g}" for number in (limit.at, limit.budget))
    return limit.kind, limit.sign, limit.strict, *numbers
