"""``fastdvh verify``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag


class Verify(Command):
    """Recheck a saved sweep's or audit's plans and proofs, with no solver. A failed check exits 1.

    Example: fastdvh verify demo-out
    """

    folder: Path = argument("DIR", "A folder that sweep or audit --out wrote.")
    matrix: Path | None = flag("MATRIX", "The organ's matrix, or the case, if it has moved.")
    target: Path | None = flag("MATRIX", "The target's matrix, if it has moved.")

    def run(self) -> Any:
        return self.call(fastdvh.verify)

    def finish(self, result: Any) -> bool:
        return not result.passed
