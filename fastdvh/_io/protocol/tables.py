"""The TOML protocol, or a dictionary of the same shape: a table for each structure."""

import difflib
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._core.arrays import Ints
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError
from fastdvh._io.definitions import checked_definition
from fastdvh._io.dvh.rows import is_sheet_error
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import shown
from fastdvh._io.privacy import patient_fields
from fastdvh._io.protocol.account import Account
from fastdvh._io.protocol.goals import priority_in
from fastdvh._io.protocol.written import Entry, Recipe, Spelt, Written, check_size
from fastdvh._io.recognise import check_regular
from fastdvh._io.references import read_reference

FORMAT_VERSION = 1
_TOP_KEYS = ("format_version", "max_weight", "max_spg", "prescription", "fractions")
_BUDGET_KEYS = ("moments", "shifts", "mean_tails", "cvars")
_DVH_KEYS = ("dose_unit", "volume_unit", "dvh_type", "columns", "decimal", "encoding")
_WITH_REFERENCE = (*_BUDGET_KEYS, *_DVH_KEYS, "max_dose", "reference_structure", "reference_plan")
_KEYS: tuple[str, ...] = (
    "limits",
    "criteria",
    "prescription",
    "volume",
    "of",
    "voxels",
    "reference",
)
_KEYS += ("optional", "aliases", "minus", "within", "margin", "minimise", "structure_def")
_FILES = ("reference", "voxels")
_NUMBER = (int, float, np.integer, np.floating)
_DIGITS = re.compile(r"[-+.]?\d")
_BAD_CELL = re.compile(r"(?i)^(?:nan|-?inf|n/?a|#.*)$| \d+$")  # a first row, and not a title
_REMARK = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*')|#.*""")

Place = Callable[..., str]  # from the words that lead to it


def from_toml(lines: list[str], path: Path, prescription: float | None) -> Written:
    """A protocol file. Errors name the line, and not the table, whose name may be a patient's."""

    line_of = _Lines(lines).find

    def place(*words: str) -> str:
        line = line_of(words)
        return f"{shown(path)}{f', line {line}' * bool(line)}"

    try:
        document = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        cause = re.sub(r"\(['\"].*['\"],?\)", "a table", str(error))
        raise InputError(f"{shown(path)} is not valid TOML: {cause}") from None
    remarks = ([line.partition("#")[2]] for line in lines[:100] if "#" in line)
    written = _written(document, place, path.parent, prescription)
    account = Account(by_program=True)  # It has only the remarks: an unknown key is refused.
    for number, line in enumerate(lines, 1):
        account.remark(f"{shown(path)}, line {number}", line.partition("#")[2])
    return replace(written, patient=tuple(patient_fields(remarks)), notes=account.notes)


def has_own_layout(document: Mapping[str, Any]) -> bool:
    """Whether a document has any key of a protocol, at its top or in a table."""
    tables = (own for own in document.values() if isinstance(own, Mapping))
    keys = {str(key).lower() for table in tables for key in table}
    top = {str(key).lower() for key in document}
    return not document or bool(keys.intersection(_KEYS) or top.intersection(_TOP_KEYS))


def from_mapping(
    document: Mapping[str, Any], source: str, folder: Path, prescription: float | None
) -> Written:
    """A protocol that has no lines. Its files are found from `folder`."""

    def place(*words: str) -> str:
        return f"{source} ({' '.join(map(quoted, words[:2]))})" if words else source

    return replace(_written(document, place, folder, prescription), format="JSON")


def files_named(path: Path) -> list[Path]:
    """The references and lists of voxels that a TOML protocol reads. None, if it is not one."""
    try:
        tables = tomllib.loads("\n".join(read_lines(path)[0])).values()
    except (OSError, ValueError, RecursionError):
        return []
    items = (item for own in tables if isinstance(own, dict) for item in own.items())
    return [
        path.parent / file for key, file in items if key.lower() in _FILES and isinstance(file, str)
    ]


