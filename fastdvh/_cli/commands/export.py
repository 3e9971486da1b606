"""``fastdvh export``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.inputs import OrganOrCase
from fastdvh._cli.options import OneModel, ReferenceLimits, SideFlag


class Export(Command, OneModel, SideFlag, ReferenceLimits, OrganOrCase):
    """Write a model as MPS or LP, with readable names, for any other solver.

    Example: fastdvh export data/core.npz model.lp --reference data/core_dvh.csv --tau 25
    """

    path: Path = argument("OUT", "The .mps or .lp file to write.")
    tau: float | None = flag("DOSE", "The threshold. Default: half the maximum dose.")
    cuts: bool = flag(None, "Add the proof's cuts to the threshold model.", False)
    time_limit: float = flag("S", "The most time to spend on finding the cuts.", 60.0)

    def run(self) -> Any:
        return self.call(fastdvh.export, **self.studied())
