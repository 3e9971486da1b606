"""Writing a result's document, table and figure."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.documents import document
from fastdvh._core.files import atomic_path, write_text
from fastdvh._core.text import for_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_Rows = Iterable[dict[str, Any]]


def versioned(result: Any, *left_out: str) -> dict[str, Any]:
    """A result's public fields, and the format's version."""
    return {"format_version": FORMAT_VERSION} | document(result, *left_out)


def write_table(
    path: Path, columns: Sequence[str], rows: _Rows, version: int = FORMAT_VERSION
) -> None:
    """Write these columns of each row as CSV, with the format's version."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    safe = cache(for_csv)
    writer.writerow([*map(safe, columns), "format_version"])
    for cells in ([row[column] for column in columns] for row in rows):
        writer.writerow([*(safe(x) if isinstance(x, str) else x for x in cells), version])
    write_text(path, text.getvalue())


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a figure in the format that the suffix names."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)


def write_result(
    stem: Path, whole: dict[str, Any], columns: Sequence[str], rows: _Rows = ()
) -> None:
    """Write a document, and as a table these rows or else its points."""
    write_json(stem.with_suffix(".json"), whole)
    write_table(stem.with_suffix(".csv"), columns, rows or whole["points"])


def arrow_table(kinds: dict[str, type], rows: _Rows, version: int = FORMAT_VERSION) -> Any:
    """Columns of these types, and the format's version."""
    import pyarrow as pa

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    schema = pa.schema([(k, types[kind]) for k, kind in (kinds | {"format_version": int}).items()])
    return pa.Table.from_pylist([row | {"format_version": version} for row in rows], schema)


def write_parquet(path: Path, table: Any) -> None:
    """Write an Arrow table."""
    import pyarrow.parquet

    with atomic_path(path) as scratch:
        pyarrow.parquet.write_table(table, scratch)
