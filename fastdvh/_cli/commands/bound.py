"""``fastdvh bound``."""

from typing import Any

import fastdvh
from fastdvh._cli import parsing
from fastdvh._cli.command import Saving
from fastdvh._cli.flags import flag
from fastdvh._cli.inputs import Reference
from fastdvh._cli.options import Thresholds, TypedLimits, limit_flag
from fastdvh._core.errors import InputError


class BoundCommand(Saving, Thresholds, TypedLimits, Reference):
    """Bound the DVH from its limits alone, with no dose matrix. The default reading is relaxed.

    Example: fastdvh bound --limit "Dmean<=26Gy" --limit "gEUD(8)<=40Gy" --check "V45Gy<=35%"
    """

    budgets: list[str] | None = limit_flag(
        "NAME=VALUE",
        "A budget typed directly: mean, moment(ORDER), gEUD(ORDER), shift(DOSE), tail(DOSE) or "
        "CVaR(BETA). Repeatable. For doses in Gy, add --max-dose.",
        parse=parsing.budgets,
    )
    method: str = flag("NAME", "auto (tight), closed-form, sdp, lp-inner or lp-outer.", "auto")
    bins: int | None = flag("N", "The LPs' number of even bins. Default: 20.")
    grid: str | None = flag(
        "LIST", "The LPs' bin edges as doses, for uneven bins.", None, parsing.numbers
    )

    def run(self) -> Any:
        if (reference := self.read_reference(required=False)) or self.budgets or self.limits:
            return self.call(fastdvh.bound, reference=reference)
        raise InputError(
            "give --reference FILE, --points or --budget, as --budget mean=0.4, or --limit"
        )
