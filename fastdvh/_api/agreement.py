"""What a saved result says twice must agree with what the checker was given.

The checker derives the claims. A result also repeats them: as numbers beside the texts, as
statuses, as tables and as advice.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import combinations
from typing import Any

import numpy as np

from fastdvh import _checker as checker
from fastdvh._api.own_protocol import meaning
from fastdvh._core.arrays import Floats
from fastdvh._core.documents import plain
from fastdvh._core.dvh import DVH
from fastdvh._core.grammar import parse_limits
from fastdvh._core.objective import aims_of, objective_of
from fastdvh._core.protocol import Protocol
from fastdvh._core.statement import stated_limits, statement_of, without_voxels
from fastdvh._core.verdicts import rank, scored
from fastdvh._core.words import Units
from fastdvh._planning.checks import undecided
from fastdvh._planning.conflict import Conflict
from fastdvh._planning.solving import OPTIMAL
from fastdvh._report.bounds.budgets import budgets_of, typed_budgets
from fastdvh._report.plans.result import conflict_texts, planned
from fastdvh._store.migrating import Proofs, read_again
from fastdvh._store.saved import SavedSweep, thresholds_of

_Document = dict[str, Any]


def disagreements(
    saved: SavedSweep, protocol: Protocol, plans: checker.Plans, proofs: Proofs
) -> list[str]:
    """`protocol` is the result's own, from its stored numbers."""
    document, checks = saved.document, list(_limits(saved, protocol, plans))
    if not saved.is_earlier:
        checks += _answers(document, protocol, plans)
        checks += _higher_goals(document, protocol, proofs)
        checks += _conflict(document, protocol, plans, proofs)
        checks += (
            _points(saved, protocol) if "points" in document else _plan(document, protocol, plans)
        )
    return [
        f"the result's {what} does not agree with the rest of it"
        for what, agrees in checks
        if not agrees
    ]


def _alike(one: checker.Limit, other: checker.Limit, share: float) -> bool:
    pairs = (one.at, other.at), (one.budget, other.budget)
    near = all(math.isclose(*pair, rel_tol=share, abs_tol=1e-14) for pair in pairs)
    return near and meaning(one, 1)[:3] == meaning(other, 1)[:3]


def _same(one: Any, other: Any) -> bool:
    """Equal, but for rounding and for keys that only `other` has."""
    if isinstance(one, dict) and isinstance(other, dict):
        return all(key in other and _same(value, other[key]) for key, value in one.items())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float | int):
        return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-12)
    return bool(one == other)


def _units(plans: checker.Plans, number: int) -> Units:
    one = plans.structures[number]
    return Units(one.stated.get("prescription"), float(one.total), normalised=True)


def _limits(
    saved: SavedSweep, protocol: Protocol, plans: checker.Plans
) -> Iterator[tuple[str, bool]]:
    document, stated = saved.document, statement_of(protocol, saved.max_dose)
    yield "maximum dose", plans.unit == saved.max_dose
    for key in ("max_weight", "max_spg", "leaves"):
        yield key, plans.statement.get(key) == stated.get(key)
    yield "list of structures", len(plans.names) == len(protocol.structures)
    for number, (one, said) in enumerate(
        zip(protocol.structures, stated["structures"], strict=False)
    ):
        own, place = plans.structures[number].stated, f"record of {one.name}"
        keys = (
            ("of", "voxels", "reading")
            if "mean" in document["problem"]
            else ("of", "voxels", "name")
        )
        yield place, all(said.get(key) == own.get(key) for key in keys)
        yield place, "mean" in document["problem"] or own.get("reading") is None
        numbers = [plans.read(number, limit.stated) for limit in stated_limits(one)]
        pairs = zip(numbers, plans.own(number), strict=False)
        yield place, len(numbers) == len(own["limits"]) and all(_alike(*x, 1e-12) for x in pairs)
        for limit in (*stated_limits(one), *one.criteria):
            known = not saved.is_earlier or (one.matrix.total_volume and "cc" not in limit.text)
            units = _units(plans, number) if known else Units(normalised=True)
            again = read_again(limit, units)
            spelt = limit.text in (limit.spelling("Gy"), limit.spelling(None))
            same = again and _alike(without_voxels(again), without_voxels(limit), 1e-12)
            yield f"text {limit.text!r}", bool(spelt or same or (saved.is_earlier and not again))
    if document.get("protocol"):
        yield "protocol", plain(protocol.texts()) == document["protocol"]


