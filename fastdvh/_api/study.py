"""A study file: patients × structures × limit sets, each with the keys of `sweep` or `audit`."""

import codecs
import hashlib
import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastdvh._api.study_keys import FILE_KEYS, check_together, checked, is_audit
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.protocol.reading import chosen, read_protocol
from fastdvh._io.protocol.tables import as_keys, files_named

FORMAT_VERSION = 1
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,39}")


@dataclass(frozen=True)
class StudyCase:
    """One sweep or audit of a study. `structure` is empty where the study names none."""

    patient: str
    structure: str
    limit_set: str
    keys: dict[str, Any]

    @property
    def folder(self) -> Path:
        """Its place in the study's output folder."""
        unnamed = "audit" if is_audit(self.keys) else "organ"
        labels = self.patient, self.structure or unnamed, self.limit_set
        return Path("cases", *map(_folder_name, labels))

    def fingerprint(self) -> str:
        """It changes with the case's keys, and with the size or date of its files."""
        files = [Path(self.keys[key]) for key in FILE_KEYS if key in self.keys]
        files += files_named(Path(self.keys["protocol"])) if "protocol" in self.keys else []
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
        cases = list(_cases(top, path.absolute().parent))
        if len({is_audit(case.keys) for case in cases}) > 1:
            raise InputError("some cases are audits and some are sweeps; make them two studies")
        # A fault in a protocol that cases share is the study's, and not each case's.
        uses = Counter(
            (chosen(keys["protocol"], keys.get("sheet")), keys.get("prescription"))
            for keys in (case.keys for case in cases)
            if "protocol" in keys
        )
        for (protocol, prescription), count in uses.items():
            if count > 1:
                read_protocol(protocol, prescription)
    except InputError as error:
        raise InputError(f"{path}: {as_keys(error)}") from None
    return cases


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
    top = checked(top, "at the top level")
    if not patients:
        raise InputError("it names no patient; add a table such as [patients.p01]")
    for label, keys in limit_sets.items():
        limit_sets[label] = checked(keys, f"in the limit set {quoted(label)}")
    everyone = _organs(everyone)
    for patient, own in patients.items():
        own_organs = _organs(_tables(own.pop("structures", {}), "structures"))
        shared = top | checked(own, where := f"for the patient {quoted(patient)}")
        for structure in own_organs or everyone or [""]:
            organ = everyone.get(structure, {}) | own_organs.get(structure, {})
            named = {"structure": structure} if structure else {}
            for label, limits in limit_sets.items():
                check_together(keys := named | shared | organ | limits, where)
                yield StudyCase(
                    patient, structure, label, _with_paths(keys, base, patient, structure)
                )


def _organs(tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {name: checked(own, f"for the structure {quoted(name)}") for name, own in tables.items()}


def _tables(given: object, name: str) -> dict[str, dict[str, Any]]:
    """Tables by label. A list of labels stands for empty tables."""
    if isinstance(given, list) and all(isinstance(label, str) for label in given):
        given = {label: {} for label in given}
    if not (isinstance(given, dict) and all(isinstance(keys, dict) for keys in given.values())):
        raise InputError(f"{name} must be a list of labels, or tables such as [{name}.LABEL]")
    if "" in given:
        raise InputError(f"{name} has an empty label")
    return given


def _with_paths(keys: dict[str, Any], base: Path, patient: str, structure: str) -> dict[str, Any]:
    """Paths start at the study's folder, and may hold {patient} and {structure}."""
    own_model = ["formulation"] if ".py" in str(keys.get("formulation")) else []
    labels = {"{patient}": patient, "{structure}": structure}
    for key in keys.keys() & {*FILE_KEYS, *own_model}:
        filled = re.sub(r"\{(patient|structure)\}", lambda m: labels[m[0]], str(keys[key]))
        keys[key] = str(base / filled)
    return keys


def _folder_name(label: str) -> str:
    """A name of its own for each label, on any file system, that cannot lead elsewhere."""
    if _PLAIN_NAME.fullmatch(label):
        return label
    digest = hashlib.sha256(label.encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', label)[:40]}~{digest}"
