"""Results of format versions 1 and 2, as the checker takes them. No step here is trusted."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastdvh import _checker as checker
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit, Typed
from fastdvh._core.normalising import normalise
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._core.words import Units
from fastdvh._proofs.certificate import Certificate
from fastdvh._proofs.lagrangian import Multipliers
from fastdvh._proofs.restating import BARE_LEAF, Restater
from fastdvh._store.saved import SavedSweep

Proofs = dict[str, checker.Certificate]


def restated(saved: SavedSweep, restater: Restater) -> Proofs:
    """The proofs of its points. One that does not fit the problem is left out."""
    proofs: Proofs = {}
    for at in range(len(saved.points)):
        if (found := saved.proofs.get(claim := f"point {at}")) is not None:
            with suppress(ValueError, IndexError):
                study, tau = saved.goals.study(at), float(saved.goals.taus[at])
                proofs[claim] = restater.certificate(found, study, tau)
    return proofs


def migrated(
    saved: SavedSweep, protocol: Protocol
) -> tuple[dict[str, Any], checker.Plans, Proofs, list[str]]:
    """The document, its plans and its proofs, with notes on the claims that it has no proof of."""
    protocol = replace(protocol, structures=tuple(map(_as_typed, protocol.structures)))
    plans = plans_of(protocol, statement_of(protocol, saved.max_dose))
    restater = Restater(plans, protocol, normalise(protocol, saved.max_dose))
    own, notes, proofs = restated(saved, restater), [], Proofs()
    points = [dict(point) for point in saved.document["points"]]
    for _, _, members in saved.goals.groups:  # A bound may be its neighbour's.
        last = None
        for at in members.tolist():
            borrows = points[at]["proof"] == "neighbour" and last is not None
            if f"point {at}" in own and not borrows:
                last = own[f"point {at}"]
            proofs |= {} if last is None else {f"point {at}": last}
    document: dict[str, Any] = saved.document | {"points": points, "witnesses": []}
    if points[0]["proven"] is None:
        refuting = (x for x in own.values() if plans.rules_out(None, x))
        proofs["conflict"] = next(refuting, checker.Certificate())
        vouched = any(x is not None and x < 0 for x in document["solver_bounds"])
        if vouched and not plans.rules_out(None, proofs["conflict"]):
            notes.append("That there is no plan rests on the solver's word alone.")
            document |= {"status": "undecided", "points": []}
    key, answers = "criteria" if "criteria" in document else "checks", []
    for at, answer in enumerate(document.get(key, ())):
        answers.append(_answer(at, answer, saved, protocol, plans))
        number, side = (
            plans.names.index(answers[-1]["structure"]),
            1 if answer.get("side", "over") == "over" else -1,
        )
        found = saved.proofs.get(f"criterion {at}")
        if isinstance(found, Certificate) and isinstance(leaf := found.nodes[0], Multipliers):
            with suppress(ValueError, IndexError):
                proofs[f"criterion {at}"] = restater.linear(leaf, (number, side), side, 1.0, 0.0)
        elif answer["volume"] is None:
            proofs[f"criterion {at}"] = checker.Certificate([BARE_LEAF])
        goals = (x for x in range(len(points)) if saved.goals.study(x) == (number, side))
        goal = min(goals, key=lambda x: abs(points[x]["tau"] - answer["tau"]), default=None)
        if answer["volume"] is not None and f"point {goal}" in proofs:
            proofs[f"criterion {at}"] = proofs[f"point {goal}"]
        unstored = key == "checks" and (answer["volume"] is None or side != saved.goals.study(0)[1])
        if answer["proof"] in ("solver", "neighbour") or (
            unstored and answer["proof"] != "geometry-free"
        ):
            answers[-1]["proven"], stated = None, plans.read(number, answers[-1]["criterion"])
            proof = proofs.get(f"criterion {at}")
            vouched = unstored or any(bound is not None for bound in document["solver_bounds"])
            if (
                vouched
                and answer["answer"] == "guaranteed"
                and not plans.rules_out(stated.denied(), proof)
            ):
                notes.append(f"The guarantee of {answer['criterion']} has no stored certificate.")
                answers[-1]["answer"] = "undecided"
    return document | {key: answers}, plans, proofs, notes


def _answer(
    at: int, answer: Any, saved: SavedSweep, protocol: Protocol, plans: checker.Plans
) -> Any:
    """With a text that needs no unit which the file left out. Attained values were clamped."""
    if not protocol.criteria:
        try:
            plans.read(0, text := answer["criterion"])
        except ValueError:
            text = answer["understood"]
        return answer | {"structure": plans.names[0], "criterion": text, "attained": None}
    criterion = protocol.criteria[at][1]
    text = criterion.stated if criterion.text == answer["criterion"] else answer["criterion"]
    return answer | {"criterion": text, "attained": None}


def read_again(limit: Limit, units: Units) -> Limit | None:
    """What a stored limit's text says, if these units are enough to tell."""
    with suppress(InputError, ValueError), warnings.catch_warnings(action="ignore"):
        (typed,) = parse_limits(limit.text, "", units)
        return typed
    return None


def _as_typed(structure: Structure) -> Structure:
    """Its limits from their texts, where those give the stored numbers."""
    units = Units(None, structure.matrix.total_volume, normalised=True)

    def typed(limit: Limit) -> Limit:
        again = read_again(limit, units)
        same = again and (again.at_most, again.strict, again.side) == (
            limit.at_most,
            limit.strict,
            limit.side,
        )
        pairs = again and [(again.budget, limit.budget), (again.quantity.at, limit.quantity.at)]
        if (
            again
            and same
            and isinstance(limit.quantity, type(again.quantity))
            and all(math.isclose(*x, rel_tol=1e-14) for x in pairs or ())
        ):
            return replace(limit, typed=Typed(limit.quantity.at, limit.budget, units))
        return limit

    limits, criteria = (tuple(map(typed, own)) for own in (structure.limits, structure.criteria))
    return replace(structure, limits=limits, criteria=criteria)
