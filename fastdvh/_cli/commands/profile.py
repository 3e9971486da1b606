"""``fastdvh profile``."""

from typing import Any

import fastdvh
from fastdvh._cli.comparison import Comparing, seconds_flag
from fastdvh._cli.inputs import OrganOrCase
from fastdvh._cli.options import SideFlag


class Profile(Comparing, SideFlag, OrganOrCase):
    """Compare formulations and solvers on one problem: size, time, memory, bounds and nodes.

    Example: fastdvh profile data/core.npz --reference data/core_dvh.csv --time-limit 2
    """

    time_limit: float = seconds_flag(30.0)

    def run(self) -> Any:
        from fastdvh._report.profiles.result import ProfileResult

        return self.measure(fastdvh.profile, ProfileResult, **self.studied())