def _answers(
    document: _Document, protocol: Protocol, plans: checker.Plans
) -> Iterator[tuple[str, bool]]:
    answers: Any = document.get("criteria", document.get("checks", []))
    if (
        "criteria" in document
        and document["status"] not in ("conflict", "time_limit", "interrupted")
    ) or (answers and "criteria" in document):
        asked = [[protocol.structures[at].name, one.text] for at, one in protocol.criteria]
        yield "list of criteria", asked == [[x["structure"], x["criterion"]] for x in answers]
    if "criteria" in document and document["status"] == "optimal":
        yield "status", all(answer["answer"] != "undecided" for answer in answers)
    for answer in (answer for answer in answers if "tau" in answer):
        number, text = plans.names.index(answer["structure"]), answer["criterion"]
        (criterion,), stated = (
            parse_limits(text, "", _units(plans, number)),
            plans.read(number, text),
        )
        bare = undecided(criterion, document["unit"], np.inf, None)
        again = replace(bare, proven=answer["proven"], attained=answer["attained"]).to_dict()
        keys = "tau", "volume", "side", "understood", "gap"
        yield f"answer to {text}", all(_same(again[key], answer[key]) for key in keys)
        if (achieved := answer.get("achieved")) is not None:
            one, stored = protocol.structures[number], (answer, *answers, *document["points"])
            listed = (*(x["weights"] for x in stored), *document["witnesses"])
            values = (
                criterion.quantity.value(one.dose(np.array(x)), one.shares) for x in listed if x
            )
            # A voxel at a tie may fall either way, but a volume is also the attained value.
            tied = criterion.quantity.is_volume and _same(achieved, answer["attained"])
            yield f"value of {text}", tied or any(_same(achieved, value) for value in values)
        if answer["survives_interpolation"]:
            bad = answer["proven"] if stated.side > 0 else 1 - answer["proven"]
            room = (
                float(stated.most or 0) + float(stated.step) - plans.structures[number].shares.max()
            )
            yield (
                f"note on interpolating {text}",
                answer["answer"] == "guaranteed" and (bad < 1e-12 or bad < room + 1e-12),
            )
        if answer["tightening"]:
            yield f"advice on {text}", _advice_holds(answer["tightening"], stated, document, plans)


def _advice_holds(
    advice: Any, criterion: checker.Limit, document: Any, plans: checker.Plans
) -> bool:
    """Each limit `alone` guarantees it, and so do the `limits`: by themselves, or scaled up."""
    number, denial = criterion.structure, criterion.denied()
    alone, limits = (
        [plans.read(number, text) for text in advice[key]] for key in ("alone", "limits")
    )
    if not all(checker.rule_out([limit], denial) for limit in alone):
        return False
    if checker.rule_out(limits, denial):
        return True
    factor = Fraction(str(advice["factor"])) * (1 + Fraction(1, 10**12))

    def scaled(limit: checker.Limit) -> checker.Limit:
        at = limit.at * (factor if limit.most is not None or "tail" in limit.kind else 1)
        return limit._replace(at=at, budget=limit.budget * (factor if limit.most is None else 1))

    proven = [
        scaled(
            checker.worse_than(plans.read(0, f"V{point['tau']!r}Gy<=0%"), point["proven"]).denied()
        )
        for point in document["points"]
        if point["proven"] is not None
    ]
    proven = [limit._replace(at=limit.at * (1 - Fraction(2, 10**12))) for limit in proven]
    own = [x for x in plans.limits if not (x.kind == "mean" and x.budget >= plans.unit)]
    implied = all(checker.rule_out(limits, scaled(limit).denied()) for limit in own)
    return len(plans.names) == 1 and implied and checker.rule_out(proven, denial)


