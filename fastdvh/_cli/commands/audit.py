"""``fastdvh audit``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Sweeping
from fastdvh._cli.flags import flag
from fastdvh._cli.inputs import PLAN_FILES, WholeCase
from fastdvh._cli.options import Repeatable, SolverName


class Audit(Sweeping, Repeatable, SolverName, WholeCase):
    """Say which of a protocol's criteria its limits guarantee, and break the others with a plan.

    Example: fastdvh audit data/tg119_matrad.mat --protocol data/tg119.toml --time-limit 10
    """

    weights_file: Path | None = flag("FILE", f"A plan to start from: {PLAN_FILES}")

    def run(self) -> Any:
        return self.call(
            fastdvh.audit, case=self.case_file(self.case), weights=self.weights_file, progress=True
        )
