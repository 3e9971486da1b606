"""Count, allocate once and fill: from constraints to CSR arrays, tile by tile."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.cpus import usable_cores
from fastdvh._model.expressions import Constraint
from fastdvh._model.kernels import place_rows
from fastdvh._model.sparse_model import SparseRows
from fastdvh._model.terms import Listed, StridedTile

Job: TypeAlias = Callable[[], None]

# Each term passes over its tile, so a tile must stay in the cache.
TILE_ENTRIES = 1 << 18
# Below this, starting a thread costs more than it saves.
ENTRIES_PER_THREAD = 1 << 20
_MAX_THREADS = 8


def count_entries(constraint: Constraint) -> int:
    """The non-zeros of these rows."""
    return sum(term.count() for term in constraint.terms)


def plan_rows(constraints: Sequence[Constraint]) -> tuple[SparseRows, list[Job]]:
    """Untouched arrays of the final size, and independent jobs that fill them."""
    counts = [count_entries(constraint) for constraint in constraints]
    height, entries = sum(prod(constraint.shape) for constraint in constraints), sum(counts)
    rows = SparseRows(
        starts=np.empty(height + 1, dtype=np.int32),
        columns=np.empty(entries, dtype=np.int32),
        values=np.empty(entries),
        lower=np.empty(height),
        upper=np.empty(height),
    )
    rows.starts[-1] = entries
    jobs: list[Job] = []
    row = position = 0
    for constraint, count in zip(constraints, counts, strict=True):
        if not (size := prod(constraint.shape)):
            continue
        length = constraint.shape[0] if constraint.shape else 1
        stride = max(length * TILE_ENTRIES // (count + size), 1)
        for first in range(0, length, stride):
            last = min(first + stride, length)
            tiles = [term.tile(first, last) for term in constraint.terms]
            lower, upper = (
                (np.broadcast_to(side, constraint.shape)[first:last] if side.ndim else side)
                for side in (constraint.lower, constraint.upper)
            )
            shape = (last - first, size // length)
            jobs.append(partial(_fill_tile, rows, row, position, shape, tiles, lower, upper))
            row += prod(shape)
            position += sum(tile.count() for tile in tiles)
    return rows, jobs


def run_jobs(jobs: list[Job], entries: int, threads: int | None = None) -> None:
    """Run the jobs, on several threads if there are many entries."""
    if threads is None:
        threads = min(usable_cores(), _MAX_THREADS, entries // ENTRIES_PER_THREAD)
    if threads <= 1:
        _run(jobs)
        return
    # Neighbouring tiles share huge pages, and a thread waits while another clears one. So each
    # thread takes a long run of tiles.
    run = -(-len(jobs) // (4 * threads))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(_run, (jobs[at : at + run] for at in range(0, len(jobs), run))))


def assemble_rows(*constraints: Constraint) -> SparseRows:
    """The arrays of rows to add to a loaded model."""
    rows, jobs = plan_rows(constraints)
    run_jobs(jobs, rows.values.size)
    return rows


def _run(jobs: list[Job]) -> None:
    for job in jobs:
        job()


def _fill_tile(
    rows: SparseRows,
    row: int,
    position: int,
    shape: tuple[int, int],
    tiles: list[StridedTile | Listed],
    lower: Floats,
    upper: Floats,
) -> None:
    here = slice(row, row + prod(shape))
    lengths = np.empty(shape, dtype=np.int32)
    lengths[:] = sum(tile.lengths() for tile in tiles)
    cursor = lengths.ravel()
    place_rows(cursor, position, rows.starts[here])
    for tile in tiles:
        tile.fill(cursor, rows.columns, rows.values)
    for side, bound in ((rows.lower, lower), (rows.upper, upper)):
        side[here].reshape(bound.shape or -1)[:] = bound
