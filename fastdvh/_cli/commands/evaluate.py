"""``fastdvh evaluate``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Saving
from fastdvh._cli.flags import REQUIRED, flag
from fastdvh._cli.inputs import PLAN_FILES, WholeCase


class Evaluate(Saving, WholeCase):
    """Score anyone's plan on a protocol's goals and limits.

    Example: fastdvh evaluate data/tg119_matrad.mat --protocol data/tg119_goals.toml
    --weights data/tg119_weights.txt
    """

    weights_file: Path = flag("FILE", f"The plan: {PLAN_FILES}", REQUIRED)

    def run(self) -> Any:
        return self.call(
            fastdvh.evaluate, case=self.case_file(self.case), weights=self.weights_file
        )
