"""The constraints in a matRad case's `cst`. Its objectives are only penalties, and no limits."""

import math
from pathlib import Path

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_STRUCTURES, check_count, reading, shown
from fastdvh._io.matrix import matrad
from fastdvh._io.matrix.mat_values import EMPTY, Cell, Compressed, Struct, Value
from fastdvh._io.matrix.matlab import open_variables
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.account import Account, Record
from fastdvh._io.protocol.goals import limits_before_case
from fastdvh._io.protocol.written import Recipe, Spelt, Written, check_size

# A class's quantities for its lower and its upper bound, their unit, and the least upper bound
# that binds nothing. The bounds are its first two parameters, after any that the quantity takes.
_CONSTRAINTS = {
    "MinMaxDose": ("Dmin", "Dmax", "Gy", math.inf),
    "MinMaxMeanDose": ("Dmean", "Dmean", "Gy", math.inf),
    "MinMaxEUD": ("gEUD({})", "gEUD({})", "Gy", math.inf),
    "MinMaxDVH": ("V{}Gy", "V{}Gy", "%", 100),
}
# Before matRad had classes, a type such as "max mean dose constraint" had named fields.
_EARLIER = {
    "dose": ("MinMaxDose", "dose"),
    "mean dose": ("MinMaxMeanDose", "dose"),
    "EUD": ("MinMaxEUD", "EUD", "dose"),
    "DVH": ("MinMaxDVH", "dose", "volume"),
}


def from_matrad(path: Path) -> Written:
    """Each constraint, on the voxels that matRad's optimiser gives its structure."""
    account = Account(by_program=True)
    with reading(path, "MATLAB file"), open_variables(path) as (_, variables):
        if not isinstance(cst := variables.get("cst"), Cell) or len(cst.shape) != 2:
            raise InputError("it is a MATLAB file with no cst, so it holds no protocol")
        check_count(cst.shape[0], MAX_STRUCTURES, "structures")
        patient = tuple(matrad.patient_of(variables.get("ct", EMPTY)))
        names = matrad.names_of(cst, hider(patient))
        biological = isinstance(variables.get("dij", EMPTY).field("mAlphaDose").first(), Compressed)
        for at, name in enumerate(names):
            goals = _goals(matrad.entry(cst, at, matrad.OBJECTIVES))
            for number, (goal, element) in enumerate(goals, 1):
                with account.record(f"{shown(path)}, cst{{{at + 1},6}}{{{number}}}", {}) as record:
                    texts = _texts(record, name, goal, element)
                    if matrad.entry(cst, at, matrad.KIND).first().text() == "IGNORED":
                        record.leave_out(f"matRad ignores {quoted(name)}")
                    if biological:
                        record.leave_out("it may be of biological dose")
                    if matrad.entry(cst, at, matrad.PROPERTIES).field("Priority").scalar() is None:
                        record.leave_out(
                            "its structure has no Priority, which says which voxels it binds"
                        )
                    if record.why_not is None:
                        _ask(account, record, _optimised(account, record, cst, names, at), texts)
        return account.written("matRad", patient=patient, fractions=matrad.fractions_of(variables))


def _goals(column: Value) -> list[tuple[Value, int]]:
    """Each objective or constraint, as a value and its place in that if it is a struct array."""
    check_size(0, column.size, "its cst")
    goals = [goal for goal in column.elements() if goal.size]
    check_size(0, sum(goal.size for goal in goals), "its cst")
    return [(goal, at) for goal in goals for at in range(goal.size)]


def _texts(record: Record, name: str, goal: Value, at: int) -> list[str]:
    kind, earlier = (goal.field(key, at).text() for key in ("className", "type"))
    kind = kind.rpartition("matRad_")[2]
    listed = goal.field("parameters", at).elements()
    numbers = [number for value in listed for number in value.numbers()[:3].tolist()]
    side, _, what = earlier.removesuffix(" constraint").partition(" ")
    if earlier.endswith(" constraint") and what in _EARLIER and side in ("min", "max"):
        kind, *keys = _EARLIER[what]
        *numbers, bound = (goal.field(key, at).scalar() or 0.0 for key in keys)
        numbers += [bound, math.inf] if side == "min" else [0.0, bound]
    if not isinstance(goal, Struct):
        record.leave_out("it is a MATLAB object, which only MATLAB reads; save it as a struct")
    elif "onstraint" not in goal.field("className", at).text() + earlier:
        record.leave_out(
            f"{quoted(kind or earlier)} on {quoted(name)} is an objective, not a limit"
        )
    elif kind not in _CONSTRAINTS:
        record.leave_out(f"the constraint {quoted(kind or earlier)} is not known")
    elif goal.field("robustness", at).text().lower() not in ("", "none"):
        record.leave_out("it is a constraint over scenarios")
    elif goal.field("quantity", at).text() not in ("", "physicalDose"):
        record.leave_out("it is not of physical dose")
    else:
        lower, upper, unit, idle = _CONSTRAINTS[kind]
        count = 2 + ("{" in lower)
        if len(numbers) < count or np.isnan(numbers[:count]).any():
            record.leave_out(f"it lacks the {count} numbers of its parameters")
            return []
        *argument, low, high = numbers[:count]
        words = [f"{number:.12g}" for number in argument]
        texts = [f"{lower.format(*words)}>={low:.12g}{unit}"] * (low > 0)
        return texts + [f"{upper.format(*words)}<={high:.12g}{unit}"] * (high < idle)
    return []


def _optimised(account: Account, record: Record, cst: Cell, names: list[str], at: int) -> str:
    """The structure's name, or that of what is left of it once others have taken their voxels."""
    own = matrad.entry(cst, at, matrad.VOXELS).first().numbers()
    others = tuple(
        names[other]
        for other in matrad.overriding(cst, at)
        if np.isin(matrad.entry(cst, other, matrad.VOXELS).first().numbers(), own).any()
    )
    if not others:
        return names[at]
    name = f"{names[at]} without overlaps"
    account.structure(name, record.place).update(recipe=Recipe((names[at],), others), optional=True)
    return name


def _ask(account: Account, record: Record, name: str, texts: list[str]) -> None:
    for text in texts:
        try:
            (limit,) = limits_before_case(spelt := Spelt(text, record.place))
        except InputError:
            account.leave_out(record.place, f"{quoted(text)} is out of range, so it is left out")
            continue
        if limit.form is None:
            account.note(record.place, f"{quoted(text)} is not convex, so it is a criterion")
        record.ask(name, "criteria" if limit.form is None else "limits", spelt)
