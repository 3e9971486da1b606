"""The TOML protocol, or a dictionary of the same shape: a table for each structure."""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._core.arrays import Ints
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import shown
from fastdvh._io.protocol.written import Entry, Spelt, Written
from fastdvh._io.references import read_reference

FORMAT_VERSION = 1
_TOP_KEYS = ("format_version", "max_weight", "prescription")
_BUDGET_KEYS = ("moments", "shifts", "mean_tails", "cvars")
_DVH_KEYS = ("dose_unit", "volume_unit", "dvh_type", "columns", "decimal", "encoding")
_WITH_REFERENCE = (*_BUDGET_KEYS, *_DVH_KEYS, "max_dose", "reference_structure", "reference_plan")
_KEYS = ("limits", "criteria", "prescription", "volume", "of", "voxels", "reference")

Place = Callable[..., str]  # from the words that lead to it


def read_toml(path: Path) -> Written:
    """A protocol file. Errors name the line."""
    lines = read_lines(path)[0]
    try:
        document = tomllib.loads("\n".join(lines).lstrip("\ufeff"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{shown(path)} is not valid TOML: {error}") from None

    def place(*words: str) -> str:
        line = _line_of(lines, words)
        return f"{shown(path)}{f', line {line}' * bool(line)}{_inside(words)}"

    return _written(document, place, path.parent)


def from_mapping(document: Mapping[str, Any]) -> Written:
    """A protocol given in Python. Its files are found from the current folder."""
    return _written(document, lambda *words: f"`protocol`{_inside(words)}", Path())


def _inside(words: tuple[str, ...]) -> str:
    return f" ({' '.join(map(quoted, words[:2]))})" if words else ""


def _line_of(lines: list[str], words: tuple[str, ...]) -> int:
    """The line of the last word that is found after those before it. TOML keeps no places."""
    found = 0
    for depth, word in enumerate(words):
        escaped = re.escape(word)
        pattern = rf"""(^|[\[.{{,])\s*["']?{escaped}["']?\s*[\]=.]""" if depth < 2 else escaped
        later = range(max(found - 1, 0), len(lines))
        matches = (at for at in later if re.search(pattern, lines[at].split(" #")[0]))
        found = next((at + 1 for at in matches if not lines[at].lstrip().startswith("#")), found)
    return found


def _written(document: Mapping[str, Any], place: Place, folder: Path) -> Written:
    tables = {name: own for name, own in document.items() if isinstance(own, Mapping)}
    rest = {key: value for key, value in document.items() if key not in tables}
    top = _known(rest, _TOP_KEYS, place)
    if top.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{place('format_version')}: upgrade fastdvh to read this format")
    if not tables:
        raise InputError(f"{place()} names no structure; add a table such as [PTV]")
    prescription = _amount(top, "prescription", place)
    entries = (
        _entry(
            str(name), own, lambda *words, name=name: place(str(name), *words), folder, prescription
        )
        for name, own in tables.items()
    )
    return Written(tuple(entries), _amount(top, "max_weight", place), prescription)


def _known(table: Mapping[str, Any], keys: Collection[str], place: Place) -> dict[str, Any]:
    """The table, with its keys in lower case."""
    known: dict[str, Any] = {}
    for key, value in table.items():
        if (plain := str(key).lower()) not in keys:
            near = difflib.get_close_matches(plain, keys, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(keys)}"
            if plain in _TOP_KEYS:
                hint = "put it above the first table"
            raise InputError(f"{place(str(key))}: unknown key {quoted(str(key))}; {hint}")
        if plain in known:
            raise InputError(f"{place(str(key))}: {plain} is given twice")
        known[plain] = value
    return known


def _amount(table: Mapping[str, Any], key: str, place: Place) -> float | None:
    if (value := table.get(key)) is None:
        return None
    if isinstance(value, str) and key == "prescription":
        try:
            value = Units().dose(value)
        except WordError as fault:
            raise InputError(f"{place(key)}: {fault}") from None
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < math.inf):
        raise InputError(f"{place(key)}: it must be a positive number, not {quoted(str(value))}")
    return float(value)


def _entry(
    name: str, table: Mapping[str, Any], place: Place, folder: Path, prescription: float | None
) -> Entry:
    own = _known(table, (*_KEYS, *_WITH_REFERENCE), place)
    limits, criteria = (_texts(own.get(key, ()), key, place) for key in ("limits", "criteria"))
    for key in ("of", "reference"):
        if not isinstance(own.get(key, ""), str | Path | DVH):
            raise InputError(f"{place(key)}: it must be text in quotes")
    if ("of" in own) != ("voxels" in own):
        raise InputError(f"{place()}: a part needs both of and voxels")
    dose, reference = _amount(own, "prescription", place), None
    if "reference" in own:
        try:
            reference, budgets = _from_reference(name, own, folder, dose or prescription)
        except InputError as error:
            raise InputError(f"{place('reference')}: {str(error).replace('`', '')}") from None
        limits = (*(Spelt(text, place("reference")) for text in budgets), *limits)
    elif stray := [key for key in _WITH_REFERENCE if key in own]:
        raise InputError(f"{place(stray[0])}: it needs a reference")
    voxels = _voxels(own["voxels"], folder, place("voxels")) if "voxels" in own else None
    volume = _amount(own, "volume", place)
    return Entry(name, place(), limits, criteria, dose, volume, reference, own.get("of"), voxels)


def _texts(given: Any, key: str, place: Place) -> tuple[Spelt, ...]:
    listed = [given] if isinstance(given, str) else given
    if not (isinstance(listed, list | tuple) and all(isinstance(text, str) for text in listed)):
        raise InputError(f'{place(key)}: it must be a list of texts, as ["Dmax<=50Gy"]')
    return tuple(Spelt(text, place(key, text)) for text in listed)


def _from_reference(
    name: str, own: Mapping[str, Any], folder: Path, prescription: float | None
) -> tuple[DVH, list[str]]:
    """The reference, and the paper's limits with its values as budgets."""
    if not isinstance(reference := own["reference"], DVH):
        reference = read_reference(
            folder / reference,
            structure=own.get("reference_structure", own.get("of", name)),
            plan=own.get("reference_plan"),
            prescription=prescription,
            **{key: own[key] for key in _DVH_KEYS if key in own},
        )
    named = {key: own[key] for key in _BUDGET_KEYS if key in own}
    if own.get("limits") and not named and "max_dose" not in own:
        return reference, []  # As on the command line, typed limits replace the default ones.
    if own.get("limits"):
        named = {"moments": [1]} | named
    top = resolve_max_dose(reference, _amount(own, "max_dose", lambda key: str(key)))
    limits = limits_from_reference(reference, top, "upper", **named).as_typed(top, "Gy")
    return reference, [f"{x.quantity.spelling('Gy')}<={x.budget:.10g}Gy" for x in limits]


def _voxels(given: Any, folder: Path, place: str) -> Ints:
    """Rows counted from 0, as a list, or in a text or ``.npy`` file."""
    try:
        if isinstance(given, str | Path):
            file = folder / given
            if file.suffix == ".npy":
                given = np.load(file, allow_pickle=False)
            else:
                text = " ".join(line.partition("#")[0] for line in read_lines(file)[0])
                given = re.findall(r"[^\s,;\[\]\ufeff]+", text)
        rows = np.array(given, dtype=np.float64).ravel()
    except OSError as error:
        raise InputError(f"{place}: cannot read {quoted(str(given))}: {error.strerror}") from None
    except (TypeError, ValueError, EOFError):
        rows = np.array([np.nan])
    if not (rows.size and (rows == np.round(rows)).all() and 0 <= rows.min() <= rows.max() < 2**53):
        raise InputError(f"{place}: it must list rows of the structure, as whole numbers from 0")
    if np.unique(rows).size < rows.size:
        raise InputError(f"{place}: a row is listed twice. It takes rows' numbers, not a mask")
    return np.sort(rows).astype(np.int64)
