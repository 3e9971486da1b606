"""The rows that `profile` and `scale` measure, and their files."""

import csv
import io
import os
from collections import Counter
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, get_args

from fastdvh._core.errors import InputError
from fastdvh._core.files import atomic_path, write_text
from fastdvh._core.text import for_csv
from fastdvh._report.profiles.data import ProfileData, ProfileRow
from fastdvh._report.writers import write_figure, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True)
class ProfileResult(ProfileData):
    """One row per formulation, bin assignment, solver and threshold."""

    _stem: ClassVar[str] = "profile"

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return {"format_version": FORMAT_VERSION, "runs": [asdict(row) for row in self.rows]}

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
        write_json(stem.with_suffix(".json"), self.to_dict())
        self.write_rows(stem.with_suffix(".csv"))
        write_figure(stem.with_suffix(".png"), self.plot())

    def write_rows(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to a ``.parquet`` or ``.csv`` file."""
        path = Path(path)
        check_rows_path(path)
        kinds = {f.name: (get_args(f.type) or (f.type,))[0] for f in fields(ProfileRow)}
        kinds["format_version"] = int
        records = [asdict(row) | {"format_version": FORMAT_VERSION} for row in self.rows]
        if path.suffix.lower() == ".csv":
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(kinds)
            for record in records:
                writer.writerow(for_csv(v) if isinstance(v, str) else v for v in record.values())
            write_text(path, text.getvalue())
            return
        import pyarrow
        import pyarrow.parquet

        types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
        schema = pyarrow.schema([(name, types[kind]) for name, kind in kinds.items()])
        with atomic_path(path) as scratch:
            pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records, schema), scratch)


def check_rows_path(path: Path) -> None:
    """Raise InputError unless the name asks for a format that rows are written in."""
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"cannot write rows to {path}: its name must end in .parquet or .csv")
