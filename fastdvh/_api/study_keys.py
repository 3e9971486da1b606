"""The keys of a study, and the values that each may take."""

import difflib
import inspect
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from fastdvh._api.audit import audit
from fastdvh._api.questions import Subject, dose_range
from fastdvh._api.sweep import sweep
from fastdvh._core.arrays import finite_vector
from fastdvh._core.budgets import resolve_reading
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import check_spelling
from fastdvh._core.problem import SIDES
from fastdvh._core.quantities.geud import MAX_ORDER
from fastdvh._core.run_options import RunOptions
from fastdvh._core.text import quoted
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._io.matrices import matrix_choices
from fastdvh._io.matrix_file import MATRIX_KEYS
from fastdvh._io.protocol.reading import chosen
from fastdvh._io.protocol.tables import as_keys
from fastdvh._io.references import dvh_choices

DVH_KEYS = ("reference_plan", *inspect.signature(dvh_choices).parameters)
FILE_KEYS = ("matrix", "reference", "target", "rtstruct", "protocol")
_NOT_FOR_A_CASE = {"functions", "scheduler", "out", "progress"}
_OF_A_SWEEP = {*inspect.signature(sweep).parameters, *MATRIX_KEYS} - _NOT_FOR_A_CASE
_OF_AN_AUDIT = {*inspect.signature(audit).parameters, *MATRIX_KEYS, "matrix"} - _NOT_FOR_A_CASE
_KEYS = {*_OF_A_SWEEP, *_OF_AN_AUDIT, "reference_structure", "points", *DVH_KEYS}
_TEXTS = ("points", "formulation", "side", "encoding", "reference_plan")
_NUMBERS = ("max_dose", "prescription", "volume", "time_limit", "work_limit")
_SWITCHES = ("full_matrix", "remove_overlaps", "physical_dose", "skip_missing")
# The least and the most of each list of numbers.
_LISTS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("tau", "shifts", "mean_tails"), (0, math.inf)),
    "moments": (1, MAX_ORDER),
    "cvars": (0, math.nextafter(1, 0)),
}


def checked(keys: Mapping[str, Any], where: str) -> dict[str, Any]:
    """One table's keys, if each is known and its value could do for some case."""
    for key, value in keys.items():
        if key not in _KEYS:
            near = difflib.get_close_matches(key, _KEYS | {"patients", "structures", "limit_sets"})
            hint = f"; did you mean {near[0]}?" if near and near[0] != key else ""
            raise InputError(f"unknown key {quoted(key)} {where}{hint}")
        try:
            _check_type(key, value)
            _check_value(key, value)
        except InputError as error:
            raise InputError(f"{where}, {as_keys(error)}") from None
    if "case" in keys and "matrix" in keys:
        raise InputError(f"{where}, case and matrix name the same file; keep one")
    return {"matrix" if key == "case" else key: value for key, value in keys.items()}


def is_audit(keys: Mapping[str, Any]) -> bool:
    """Whether a case's keys ask for an audit, and not for a sweep."""
    return "protocol" in keys and not keys.get("structure")


def check_together(keys: Mapping[str, Any], where: str) -> None:
    """Refuse a key of a case that its protocol would leave unused."""
    if "protocol" not in keys:
        return
    try:
        Subject.of(keys).refuse_beside_protocol()
    except InputError as error:
        raise InputError(f"{where}, {as_keys(error)}") from None
    used = _OF_AN_AUDIT | {"structure", "reading"} if is_audit(keys) else _OF_A_SWEEP
    for key in sorted(keys.keys() - used):
        if key in _OF_A_SWEEP:
            raise InputError(f"{where}, an audit takes no {key}; leave it out, or name a structure")
        raise InputError(f"{where}, a protocol holds every limit, so leave out {key}")


def _check_type(key: str, value: Any) -> None:
    wanted = None
    if key in (*FILE_KEYS, "case") and not isinstance(value, str):
        wanted = "a path in quotes"
    elif (key in _TEXTS or key.endswith("structure")) and not isinstance(value, str):
        wanted = "text in quotes"
    elif key in (*_NUMBERS, "gap", "workers", "seed") and type(value) not in (int, float):
        wanted = "a number, with no quotes"
    elif key in _NUMBERS and not 0 < value < math.inf:
        wanted = "a positive number"
    elif key in _SWITCHES and value not in (True, False):
        wanted = "true or false"
    elif key == "side" and value.lower() not in SIDES:
        wanted = "over or under"
    if wanted:
        raise InputError(f"{key} must be {wanted}, not {quoted(str(value))}")


def _check_value(key: str, value: Any) -> None:
    """By the code that a case will give it to, wherever that needs no file."""
    if key in _LISTS:
        numbers, (low, high) = finite_vector(value, key), _LISTS[key]
        for number in numbers[(numbers < low) | (numbers > high)]:
            span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"{key} must be {span}, and {number:g} is out of range")
    elif key in ("limits", "checks", "points"):
        check_spelling(value, key, equal=key == "points")
    elif key == "sheet":
        chosen("", value)
    elif key == "reading":
        resolve_reading(value)
    elif key == "target_dose":
        low, high = dose_range(value) or (0, 0)
        if not (0 <= low <= high and high):
            raise InputError("target_dose must be [LO, HI], with 0 ≤ LO ≤ HI and HI above 0")
    elif key == "encoding":
        try:
            b"text".decode(value, "replace")
        except (LookupError, ValueError):
            raise InputError(f"encoding {quoted(value)} is not a text encoding") from None
    elif key in MATRIX_KEYS:
        matrix_choices(**{key: value})
    elif key in DVH_KEYS[1:]:
        dvh_choices(**{key: value})
    elif key in (field.name for field in fields(RunOptions)):
        RunOptions(**{key: value})
    elif key in (field.name for field in fields(ModelOptions)) and ".py" not in str(value):
        resolve(ModelOptions(**{key: value}))
