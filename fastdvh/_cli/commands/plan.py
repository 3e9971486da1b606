"""``fastdvh plan``."""

import re
from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import flag
from fastdvh._cli.inputs import OrganOrCase, target_flag
from fastdvh._cli.options import Cores, SolverName, TypedLimits, limit_flag, run_flag
from fastdvh._cli.parsing import numbers
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted


class PlanCommand(Command, Cores, SolverName, TypedLimits, OrganOrCase):
    """Plan for a protocol's goals by priority, or minimise the mean dose of one --structure.

    Example: fastdvh plan data/tg119_matrad.mat --structure Core
    --limit "Dmax<=45Gy" --target-structure OuterTarget --target-dose 36:55
    """

    meet_criteria: bool = flag(None, "Also meet the protocol's criteria.", False)
    gap: float | None = flag(
        "GY",
        "Stop once the mean is proven to be this near the least. Default: 0, and with --protocol "
        "0.3% of its highest dose.",
    )
    dose_volume: str | None = limit_flag(
        "LIST",
        "Hold the DVH to the reference at these doses, by a MIP. Or type such points, as --limit "
        '"V20Gy<=35%".',
        parse=numbers,
    )
    organs: list[str] | None = limit_flag(
        "WHERE:LIMITS",
        'Another organ, as "BODY: Dmax<=55Gy, Dmean<=5Gy". WHERE is a structure in MATRIX or a '
        "matrix file. LIMITS may be @FILE, its reference DVH. Repeatable.",
    )
    target_limits: list[str] | None = target_flag(
        "TEXT", 'A lower limit on the target, as "gEUD(-10)>=48Gy". Repeatable.'
    )
    time_limit: float | None = run_flag(  # type: ignore[assignment]
        "S", "Wall time for the whole run. Default: 120, and by priority 540."
    )
    out: Path | None = flag("DIR", "Save the result, its report, and the plan for other programs.")

    def run(self) -> Any:
        if self.reading not in (None, "upper"):
            raise InputError("plan enforces 'at most' limits, so its only --reading is upper")
        studied = self.studied(typed=True)
        return self.call(fastdvh.plan, **studied, organs=list(map(self._organ, self.organs or ())))

    def _organ(self, text: str) -> Any:
        parts = re.fullmatch(r"\s*(.+?)\s*:\s*@(.+)", text) or re.fullmatch(
            r"\s*(.+):(.*\S.*)", text
        )
        if parts is None:
            raise InputError(f'--organ {quoted(text)} must be WHERE:LIMITS, as "BODY: Dmax<=55Gy"')
        where = parts[1].strip()
        file, name = (Path(where), None) if Path(where).is_file() else (self.matrix, where)
        read = self.read_matrix(file, name)
        if read.matrix.name is None:
            read.matrix.name = file.stem
        if text[parts.start(2) - 1] == "@":
            return fastdvh.Organ(read, self.read_dvh(parts[2].strip(), name))
        return fastdvh.Organ(read, limits=parts[2])
