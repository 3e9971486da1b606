"""The rows that `profile` and `scale` measure, and their files."""

import os
from collections import Counter
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, get_args

from fastdvh._core.errors import InputError
from fastdvh._report import writers
from fastdvh._report.profiles.data import ProfileData, ProfileRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ProfileResult(ProfileData):
    """One row per formulation, bin assignment, solver and threshold."""

    _stem: ClassVar[str] = "profile"

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "format_version": writers.FORMAT_VERSION,
            "runs": [asdict(row) for row in self.rows],
        }

    def summary(self) -> str:
        """How the runs ended, in one sentence."""
        ended = Counter(row.status.replace("_", " ") for row in self.rows)
        counts = ", ".join(f"{count} {status}" for status, count in ended.items())
        return f"{len(self.rows)} run{'s' * (len(self.rows) != 1)}: {counts}."

    def plot(self) -> "Figure":
        """The runs side by side."""
        from fastdvh._report.profiles.plot import plot_profile

        return plot_profile(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result as JSON, its rows as CSV and its plot into a folder."""
        stem = Path(folder, self._stem)
        writers.write_json(stem.with_suffix(".json"), self.to_dict())
        self.write_rows(stem.with_suffix(".csv"))
        writers.write_figure(stem.with_suffix(".png"), self.plot())

    def write_rows(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to a ``.parquet`` or ``.csv`` file."""
        path = Path(path)
        check_rows_path(path)
        kinds = {f.name: (get_args(f.type) or (f.type,))[0] for f in fields(ProfileRow)}
        if path.suffix.lower() == ".csv":
            writers.write_table(path, list(kinds), map(asdict, self.rows))
        else:
            writers.write_parquet(path, writers.arrow_table(kinds, map(asdict, self.rows)))


def check_rows_path(path: Path) -> None:
    """Raise InputError unless the name asks for a format that rows are written in."""
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"cannot write rows to {path}: its name must end in .parquet or .csv")
