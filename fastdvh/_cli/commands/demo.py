"""``fastdvh demo``."""

import json
import sys
from typing import Any

from fastdvh._cli.command import Sweeping
from fastdvh._cli.options import Seeded, time_limit_flag

_SWEEP = (
    "A sweep of one organ. The core of the AAPM TG-119 phantom: 220 voxels and 594 photon "
    "beamlets, computed with pyRadPlan (DKFZ, BSD-3-Clause)."
)
_AUDIT = "\nAn audit of a protocol. The whole phantom, on a 10 mm grid, with 147 beamlets."
_GOALS = "\nFrom goals to a plan, the limits that guarantee it, and their cost, on the same case."


class Demo(Sweeping, Seeded):
    """Sweep the core of the bundled TG-119 phantom, then audit a protocol and plan from goals.

    Example: fastdvh demo --out demo-out
    """

    time_limit: float = time_limit_flag(25.0)

    def run(self) -> Any:
        from fastdvh._api.demo import demo_audit, demo_goals, demo_sweep

        self._results: list[Any] = []
        running: dict[str, Any] = self.values(Seeded) | {"out": self.out, "progress": True}
        print(_SWEEP, file=sys.stderr)
        self.show(demo_sweep(**running))
        print(_AUDIT, file=sys.stderr)
        self.show(demo_audit(**running))
        print(_GOALS, file=sys.stderr)
        return demo_goals(**running)

    def show(self, result: Any) -> None:
        self._results.append(result)
        if not self.as_json:
            self.text(result)

    def finish(self, result: Any) -> bool:
        if self.out is not None:
            pages = (self.out / x for x in ("sweep.html", "audit/audit.html", "goals/tighten.html"))
            print("\nOpen {}, {} and {} in a browser.".format(*pages), file=sys.stderr)
        return any(map(super().finish, self._results[:2]))

    def main(self, name: str) -> None:
        """One JSON document has all the results, however the later ones end."""
        try:
            super().main(name)
        finally:
            if self.as_json and self._results:
                swept, audited, goals, *_ = *(x.to_dict() for x in self._results), None, None
                print(json.dumps(swept | {"audit": audited, "goals": goals}, allow_nan=False))