def as_keys(error: Exception) -> str:
    """A message for a file's author, in which the command line finds no flag to name."""
    return str(error).replace("`plan`", "reference_plan").replace("`", "")


class _Lines:
    """Where things stand in a file, since TOML keeps no places."""

    def __init__(self, lines: list[str]) -> None:
        self._lines, self.find = lines, cache(self._find)
        self._plain = cache(lambda at: _REMARK.sub(r"\1", lines[at]))

    def _find(self, words: tuple[str, ...]) -> int:
        """The line of the last word that is found after those before it."""
        if not words:
            return 0
        found, word = self.find(words[:-1]), words[-1]
        is_key = word in (*_TOP_KEYS, *_KEYS, *_WITH_REFERENCE)
        pattern = rf"""(^|[\[.{{,])\s*["']?(?{"i" * is_key}:{re.escape(word)})["']?\s*[\]=.]"""
        for at in range(max(found - 1, 0), len(self._lines)):
            if is_key or word in self._lines[at]:
                plain = self._plain(at)
                if word in plain if words[2:] else re.search(pattern, plain):
                    return at + 1
        return found


def _written(
    document: Mapping[str, Any], place: Place, folder: Path, prescription: float | None
) -> Written:
    tables = {str(name): own for name, own in document.items() if isinstance(own, Mapping)}
    rest = {key: value for key, value in document.items() if not isinstance(value, Mapping)}
    top = _known(rest, _TOP_KEYS, place)
    if top.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{place('format_version')}: upgrade fastdvh to read this format")
    check_size(len(tables), sum(map(_count, tables.values())), place())
    stated = _amount(top, "prescription", place)
    entries = (
        _entry(name, own, partial(place, name), folder, prescription or stated)
        for name, own in tables.items()
    )
    if (fractions := _amount(top, "fractions", place)) and fractions % 1:
        raise InputError(f"{place('fractions')}: fractions must be a whole number")
    spg, count = _amount(top, "max_spg", place), fractions and int(fractions)
    return Written(
        tuple(entries), _amount(top, "max_weight", place), stated, (), spg, count or None
    )


def _count(table: Mapping[str, Any]) -> int:
    """At least how many limits and criteria a table has."""
    return sum(len(own) for key, own in table.items() if isinstance(own, list) and key != "voxels")


def _known(table: Mapping[str, Any], keys: Collection[str], place: Place) -> dict[str, Any]:
    """The table, with its keys in lower case."""
    known: dict[str, Any] = {}
    for key, value in table.items():
        if (plain := str(key).lower().replace("minimize", "minimise")) not in keys:
            near = difflib.get_close_matches(plain, keys, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(keys)}"
            if plain in _TOP_KEYS:
                hint = "put it above the first table"
            elif plain in _KEYS:
                hint = "put it in a structure's table, such as [PTV]"
            elif isinstance(value, Mapping):
                raise InputError(f'{place()}: put a name with a dot in quotes, as ["PTV_59.4"]')
            raise InputError(f"{place(str(key))}: unknown key {quoted(str(key))}; {hint}")
        if plain in known:
            raise InputError(f"{place(str(key))}: {plain} is given twice")
        known[plain] = value
    return known


def _amount(table: Mapping[str, Any], key: str, place: Place) -> float | None:
    if (value := table.get(key)) is None:
        return None
    if isinstance(value, str) and key in ("prescription", "max_dose"):
        try:
            value = Units().dose(value)
        except WordError as fault:
            raise InputError(f"{place(key)}: {fault}") from None
    if isinstance(value, bool) or not (isinstance(value, _NUMBER) and 0 < value < 1e300):
        found = quoted(str(value)) + " in quotes" * isinstance(value, str)
        raise InputError(f"{place(key)}: {key} must be a positive number, not {found}")
    return float(value)


