"""``fastdvh select``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Saving
from fastdvh._cli.flags import REQUIRED, argument, flag
from fastdvh._cli.inputs import OneOrgan, OptionalProtocol
from fastdvh._cli.options import Cap, GapFlag, OnCluster, Seeded, run_flag
from fastdvh._cli.parsing import numbers
from fastdvh._core.errors import InputError


class Select(Saving, GapFlag, OnCluster, Seeded, Cap, OneOrgan, OptionalProtocol):
    """Choose the K limits that keep the worst-case DVH closest to the reference.

    With a case and its --protocol, they are chosen for that patient and added to the protocol.

    Example: fastdvh select --points "V20Gy<=35%, Dmax<=50Gy" --budget 4
    """

    budget: int = flag(
        "K", "How many limits. Without --protocol, the mean is among them.", REQUIRED
    )
    organ: Path | None = argument(
        "[MATRIX]",
        "A dose matrix on which to bracket the chosen limits, or a --protocol's case.",
        None,
    )
    matrix: Path | None = flag("FILE", "The same as MATRIX.")
    weights: list[str] | None = flag(
        "LO:HI:W",
        "Count this dose range W times. Repeatable.",
        parse=lambda texts, name: [numbers(text, name, ":") for text in texts],
    )
    reading: str = flag("NAME", "upper, relaxed or dominated.", "upper")
    time_limit: float | None = run_flag(  # type: ignore[assignment]
        "S", "Wall time for the whole run. Default: 60, or 270 with --protocol."
    )

    def run(self) -> Any:
        if self.organ is not None and self.matrix is not None:
            raise InputError("give either MATRIX or --matrix, not both")
        reference = self.read_reference(required=True)
        path = self.organ or self.matrix
        read = {"matrix": self.case_file(path)} if path and self.protocol else self.matrices(path)
        return self.call(fastdvh.select, reference=reference, progress=True, **read)

    def finish(self, result: Any) -> None:
        """`select` has saved it."""