def _points(saved: SavedSweep, protocol: Protocol) -> Iterator[tuple[str, bool]]:
    document, record = saved.document, saved.protocol.organ
    exact, gap = document["formulation"] == "threshold", document["options"]["gap"]
    yield "list of thresholds", document["thresholds"] == thresholds_of(document)
    reference = document["problem"].get("reference")
    for point in saved.points:
        if exact and (
            point.status == "optimal"
            or (point.status == "gap_reached" and "criteria" not in document)
        ):
            ends = point.proven is not None and point.attained is not None
            allowed = gap * (point.status == "gap_reached") + 2e-9
            yield "status", ends and abs((point.proven or 0.0) - (point.attained or 0.0)) <= allowed
        if reference:
            yield "reference", _same(float(DVH(*reference).volume_at(point.tau)), point.reference)
    if "limits" in document:
        limits = typed_budgets(protocol.structures[0].limits)
        if record is not None:
            limits = budgets_of(record.moments, saved.max_dose) + typed_budgets(record.others)
        shown = [limit for limit in document["limits"] if limit["kind"] != "function"]
        yield "list of limits", _same(plain(limits), shown)
        yield "target's range", document["target_dose"] == document["problem"]["target_dose"]
        yield (
            "structure",
            record is not None or document["structure"] == protocol.structures[0].name,
        )


def _conflict(
    document: _Document, protocol: Protocol, plans: checker.Plans, proofs: Proofs
) -> Iterator[tuple[str, bool]]:
    if not document.get("conflict") or document.get("conflict_is_proven") is False:
        yield "conflict", not document.get("conflict_is_smallest")
        return
    keeps = proofs["conflict"].keeps or [range(len(one.limits)) for one in protocol.structures]
    items = [(at, own) for at, kept in enumerate(keeps) for own in kept]
    yield "status", "points" in document or document["status"] in ("infeasible", "conflict")
    if "points" in document:  # An organ's stored texts are spelt again, and so are not compared.
        named = Conflict(tuple(items)).texts(protocol)
        yield "conflict", "mean" in document["problem"] or list(named) == document["conflict"]
        yield "status", document["points"][0]["proven"] is None
        return
    if "added" in document:  # It names only the criteria, unless the limits themselves conflict.
        criteria = [f"{protocol.structures[at].name} {one.text}" for at, one in protocol.criteria]
        named = Conflict(tuple(items)).texts(protocol)
        own = [[x for x in one.limits if x not in one.criteria] for one in protocol.structures]
        needed = [
            x
            for x, (at, n) in zip(named, items, strict=False)
            if n >= len(own[at]) and x in criteria
        ]
        yield (
            "conflict",
            set(document["conflict"]) <= set(named)
            and (bool(needed) or list(named) == document["conflict"]),
        )
        return
    ends, last = document["target_dose"], len(protocol.structures) - 1
    given = [(last, 0), (last, 1)] if ends else []
    items = [item for item in items if item not in given]
    named = conflict_texts(Conflict(tuple(items)), protocol, ends, document["unit"])
    yield "conflict", list(named) == document["conflict"]
    if document["conflict_is_smallest"] and len(items) > 1:
        every = [
            (at, own)
            for at, one in enumerate(protocol.structures)
            for own in range(len(one.limits))
        ]
        obeyed = []
        for weights in map(np.array, document["witnesses"]):
            doses, allowed = (
                plans.doses(weights),
                0 <= weights.min() <= weights.max() <= plans.max_weight,
            )
            holds = (plans.holds(x, doses, checker.TOLERANCE * plans.unit) for x in plans.limits)
            obeyed.append(
                {item for item, kept in zip(every, holds, strict=True) if kept and allowed}
            )
        fewer = combinations([item for item in every if item not in given], len(items) - 1)
        yield (
            "smallest conflict",
            all(any({*given, *some} <= own for own in obeyed) for some in fewer),
        )


