"""Reading a reference DVH from any known format."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.dvh.curves import Finished, finish
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve
from fastdvh._io.guards import MAX_STRUCTURES, check_count, reading, shown, warn
from fastdvh._io.names import choose, distinct, folded, listed
from fastdvh._io.privacy import hider
from fastdvh._io.recognise import as_path, recognise

_DOSE_UNITS = {"Gy": "Gy", "cGy": "cGy", "percent": "percent", "normalised": "normalised"}
_VOLUME_UNITS = {"percent": "percent", "fraction": "fraction", "cm3": "cm3"}
_SPELLINGS = {"%": "percent", "normalized": "normalised", "cc": "cm3", ".": "point", ",": "comma"}


class WhichStructureError(InputError):
    """The file does not hold the structure that was named, or holds several and none was."""


def read_reference(
    path: str | os.PathLike[str],
    *,
    structure: str | None = None,
    plan: str | None = None,
    dose_unit: str | None = None,
    volume_unit: str | None = None,
    prescription: float | None = None,
    dvh_type: str | None = None,
    columns: str | Sequence[int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rtstruct: str | os.PathLike[str] | None = None,
) -> DVH:
    """Read one structure's DVH from a planning system's export or a table, recognised by content.

    The keywords settle what a file leaves open, and an error says when one is needed. Each repair
    raises a FastDVHWarning.

    Args:
        path: The file.
        structure: The structure's name, where the file holds several.
        plan: The plan's name, where the file holds several.
        dose_unit: "Gy", "cGy", "percent" or "normalised".
        volume_unit: "percent", "fraction" or "cm3".
        prescription: The dose in Gy that doses in percent are of.
        dvh_type: "cumulative" or "differential".
        columns: The numbers of a table's dose and volume columns, counted from 1.
        decimal: "point" or "comma".
        encoding: A Python codec's name.
        rtstruct: The RT Structure Set of a DICOM RT Dose, if it is not in the same folder.
    """
    choices = dvh_choices(
        dose_unit, volume_unit, prescription, dvh_type, columns, decimal, encoding, rtstruct
    )
    file = DVHFile(as_path(path), choices)
    file.select(None, plan)  # A wrong plan is not a wrong structure.
    try:
        found = file.select(structure, plan)
        with reading(file.path):
            choose(list(dict.fromkeys(curve.name for curve in found)), None)
    except InputError as error:
        raise WhichStructureError(error) from None
    with reading(file.path):
        if len(found) > 1:
            plans = listed(curve.plan for curve in found)
            raise InputError(f"it holds several plans; choose one with `plan`: {plans}")
    if structure is not None and found[0].name is None:
        file.check_caption(structure)
    return file.load(found[0]).dvh


class Labelled(NamedTuple):
    """An entry, with labels that are safe to show and that tell it from the others."""

    name: str | None
    plan: str | None
    entry: LazyCurve


class DVHFile:
    """A parsed DVH file. Its errors and warnings name it."""

    def __init__(self, path: Path, choices: DVHChoices) -> None:
        found = recognise(path)
        if found.kind != "dvh":
            raise InputError(f"{shown(path)}: it is a dose matrix ({found.label}), not a DVH")
        self.path, self.choices, self.label = path, choices, found.label
        with reading(path, found.label):
            export: Export = found.reader().read_export(path, choices)
            check_count(len(export.entries), MAX_STRUCTURES, "structures")
            if not export.entries:
                raise InputError("it holds no DVH; it may be truncated")
        self.format, self.curves = export.format, _listing(export)
        self._caption = export.caption
        for note in export.notes:
            warn(f"{shown(path)}: {note}")

    def select(self, structure: str | None, plan: str | None) -> list[Labelled]:
        """The curves of this structure and plan. None matches all."""
        curves = self.curves
        with reading(self.path):
            for label, wanted, what in (("plan", plan, "plan"), ("name", structure, "structure")):
                if wanted is None:
                    continue
                # The user may type a label in full, though it is shown without the patient's name.
                own = {getattr(curve.entry, label): getattr(curve, label) for curve in curves[::-1]}
                labels = list(dict.fromkeys(getattr(curve, label) for curve in curves))
                if isinstance(wanted, str) and wanted not in labels:
                    wanted = own.get(wanted, wanted)
                chosen = labels[choose(labels, wanted, what)]
                curves = [curve for curve in curves if getattr(curve, label) == chosen]
        return curves

    def check_caption(self, structure: str) -> None:
        """An unnamed curve takes any name, though a line above it may give another."""
        if self._caption and folded(structure) not in folded(self._caption):
            warn(
                f"{shown(self.path)}: the title above its one curve does not mention "
                f"{quoted(structure)}; check that it is that structure's"
            )

    def load(self, curve: Labelled) -> Finished:
        """One curve as a DVH."""
        where = "" if curve.name is None else f"structure {quoted(curve.name)}: "
        with reading(self.path, self.label), np.errstate(all="ignore"):
            try:
                finished = finish(curve.entry.load(), curve.name, self.choices)
            except InputError as error:
                raise type(error)(f"{where}{error}") from None
        for note in finished.notes:
            warn(f"{shown(self.path)}: {where}{note}")
        return finished


def dvh_choices(
    dose_unit: str | None = None,
    volume_unit: str | None = None,
    prescription: float | None = None,
    dvh_type: str | None = None,
    columns: str | Sequence[int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rtstruct: str | os.PathLike[str] | None = None,
) -> DVHChoices:
    """The public functions' keywords, checked."""
    if prescription is not None and not (np.isreal(prescription) and 0 < prescription < np.inf):
        raise InputError(f"`prescription` must be a positive dose in Gy, not {prescription}")
    types = {"cumulative": "cumulative", "differential": "differential"}
    return DVHChoices(
        _one_of(dose_unit, _DOSE_UNITS, "`dose_unit`"),
        _one_of(volume_unit, _VOLUME_UNITS, "`volume_unit`"),
        prescription,
        _one_of(dvh_type, types, "`dvh_type`"),
        None if columns is None else _columns(columns),
        _one_of(decimal, {"point": ".", "comma": ","}, "`decimal`"),
        encoding,
        None if rtstruct is None else as_path(rtstruct),
    )