def _entry(
    name: str, table: Mapping[str, Any], place: Place, folder: Path, prescription: float | None
) -> Entry:
    own = _known(table, (*_KEYS, *_WITH_REFERENCE), place)
    limits, criteria = (_texts(own.get(key, ()), key, place) for key in ("limits", "criteria"))
    for key, kinds in (("reference", str | Path | DVH), ("encoding", str), ("structure_def", str)):
        if not isinstance(own.get(key, ""), kinds):
            raise InputError(f"{place(key)}: {key} must be text in quotes")
    recipe = _recipe(own, place)
    if "structure_def" in own:
        if "of" in own:
            raise InputError(f"{place('structure_def')}: give of or structure_def, not both")
        checked_definition(own["structure_def"], place("structure_def"))
    if not isinstance(optional := own.get("optional", False), bool):
        raise InputError(f"{place('optional')}: optional must be true or false")
    dose, reference = _amount(own, "prescription", place), None
    if "max_dose" in own:
        own["max_dose"] = _amount(own, "max_dose", place)
    if "reference" in own:
        try:
            reference, budgets = _from_reference(name, own, folder, dose or prescription)
        except InputError as error:
            raise InputError(f"{place('reference')}: {as_keys(error)}") from None
        limits = (*(Spelt(text, place("reference")) for text in budgets), *limits)
    elif stray := [key for key in _WITH_REFERENCE if key in own]:
        raise InputError(f"{place(stray[0])}: {stray[0]} needs a reference")
    voxels = _voxels(own["voxels"], folder, place("voxels")) if "voxels" in own else None
    volume = _amount(own, "volume", place)
    return Entry(
        name,
        place(),
        limits,
        criteria,
        dose,
        volume,
        reference,
        None if recipe else own.get("of"),
        voxels,
        optional,
        _names(own, "aliases", place),
        recipe,
        _texts(own.get("minimise", ()), "minimise", place),
        own.get("structure_def"),
    )


def _texts(given: Any, key: str, place: Place) -> tuple[Spelt, ...]:
    """A goal, or a quantity to minimise, may be a table."""
    listed = [given] if isinstance(given, str | Mapping) else given
    kinds = str if key == "limits" else str | Mapping
    if not (isinstance(listed, list | tuple) and all(isinstance(one, kinds) for one in listed)):
        example = "Dmean" if key == "minimise" else "Dmax<=50Gy"
        raise InputError(f'{place(key)}: {key} must be a list of texts, as ["{example}"]')
    return tuple(
        Spelt(one, place(key, one)) if isinstance(one, str) else _table(one, key, place)
        for one in listed
    )


def _table(given: Mapping[str, Any], key: str, place: Place) -> Spelt:
    keys = ("quantity", "weight") if key == "minimise" else ("goal", "acceptable", "priority")
    text = next((value for value in given.values() if isinstance(value, str)), "")
    where = place(key, text)
    own = _known(given, keys, lambda *_: where)
    if not all(
        isinstance(own.get(x, None if x == keys[0] else ""), str) for x in (keys[0], "acceptable")
    ):
        raise InputError(
            f"{where}: it needs a {keys[0]}, and that and any variation must be in quotes"
        )
    priority = priority_in(own["priority"], where) if "priority" in own else None
    weight = _amount(own, "weight", lambda *_: where) or 1.0
    return Spelt(own[keys[0]], where, own.get("acceptable"), priority, weight)


def _names(own: Mapping[str, Any], key: str, place: Place) -> tuple[str, ...]:
    listed = [own[key]] if isinstance(own.get(key), str) else own.get(key, ())
    if not (isinstance(listed, list | tuple) and all(isinstance(name, str) for name in listed)):
        raise InputError(f"{place(key)}: {key} must be text in quotes, or a list of names")
    return tuple(listed)


