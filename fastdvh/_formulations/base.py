"""What a formulation is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.limits import Limit, reading_of
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.paper import Reading
from fastdvh._formulations.options import ModelOptions
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables

Start: TypeAlias = list[tuple[Variables, ArrayLike]]


@dataclass(frozen=True)
class Layout:
    """What a built model tells the sweep.

    `weights` holds the plan. ``at_threshold(model, tau)`` writes what depends on the threshold:
    any rows, and the objective, which maximises the volume fraction at or above `tau`. Each call
    replaces the last, and the rest of the model stays loaded. ``start(plan, tau)`` may turn a
    feasible plan into values for all the variables, or for the integer ones.
    """

    weights: Variables
    at_threshold: Callable[[Model, float], None]
    start: Callable[[Floats, float], Start] | None = None


class Formulation(ABC):
    """A model whose optimum is at or above the worst-case DVH. Subclass it and write `build`.

    `readings` are those that it can model, the default first. With `merges_rows`, equal rows of
    the dose matrix arrive as one, with their volumes added.
    """

    name: str = "own"
    readings: tuple[Reading, ...] = ("dominated",)
    merges_rows: bool = False
    exact: bool = False  # Only `threshold` is: the sweep then adds proofs of its own.

    @abstractmethod
    def build(self, model: Model, problem: Problem, options: ModelOptions) -> Layout:
        """Write the blocks that do not depend on the threshold.

        The limits and thresholds arrive already eased by the tolerance that plans get. Under a
        protocol, which needs the upper reading, write only the studied structure's part: fastdvh
        adds every structure's limits.
        """

    def _check(self, limits: Sequence[Limit], side: int) -> None:
        """Raise InputError unless the model can bound this side under the organ's limits."""
        if side != OVER and not self.exact:
            raise InputError(f"`side` under needs `formulation` threshold, not {self.name}")
        self.check_reading(reading_of(limits))
        if self.exact and any(limit.form is None for limit in limits):
            raise InputError(
                "an own moment function needs a binned formulation: frequency, voxel or geometry"
            )

    def check_reading(self, reading: str) -> None:
        """Raise InputError unless the model has this reading."""
        if reading not in self.readings:
            raise InputError(
                f"`formulation` {self.name} takes `reading` {' or '.join(self.readings)}, "
                f"not {reading}"
                + (". A protocol and typed limits always have upper" if reading == "upper" else "")
            )
