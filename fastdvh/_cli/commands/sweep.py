"""``fastdvh sweep``."""

from typing import Any

import fastdvh
from fastdvh._cli.command import Sweeping
from fastdvh._cli.inputs import OrganOrCase
from fastdvh._cli.options import (
    GapFlag,
    OneModel,
    Repeatable,
    SideFlag,
    SolverName,
    Thresholds,
    TypedLimits,
)


class Sweep(
    Sweeping,
    GapFlag,
    Repeatable,
    SolverName,
    OneModel,
    Thresholds,
    SideFlag,
    TypedLimits,
    OrganOrCase,
):
    """Bracket the worst-case DVH of one organ, or of a structure under a whole protocol.

    Example: fastdvh sweep data/core.npz --reference data/core_dvh.csv --time-limit 10
    """

    def run(self) -> Any:
        return self.call(fastdvh.sweep, progress=True, **self.studied(typed=bool(self.limits)))
