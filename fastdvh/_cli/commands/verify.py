"""``fastdvh verify``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.inputs import ProtocolFlags


class Verify(Command, ProtocolFlags):
    """Recheck a saved result's plans and proofs, with no solver. A failed check exits 1.

    Example: fastdvh verify demo-out
    """

    folder: Path = argument("DIR", "A folder that sweep, audit, plan or tighten --out wrote.")
    matrix: Path | None = flag("MATRIX", "The organ's matrix, or the case, if it has moved.")
    target: Path | None = flag("MATRIX", "The target's matrix, if it has moved.")
    protocol: list[Path] | None = flag("FILE", "Your own protocol, which the result must be about.")
    prescription: float | None = flag("GY", "The dose that the protocol's 100% stands for.")

    def run(self) -> Any:
        return self.call(fastdvh.verify)

    def finish(self, result: Any) -> bool:
        return not result.passed
