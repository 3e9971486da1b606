"""Results as plain JSON values."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def document(result: Any, *left_out: str) -> dict[str, Any]:
    """A dataclass's public fields."""
    names = (one.name for one in fields(result) if one.name not in left_out)
    return {name: plain(getattr(result, name)) for name in names if not name.startswith("_")}


def plain(value: Any) -> Any:
    """A value in lists and dictionaries. One that has a `to_dict` says how."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if is_dataclass(value):
        return document(value)
    if hasattr(value, "_asdict") or isinstance(value, dict):
        items = value.items() if isinstance(value, dict) else value._asdict().items()
        return {name: plain(part) for name, part in items}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value