def _recipe(own: Mapping[str, Any], place: Place) -> Recipe | None:
    of, minus, within = (_names(own, key, place) for key in ("of", "minus", "within"))
    margin, derives = own.get("margin", 0.0), any(x in own for x in ("minus", "within", "margin"))
    if isinstance(margin, bool) or not (isinstance(margin, _NUMBER) and abs(float(margin)) < 1e4):
        raise InputError(f"{place('margin')}: margin must be a number of mm")
    if "voxels" in own and (derives or not isinstance(own.get("of"), str)):
        raise InputError(
            f"{place()}: a part needs both of and voxels, and nothing else that shapes it"
        )
    if (derives or "of" in own) and not of:
        raise InputError(
            f"{place()}: minus, within and margin need of, the structure to start from"
        )
    if isinstance(own.get("of"), str) and not derives and "voxels" not in own:
        raise InputError(
            f"{place()}: a part needs both of and voxels, or else minus, within or margin"
        )
    return Recipe(of, minus, within, float(margin)) if of and "voxels" not in own else None


def _from_reference(
    name: str, own: Mapping[str, Any], folder: Path, prescription: float | None
) -> tuple[DVH, list[str]]:
    """The reference, and the paper's limits with its values as budgets."""
    if not isinstance(reference := own["reference"], DVH):
        reference = read_reference(
            folder / reference,
            structure=own.get("reference_structure", own["of"] if "voxels" in own else name),
            plan=own.get("reference_plan"),
            prescription=prescription,
            **{key: own[key] for key in _DVH_KEYS if key in own},
        )
    if reference.unit is None:
        raise InputError("its doses are normalised, and a protocol's are in Gy; give `dose_unit`")
    named = {key: own[key] for key in _BUDGET_KEYS if key in own}
    if own.get("limits") and not named and "max_dose" not in own:
        return reference, []  # As on the command line, typed limits replace the default ones.
    if own.get("limits"):
        named = {"moments": [1]} | named
    top = resolve_max_dose(reference, own.get("max_dose"))
    limits = limits_from_reference(reference, top, "upper", **named).as_typed(top, "Gy")
    return reference, [f"{x.quantity.spelling('Gy')}<={x.budget:.10g}Gy" for x in limits]


def _voxels(given: Any, folder: Path, place: str) -> Ints:
    """Rows counted from 0, as a list, or in a text or ``.npy`` file."""
    try:
        if isinstance(given, str | Path):
            file = folder / given
            check_regular(file)
            if file.suffix.lower() == ".npy":
                given = np.load(file, allow_pickle=False)
            else:
                given = _listed(read_lines(file)[0])
        rows = np.array(given, dtype=np.float64).squeeze()
    except OSError as error:
        raise InputError(f"{place}: cannot read {quoted(str(given))}: {error.strerror}") from None
    except (TypeError, ValueError, EOFError):
        rows = given = np.array([np.nan])
    is_list = rows.size and rows.ndim < 2 and np.asarray(given).dtype != bool
    if not (is_list and (rows == np.round(rows)).all() and 0 <= rows.min() <= rows.max() < 2**53):
        raise InputError(f"{place}: voxels must be one list of rows, as whole numbers from 0")
    if np.unique(rows).size < rows.size:
        raise InputError(f"{place}: a row is listed twice. It takes rows' numbers, not a mask")
    return np.sort(rows.ravel()).astype(np.int64)


def _listed(lines: list[str]) -> list[str]:
    """The numbers in one column or one row, or wrapped as they are printed, below any title."""
    plain = (line if is_sheet_error(line.strip()) else line.partition("#")[0] for line in lines)
    rows = [row for line in plain if (row := re.findall(r"""[^\s,;|\[\]"'`]+""", line))]
    titles = [" ".join(row) for row in takewhile(lambda row: not _DIGITS.match(row[0]), rows)]
    rows = rows[len(titles) :]
    if titles and _BAD_CELL.search(titles[-1]):
        raise ValueError
    # In a column, a second number is an index, a decimal or a thousand's rest, and not a row.
    if len(rows) > 1 and len(rows[0]) <= 2 and any(len(row) > 1 for row in rows):
        raise ValueError
    return [word for row in rows for word in row]
