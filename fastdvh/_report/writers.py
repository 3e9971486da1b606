"""Writing a result's document, table and figure."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.files import atomic_path, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def write_table(
    path: Path,
    columns: Sequence[str],
    rows: Iterable[dict[str, Any]],
    version: int = FORMAT_VERSION,
) -> None:
    """Write these columns of each row as CSV, with the format's version."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, "format_version"])
    writer.writerows([*(row[column] for column in columns), version] for row in rows)
    write_text(path, text.getvalue())


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a figure in the format that the suffix names."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)


def write_result(
    stem: Path, document: dict[str, Any], columns: Sequence[str], figure: "Figure"
) -> None:
    """Write a document, its points as a table, and its figure."""
    write_json(stem.with_suffix(".json"), document)
    write_table(stem.with_suffix(".csv"), columns, document["points"])
    write_figure(stem.with_suffix(".png"), figure)
