"""``fastdvh paper``."""

from typing import Any

import fastdvh
from fastdvh._cli.command import Saving
from fastdvh._cli.flags import flag
from fastdvh._cli.options import SolverName
from fastdvh._cli.parsing import thresholds
from fastdvh._core.errors import InputError


class Paper(Saving, SolverName):
    """Redraw the paper's figures on stand-in data, and time its Voxel and Frequency models.

    Those models take minutes; a short --time-limit gives every other figure in full.

    Example: fastdvh paper --out paper-out --time-limit 5
    """

    tau: str | None = flag(
        "LIST", "The MIPs' normalised thresholds. Default: 0.05:0.95:0.05.", None, thresholds
    )
    time_limit: float = flag("S", "Wall time for all the MIPs. Unsolved points are marked.", 900.0)

    def run(self) -> Any:
        from tempfile import TemporaryFile

        from rich.console import Console
        from rich.progress import Progress

        if self.out is not None:  # Fail now, not after minutes of solving.
            try:
                self.out.mkdir(parents=True, exist_ok=True)
                TemporaryFile(dir=self.out).close()
            except OSError as error:
                raise InputError(f"cannot write to --out {self.out}: {error.strerror}") from None
        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("The paper's MIPs", total=None)
            return self.call(
                fastdvh.paper, progress=lambda done, of: bar.update(task, completed=done, total=of)
            )

    def text(self, result: Any) -> None:
        print(result.summary())
        print(f"Figures: {self.out}" if self.out else "Add --out DIR to draw the figures.")
