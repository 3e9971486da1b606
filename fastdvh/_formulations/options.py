"""Which model to build, and with what to solve it."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol

TAIL_FORMS = ("voxel", "frequency")
ASSIGNMENTS = ("big-m", "aggregated", "incremental")


class Buildable(Protocol):
    """A `Formulation`, as far as the options that its `build` takes need to know it."""

    def build(self, model: Any, problem: Any, options: "ModelOptions") -> object:
        """Write the model."""


@dataclass(frozen=True)
class ModelOptions:
    """The choice of formulation, its variant and its solver.

    `formulation` is a built-in name, ``FILE.py`` or ``FILE.py:NAME``, or a `Formulation` or its
    class. `bins`, `relative_edges`, `assignment` and `tail_form` shape the binned models.
    `relative_edges` are the edges of uneven bins, as fractions of the maximum dose, and replace
    `bins`.
    """

    formulation: str | PathLike[str] | Buildable | type[Buildable] = "threshold"
    bins: int = 20
    tail_form: str = "voxel"
    solver: str = "highs"
    assignment: str = "big-m"
    relative_edges: Sequence[float] | None = None