def _plan(
    document: _Document, protocol: Protocol, plans: checker.Plans
) -> Iterator[tuple[str, bool]]:
    weights = None if document["weights"] is None else np.array(document["weights"], dtype=float)
    yield (
        "status",
        weights is not None or document["status"] not in ("optimal", "gap_reached", "found"),
    )
    if "goals" in document:
        yield from _goals(document, protocol, plans, weights)
    if "added" in document:
        for added in document["added"]:
            one = protocol.structures[plans.names.index(added["structure"])]
            owner = protocol.structures[plans.names.index(added["of"] or one.name)]
            known = added["limit"] in (x.text for x in one.limits) and added["criterion"] in (
                x.text for x in owner.criteria
            )
            yield "added limit", known and added["voxels"] == (added["of"] and one.matrix.voxels)
        return
    ends, by_priority = document["target_dose"], document["options"].get("by_priority")
    for one, own in zip(protocol.structures, document["organs"] * bool(by_priority), strict=False):
        typed = one.limits[: len(own["limits"])]  # The rest are goals that the plan keeps.
        levels = [x for goal in one.criteria for x in (goal, goal.acceptable)]
        yield f"list of limits on {one.name}", all(x in levels for x in one.limits[len(typed) :])
        protocol = protocol.changed(plans.names.index(one.name), replace(one, limits=typed))
    organs, target = plain(planned(protocol, weights, plans.unit, ends))
    stored = [*document["organs"], *[document["target"]] * bool(ends)]
    for again, own in zip([*organs, *[target] * bool(ends)], stored, strict=True):
        again["points"] = [
            {k: v for k, v in x.items() if k != "reference"} for x in again["points"]
        ]
        yield f"table of {own['name']}", _same(again, own)
    if ends:
        yield (
            "target's range",
            _same([float(x.budget) for x in protocol.structures[-1].limits[:2]], ends),
        )
    objective = organs[0]["mean_dose"]
    if by_priority and weights is not None:
        objective = objective_of(protocol, aims_of(protocol), weights)
    yield "objective", _same(objective, document["objective"])
    if document["status"] in ("optimal", "gap_reached") and weights is not None:
        left = document["objective"] - max(document["bound"], document["solver_bound"] or 0.0)
        allowed = (document["options"]["gap"] or 0.0) * (document["status"] == "gap_reached")
        yield "status", left <= allowed + 1.01 * OPTIMAL * plans.unit


def _goals(
    document: _Document, protocol: Protocol, plans: checker.Plans, weights: Floats | None
) -> Iterator[tuple[str, bool]]:
    """Each verdict, the SPG and the cost, again from the weights."""
    if "added" in document:  # Its criteria are only the levels that it guarantees.
        kept = [None, *((protocol.structures[at].name, x.text) for at, x in protocol.criteria)]
        owners = [replace(one, criteria=()) for one in protocol.structures]
        for goal in document["goals"]:
            at, texts = (
                plans.names.index(goal["structure"]),
                [goal["criterion"], goal["acceptable"]],
            )
            own, milder = (x and parse_limits(x, "", _units(plans, at))[0] for x in texts)
            own = replace(own, priority=goal["priority"], acceptable=milder)
            owners[at] = replace(owners[at], criteria=(*owners[at].criteria, own))
            level = goal["guaranteed"]
            yield (
                "guaranteed level",
                not level or (level in texts and (goal["structure"], level) in kept),
            )
        protocol = replace(protocol, structures=tuple(owners))
        for cost in document["cost"]:
            one = owners[plans.names.index(cost["structure"])]
            mean = None if weights is None else float(one.shares @ one.dose(weights))
            yield "cost", _same(mean, cost["tightened"])
    claims = ("guaranteed" if "added" in document else "best_possible",)
    again = [
        {k: v for k, v in x.items() if k not in claims} for x in plain(scored(protocol, weights))
    ]
    yield "table of goals", _same(again, document["goals"])
    spg = None if weights is None or protocol.leaves is None else protocol.leaves.spg(weights)
    yield "SPG", protocol.leaves is None or _same(spg, document["spg"])


def _higher_goals(
    document: _Document, protocol: Protocol, proofs: Proofs
) -> Iterator[tuple[str, bool]]:
    """The proof of a best possible value rests on no goal but those of a higher priority."""
    for at, goal in enumerate(document.get("goals", ())):
        if goal["best_possible"] is not None:
            own, keeps = rank(protocol.criteria[at][1]), proofs[f"goal {at}"].keeps
            tables = zip(protocol.structures, document["organs"], keeps or (), strict=True)
            used = (
                x.limits[n] for x, typed, kept in tables for n in kept if n >= len(typed["limits"])
            )
            yield "best possible value", all(rank(limit) < own for limit in used)
