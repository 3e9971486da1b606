"""One plan on a whole case: its part of a page, and its files for other programs."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.case import Case
from fastdvh._core.errors import InputError
from fastdvh._core.files import afterwards, write_text
from fastdvh._core.fluence import open_field
from fastdvh._core.forms import UNDER
from fastdvh._core.judge import dvh_of
from fastdvh._core.limits import rounded
from fastdvh._core.protocol import Protocol
from fastdvh._core.text import for_csv
from fastdvh._core.verdicts import Goal
from fastdvh._io.guards import shown, warn
from fastdvh._io.rt_dose import write_rt_dose
from fastdvh._report.audits.slices import grid_of, slice_through
from fastdvh._report.page import Section, Table, png_of
from fastdvh._report.writers import FORMAT_VERSION

_DVH_STEPS = 1000
_TITLES = (
    "Priority",
    "Structure",
    "Goal",
    "Acceptable",
    "Achieved",
    "Verdict",
    "Best possible",
    "Guaranteed",
)
_BEST = (
    "Best possible is proven: no plan that obeys the limits, and keeps each goal of a higher "
    "priority at its verdict, does better. It need not be attainable."
)
_UNLIMITED = "Neither max_spg nor max_weight limits this fluence, so no machine may deliver it."
_PICTURE = "Each beam's weights in its eye view, where leaves move from left to right."


@dataclass(frozen=True, eq=False)
class Delivery:
    """`whole_case` has the structures that the protocol leaves out, too."""

    protocol: Protocol
    weights: Floats | None
    fractions: int | None = None
    whole_case: Callable[[], Case] | None = None

    @property
    def spg(self) -> float | None:
        """None without a plan, or without the beamlets' places."""
        leaves = self.protocol.leaves
        return None if leaves is None or self.weights is None else leaves.spg(self.weights)

    def notes(self) -> list[str]:
        """Its SPG and its largest weight, beside those of open fields."""
        if self.weights is None or self.whole_case is None:
            return []
        spg, text = self.spg, f"The largest weight is {self.weights.max():.4g}"
        text += "." if spg is None else f", and the sum of positive gradients (SPG) {spg:.4g}."
        if (target := self._target()) is not None:
            one, dose = self.protocol.structures[target[0]], target[1]
            weight, own = open_field(one.matrix)
            if weight is not None:
                text += f" Open fields give {one.name} a mean of {dose:.4g} Gy with weights of "
                text += f"{dose * weight:.4g}" + (
                    f" and an SPG of {dose * own:.4g}." if own else "."
                )
        return [text, *[_UNLIMITED] * (not self.protocol.weight_texts)]

    def sections(self, dvhs: bytes) -> list[Section]:
        """The DVHs, then the fluence and a slice of the dose, as far as the case allows."""
        from fastdvh._report.audits.fluence_plot import plot_dose, plot_fluence

        sections, owners = [Section("DVHs", "", dvhs)], self.protocol.structures
        if self.weights is None:
            return sections
        if (grid := grid_of(self.protocol)) is not None:
            pairs = zip(owners, self.protocol.doses(self.weights), strict=True)
            doses = {one.name: dose for one, dose in pairs if not one.parent}
            target = owners[(self._target() or (0,))[0]]
            name = target.parent or target.name
            plane = slice_through(grid, doses, name, np.zeros(doses[name].size, bool))
            text = f"The slice with the most of {name}. Only the protocol's structures have a dose."
            top = max(float(dose.max()) for dose in doses.values())
            sections.append(Section("Dose", text, png_of(plot_dose(plane, name, top), dpi=110)))
        if (figure := plot_fluence(owners[0].matrix, self.weights)) is not None:
            sections.append(Section("Fluence", _PICTURE, png_of(figure, dpi=110)))
        return sections

    def save(self, folder: Path) -> None:
        """Write ``weights.mat``, ``dvh.csv`` and, if it can, ``dose.dcm``."""
        writers = {"weights.mat": self._write_weights, "dvh.csv": self._write_dvhs}
        for name, write in (writers | {"dose.dcm": self._write_dose}).items():
            if (path := folder / name).exists() and not _is_own(path):
                warn(
                    f"{shown(path)} is not fastdvh's, so it is kept, and this plan's is not written"
                )
            elif self.weights is None or not write(path, self.weights):
                afterwards(partial(path.unlink, missing_ok=True))  # It would pass for this plan's.

    def _write_weights(self, path: Path, weights: Floats) -> bool:
        from fastdvh._io.weights import write_matrad

        write_matrad(path, weights, self.fractions or 1)
        return True

    def _write_dose(self, path: Path, weights: Floats) -> bool:
        if not (self.whole_case and grid_of(self.protocol) and find_spec("pydicom")):
            return False
        try:
            whole, _, _, (grid, cells, *_) = self.whole_case().whole._view
        except InputError as error:  # In a structure that the protocol leaves out.
            warn(f"no RT Dose is written: {error}")
            return False
        if grid is None or cells is None:
            return False
        dose = whole @ weights.astype(whole.dtype)  # Else SciPy copies the matrix.
        write_rt_dose(path, grid, cells, dose.astype(np.float64))
        return True

    def _target(self) -> tuple[int, float] | None:
        """The structure of which the most dose is asked, and that dose."""
        owners = enumerate(self.protocol.structures)
        asked = [
            (at, x.dose) for at, one in owners for x in one.criteria + one.limits if x.side == UNDER
        ]
        return max(asked, key=lambda pair: pair[1], default=None)

    def _write_dvhs(self, path: Path, weights: Floats) -> bool:
        owners, doses = self.protocol.structures, self.protocol.doses(weights)
        step = rounded(max(float(x.max()) for x in doses) / _DVH_STEPS or 1.0, up=True, digits=1)
        taus, text = np.linspace(0, step * (_DVH_STEPS + 1), _DVH_STEPS + 2), io.StringIO()
        curves = [
            100 * dvh_of(x, one.shares, taus, 0.0) for one, x in zip(owners, doses, strict=True)
        ]
        text.write(f"# fastdvh format_version {FORMAT_VERSION}\n")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["Dose [Gy]", *(for_csv(f"{one.name} [%]") for one in owners)])
        writer.writerows([f"{x:.10g}" for x in row] for row in zip(taus, *curves, strict=True))
        write_text(path, text.getvalue())
        return True


