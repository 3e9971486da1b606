"""``fastdvh scale``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.comparison import Comparing, seconds_flag
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.inputs import OrganOrCase
from fastdvh._cli.options import SideFlag
from fastdvh._cli.parsing import numbers


class Scale(Comparing, SideFlag, OrganOrCase):
    """Measure formulations against voxel count, and fit how each figure grows.

    Example: fastdvh scale --voxels 1e3,1e4,1e5 --time-limit 0 --out scale-out
    """

    matrix: Path | None = argument(  # type: ignore[assignment]
        "[MATRIX]", "A dose matrix to sample, or with --protocol a case. Default: a phantom.", None
    )
    voxels: str | None = flag(
        "LIST",
        "The sizes, as 100,1000,1e4. With --protocol, they count the voxels of all its structures. "
        "Default: four sizes.",
        parse=numbers,
    )
    beamlets: int | None = flag("N", "About how many the phantom has. Default: 500.")
    seed: int = flag("N", "Fixes the phantom or the samples.", 0)
    time_limit: float = seconds_flag(5.0)

    def run(self) -> Any:
        from fastdvh._report.profiles.scale import scale_result

        read = self.studied(typed=True)
        given = self.matrix, read.get("reference"), self.protocol, self.seed
        return self.measure(fastdvh.scale, lambda rows: scale_result(rows, *given), **read)
