"""Reading a reference DVH from any known format."""

import os
from typing import Any

import numpy as np

from fastdvh._core.dvh import DVH
from fastdvh._io.guards import reading
from fastdvh._io.recognise import as_path


def read_reference(
    path: str | os.PathLike[str], *, structure: str | None = None, **choices: Any
) -> DVH:
    """Read a two-column CSV file."""
    with reading(as_path(path)):
        lines = as_path(path).read_text().lower().splitlines()
        header = lines.pop(0) if "dose" in lines[0] else ""
        dose, volume = np.loadtxt(lines, delimiter=",").T
        volume = volume / 100 if volume.max() > 1 else volume
        return DVH(dose, volume, unit="Gy" if "gy" in header else "auto")
