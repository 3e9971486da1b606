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


class Demo(Sweeping, Seeded):
    """Sweep the core of the bundled TG-119 phantom, then audit a protocol on all of it.

    Example: fastdvh demo --out demo-out
    """

    time_limit: float = time_limit_flag(25.0)

    def run(self) -> Any:
        from fastdvh._api.demo import demo_audit, demo_sweep

        self._results: list[Any] = []
        running: dict[str, Any] = self.values(Seeded) | {"out": self.out, "progress": True}
        print(_SWEEP, file=sys.stderr)
        self.show(demo_sweep(**running))
        print(_AUDIT, file=sys.stderr)
        return demo_audit(**running)

    def show(self, result: Any) -> None:
        self._results.append(result)
        if not self.as_json:
            self.text(result)

    def finish(self, result: Any) -> bool:
        if self.out is not None:
            pages = self.out / "sweep.html", self.out / "audit" / "audit.html"
            print(f"\nOpen {pages[0]} and {pages[1]} in a browser.", file=sys.stderr)
        return any(map(super().finish, self._results))

    def main(self, name: str) -> None:
        """One JSON document has both results, however the second ends."""
        try:
            super().main(name)
        finally:
            if self.as_json and self._results:
                swept, audited, *_ = *(one.to_dict() for one in self._results), None
                print(json.dumps(swept | {"audit": audited}, allow_nan=False))
