"""A study file: patients × structures × limit sets, each case with the keys of `sweep`."""

import codecs
import difflib
import hashlib
import inspect
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastdvh._api.sweep import sweep
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.matrix_file import MATRIX_KEYS

FORMAT_VERSION = 1
DVH_KEYS = (
    "reference_plan",
    "dose_unit",
    "volume_unit",
    "prescription",
    "dvh_type",
    "columns",
    "decimal",
    "encoding",
    "rtstruct",
)
_FILE_KEYS = ("matrix", "reference", "target", "rtstruct")
_NOT_FOR_A_CASE = {"functions", "scheduler", "out", "progress"}
_KEYS = set(inspect.signature(sweep).parameters) - _NOT_FOR_A_CASE
_KEYS |= {"reference_structure", "points", *MATRIX_KEYS, *DVH_KEYS}
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,39}")


@dataclass(frozen=True)
class StudyCase:
    """One sweep of a study. `structure` is empty where the study names none."""

    patient: str
    structure: str
    limit_set: str
    keys: dict[str, Any]

    @property
    def folder(self) -> Path:
        """Its place in the study's output folder."""
        labels = self.patient, self.structure or "organ", self.limit_set
        return Path("cases", *map(_folder_name, labels))

    def fingerprint(self) -> str:
        """It changes with the case's keys, and with the size or date of its files."""
        files = [Path(self.keys[key]) for key in _FILE_KEYS if key in self.keys]
        own_model = re.fullmatch(r"(.*\.py)(:\w+)?", str(self.keys.get("formulation")))
        stamps = []
        for path in [*files, *([Path(own_model[1])] if own_model else [])]:
            with suppress(OSError, ValueError):
                inside = sorted(path.rglob("*")) if path.is_dir() else [path]
                stamps += [(found.st_size, found.st_mtime_ns) for found in map(Path.stat, inside)]
        keys = {key: value for key, value in self.keys.items() if key != "workers"}
        text = json.dumps([keys, stamps], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()


def read_study(path: Path) -> list[StudyCase]:
    """Every case. A key is taken from the limit set, else the structure, patient or top level."""
    top = _document(path)
    try:
        return list(_cases(top, path.absolute().parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _document(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the study {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _cases(top: dict[str, Any], base: Path) -> Iterator[StudyCase]:
    if top.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"this fastdvh reads studies of format_version {FORMAT_VERSION}")
    patients = _tables(top.pop("patients", {}), "patients")
    limit_sets = _tables(top.pop("limit_sets", {}), "limit_sets") or {"default": {}}
    everyone = _tables(top.pop("structures", {}), "structures")
    _check_keys(top, "at the top level")
    if not patients:
        raise InputError("it names no patient; add a table such as [patients.p01]")
    for label, keys in limit_sets.items():
        _check_keys(keys, f"in the limit set {quoted(label)}")
    for patient, own in patients.items():
        chosen = _tables(own.pop("structures", {}), "structures")
        _check_keys(own, f"for the patient {quoted(patient)}")
        for structure in chosen or everyone or [""]:
            organ = everyone.get(structure, {}) | chosen.get(structure, {})
            _check_keys(organ, f"for the structure {quoted(structure)}")
            named = {"structure": structure} if structure else {}
            for label, limits in limit_sets.items():
                keys = named | top | own | organ | limits
                yield StudyCase(
                    patient, structure, label, _with_paths(keys, base, patient, structure)
                )


def _tables(given: object, name: str) -> dict[str, dict[str, Any]]:
    """Tables by label. A list of labels stands for empty tables."""
    if isinstance(given, list) and all(isinstance(label, str) for label in given):
        given = {label: {} for label in given}
    if not (isinstance(given, dict) and all(isinstance(keys, dict) for keys in given.values())):
        raise InputError(f"{name} must be a list of labels, or tables such as [{name}.LABEL]")
    if "" in given:
        raise InputError(f"{name} has an empty label")
    return given


def _check_keys(keys: dict[str, Any], where: str) -> None:
    for key, value in keys.items():
        if key not in _KEYS:
            near = difflib.get_close_matches(key, _KEYS | {"patients", "structures", "limit_sets"})
            hint = f"; did you mean {near[0]}?" if near and near[0] != key else ""
            raise InputError(f"unknown key {quoted(key)} {where}{hint}")
        if key in _FILE_KEYS and not isinstance(value, str):
            raise InputError(f"{key} {where} must be a path in quotes")


def _with_paths(keys: dict[str, Any], base: Path, patient: str, structure: str) -> dict[str, Any]:
    """Paths start at the study's folder, and may hold {patient} and {structure}."""
    own_model = ["formulation"] if ".py" in str(keys.get("formulation")) else []
    labels = {"{patient}": patient, "{structure}": structure}
    for key in keys.keys() & {*_FILE_KEYS, *own_model}:
        filled = re.sub(r"\{(patient|structure)\}", lambda m: labels[m[0]], str(keys[key]))
        keys[key] = str(base / filled)
    return keys


def _folder_name(label: str) -> str:
    """A name of its own for each label, on any file system, that cannot lead elsewhere."""
    if _PLAIN_NAME.fullmatch(label):
        return label
    digest = hashlib.sha256(label.encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', label)[:40]}~{digest}"