def goals_table(goals: Sequence[Goal], protocol: Protocol) -> Table:
    """Asked, achieved and best possible, by priority. A column with nothing in it is left out."""
    rows = []
    for goal, (_, own) in zip(goals, protocol.criteria, strict=True):
        achieved, best = (
            "" if x is None else f"{100 * x:.4g}%" if own.quantity.is_volume else f"{x:.4g} Gy"
            for x in (goal.achieved, goal.best_possible)
        )
        asked = [str(goal.priority or ""), goal.structure, goal.criterion, goal.acceptable or ""]
        rows.append([*asked, achieved, goal.verdict, best, goal.guaranteed or ""])
    rows.sort(key=lambda row: int(row[0] or 10**9))
    kept = [at for at in range(len(_TITLES)) if any(row[at] for row in rows)]
    words, verdicts, spare = (
        [kept.index(x) for x in own if x in kept] for own in ((1, 2, 3, 5, 7), (5,), (3, 0))
    )
    cells = [[row[at] for at in kept] for row in (_TITLES, *rows)]
    return Table(cells[0], cells[1:], words, verdicts[0] if verdicts else None, spare)


def goals_text(goals: Sequence[Goal]) -> str:
    """How many have each verdict."""
    met, mild, missed = (
        sum(x.verdict == own for x in goals) for own in ("met", "acceptable", "missed")
    )
    text = f"The plan meets {met} of {len(goals)} goals."
    text += f" {mild} more {'is' if mild == 1 else 'are'} acceptable." * bool(mild)
    return text + f" {missed} {'is' if missed == 1 else 'are'} missed." * bool(missed)


def goals_notes(goals: Sequence[Goal]) -> list[str]:
    """What their table needs said."""
    return [_BEST] * any(goal.best_possible is not None for goal in goals)


def _is_own(path: Path) -> bool:
    """Each of the three files names fastdvh near its start."""
    try:
        with path.open("rb") as file:
            return b"fastdvh" in file.read(2048)
    except OSError:
        return False
