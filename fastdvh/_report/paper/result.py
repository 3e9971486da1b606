"""The paper's results as data, files and a summary."""

import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.errors import InputError
from fastdvh._report.bounds.result import BoundResult
from fastdvh._report.paper.data import MODEL_NAMES, STAND_INS, PaperData, PaperPoint
from fastdvh._report.writers import FORMAT_VERSION, write_figure, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PaperResult(PaperData):
    """What `paper` found. `points` are the MIPs' results, and `curves` the geometry-free ones."""

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""

        def summary(model: str) -> dict[str, Any]:
            points = self.points_of(model)
            return {
                "seconds": sum(point.seconds for point in points),
                "solved": sum(point.status == "optimal" for point in points),
                "thresholds": len(points),
            }

        def curve(result: BoundResult) -> dict[str, Any]:
            document = result.to_dict()
            return {key: document[key] for key in ("method", "reading", "limits")} | {
                key: [point[key] for point in document["points"]]
                for key in ("tau", "lower", "upper")
            }

        return {
            "format_version": FORMAT_VERSION,
            "note": STAND_INS,
            "solver": self.solver,
            "models": {model: summary(model) for model in MODEL_NAMES},
            "points": [asdict(point) for point in self.points],
            "curves": {name: curve(result) for name, result in self.curves.items()},
        }

    def summary(self) -> str:
        """Each model's time, and what was left unsolved."""
        models = self.to_dict()["models"]
        lines = [f"{'Model on the toy organ':<38}{'Solved':>9}{'Seconds':>10}"]
        for model, found in models.items():
            solved = f"{found['solved']} of {found['thresholds']}"
            lines.append(f"{MODEL_NAMES[model]:<38}{solved:>9}{found['seconds']:>10.2f}")
        if any(found["solved"] < found["thresholds"] for found in models.values()):
            lines.append(
                "Unsolved points ran out of --time-limit. Their values are only upper bounds on "
                "the model's optimum, and solving them would take longer than shown."
            )
        return "\n".join([*lines, STAND_INS])

    def plot(self, figure: int = 10) -> "Figure":
        """One figure, by its number in the paper."""
        from fastdvh._report.paper.figures import FIGURES, draw

        if figure not in FIGURES:
            raise InputError(f"the figures are {', '.join(map(str, FIGURES))}, not {figure!r}")
        return draw(self, figure)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``paper.json``, ``paper.csv`` and each figure, as ``figure_05.png``."""
        from fastdvh._report.paper.figures import FIGURES

        write_result(Path(folder, "paper"), self.to_dict(), [x.name for x in fields(PaperPoint)])
        for number in FIGURES:
            write_figure(Path(folder) / f"figure_{number:02}.png", self.plot(number))
