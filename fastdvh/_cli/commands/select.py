"""``fastdvh select``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Saving
from fastdvh._cli.flags import REQUIRED, argument, flag
from fastdvh._cli.inputs import OneOrgan
from fastdvh._cli.options import Cap, GapFlag, OnCluster, Seeded
from fastdvh._cli.parsing import numbers
from fastdvh._core.errors import InputError


class Select(Saving, GapFlag, OnCluster, Seeded, Cap, OneOrgan):
    """Choose the K limits that keep the worst-case DVH closest to the reference.

    Example: fastdvh select --points "V20Gy<=35%, Dmax<=50Gy" --budget 4
    """

    budget: int = flag("K", "How many limits, the mean among them.", REQUIRED)
    organ: Path | None = argument(
        "[MATRIX]", "A dose matrix on which to bracket the chosen limits.", None
    )
    matrix: Path | None = flag("FILE", "The same as MATRIX.")
    weights: list[str] | None = flag(
        "LO:HI:W",
        "Count this dose range W times. Repeatable.",
        parse=lambda texts, name: [numbers(text, name, ":") for text in texts],
    )
    reading: str = flag("NAME", "upper, relaxed or dominated.", "upper")

    def run(self) -> Any:
        if self.organ is not None and self.matrix is not None:
            raise InputError("give either MATRIX or --matrix, not both")
        reference = self.read_reference(required=True)
        read = self.matrices(self.organ or self.matrix)
        return self.call(fastdvh.select, reference=reference, progress=True, **read)

    def finish(self, result: Any) -> None:
        """`select` has saved it."""
