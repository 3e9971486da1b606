"""``fastdvh tighten``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import flag
from fastdvh._cli.inputs import WholeCase
from fastdvh._cli.options import Seeded, SolverName, time_limit_flag


class Tighten(Command, Seeded, SolverName, WholeCase):
    """Add limits that guarantee every criterion on this patient, and that still leave a plan.

    Example: fastdvh tighten data/tg119_matrad.mat --protocol data/tg119.toml --out tighter
    """

    time_limit: float = time_limit_flag(180.0)
    out: Path | None = flag("DIR", "Save the new protocol.toml, the plan and the report.")

    def run(self) -> Any:
        return self.call(fastdvh.tighten, case=self.case_file(self.case), progress=True)