def _one_of(given: str | None, known: Mapping[str, str], flag: str) -> Any:
    if given is None:
        return None
    word = folded(str(given))
    for spelling, value in known.items():
        if spelling.lower() == _SPELLINGS.get(word, word):
            return value
    raise InputError(f"{flag} must be one of {', '.join(known)}, not {quoted(str(given))}")


def _columns(columns: str | Sequence[int]) -> tuple[int, int]:
    try:
        dose, volume = map(int, columns.split(",") if isinstance(columns, str) else columns)
    except (TypeError, ValueError):
        dose = volume = 0
    if min(dose, volume) < 1 or dose == volume:
        raise InputError("`columns` must be the dose's and the volume's column numbers, as 1,2")
    return dose - 1, volume - 1


def _listing(export: Export) -> list[Labelled]:
    hide = hider(export.patient)
    plans = [plan for plan in dict.fromkeys(entry.plan for entry in export.entries) if plan]
    plan_labels = dict(zip(plans, distinct([hide(plan) for plan in plans]), strict=True))
    by_plan: dict[str | None, list[LazyCurve]] = defaultdict(list)
    for entry in export.entries:
        by_plan[plan_labels.get(entry.plan or "", "no plan" if plans else None)].append(entry)
    curves = []
    for plan, entries in by_plan.items():
        if len(entries) == 1 and not entries[0].name:
            curves.append(Labelled(None, plan, entries[0]))
        else:
            names = distinct([hide(entry.name or "unnamed") for entry in entries])
            curves += [Labelled(name, plan, e) for name, e in zip(names, entries, strict=True)]
    return curves
