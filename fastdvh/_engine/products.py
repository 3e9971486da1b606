"""Products of some rows with all lanes at once, in single precision. No proof uses them."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import Chosen, Rows, parts
from fastdvh._core.threads import run_jobs
from fastdvh._engine import tiles
from fastdvh._engine.simd import Width, add_scaled, load, store, zeros
from fastdvh._engine.tiles import Tiles, all_zero

_CACHE_LINE = 64
_WORK_PER_THREAD = 2_000_000  # entries × lanes, below which another thread costs more than it saves


def lane_array(rows: int, lanes: int) -> Singles:
    """Zeros of shape (rows, lanes), that start on a cache line."""
    raw = np.zeros(rows * lanes + _CACHE_LINE // 4, dtype=np.float32)
    skip = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    return raw[skip : skip + rows * lanes].reshape(rows, lanes)


class _Piece(NamedTuple):
    """One thread's consecutive rows of one block."""

    gather: Callable[..., None]
    scatter: Callable[..., None]
    rows: slice


class LaneMatrix:
    """Sets of rows of one float32 matrix, stacked. It copies nothing."""

    def __init__(
        self, sets: Sequence[tuple[Rows, Tiles | None]], lanes: int, threads: int = 1
    ) -> None:
        """A set's tiles, if it has any, stand in for it. The threads share each set evenly."""
        first = sets[0][0]
        assert first.columns is not None
        assert first.scales is not None
        self.entries = sum(rows.entries for rows, _ in sets)
        threads = max(min(threads, self.entries * lanes // _WORK_PER_THREAD), 1)
        self._columns, self._scales = first.columns, first.scales.astype(np.float32)[:, None]
        self._spread = [lane_array(first.whole.shape[1], lanes) for _ in range(threads + 1)]
        self._width: Width = (0,) * lanes
        self._pieces: list[list[_Piece]] = [[] for _ in range(threads)]
        arrays, top = parts(first.whole), 0
        for rows, tiled in sets:
            count = rows.numbers.size
            cuts = [run.start // tiles.HEIGHT for run in rows.even_parts(threads)]
            bands = pairwise([*cuts, -(-count // tiles.HEIGHT)])
            for pieces, (low, high) in zip(self._pieces, bands, strict=True):
                own = slice(tiles.HEIGHT * low, min(tiles.HEIGHT * high, count))
                if tiled is None:
                    kernels = [
                        partial(k, (*arrays, rows.numbers[own])) for k in (_gather, _scatter)
                    ]
                else:
                    held = tiled._replace(starts=tiled.starts[low : high + 1])
                    kernels = [partial(k, held) for k in (tiles.gather, tiles.scatter)]
                if own.stop > own.start:
                    gather, scatter = kernels
                    pieces.append(_Piece(gather, scatter, slice(top + own.start, top + own.stop)))
            top += count
        self.rows = top

    def times(self, weights: Singles, out: Singles) -> Singles:
        """out = A @ weights."""
        spread = self._spread[-1]
        spread[self._columns] = weights * self._scales

        def work(pieces: list[_Piece]) -> None:
            for piece in pieces:
                piece.gather(spread, out[piece.rows], self._width)

        run_jobs([partial(work, pieces) for pieces in self._pieces], len(self._pieces))
        return out

    def transpose_times(self, doses: Singles, out: Singles) -> Singles:
        """out = Aᵀ @ doses."""

        def work(pieces: list[_Piece], sums: Singles) -> None:
            sums.fill(0)
            for piece in pieces:
                piece.scatter(doses[piece.rows], sums, self._width)

        total, *others = sums = self._spread[:-1]
        run_jobs([partial(work, *pair) for pair in zip(self._pieces, sums, strict=True)], len(sums))
        for other in others:
            total += other
        np.multiply(total.take(self._columns, axis=0), self._scales, out=out)
        return out


@fast_kernel
def _gather(chosen: Chosen, weights: Singles, out: Singles, width: Width) -> None:
    starts, columns, values, rows = chosen
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for place, row in enumerate(rows):
        # Four running sums hide the latency of each multiply-add.
        a, b, c, d = zeros(width), zeros(width), zeros(width), zeros(width)
        at, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while at + three < end:
            a = add_scaled(a, values[at], load(weights, columns[at], width))
            b = add_scaled(b, values[at + one], load(weights, columns[at + one], width))
            c = add_scaled(c, values[at + two], load(weights, columns[at + two], width))
            d = add_scaled(d, values[at + three], load(weights, columns[at + three], width))
            at += four
        while at < end:
            a = add_scaled(a, values[at], load(weights, columns[at], width))
            at += one
        store(out, place, add_scaled(add_scaled(a, 1, b), 1, add_scaled(c, 1, d)))


@fast_kernel
def _scatter(chosen: Chosen, doses: Singles, out: Singles, width: Width) -> None:
    starts, columns, values, rows = chosen
    for place, row in enumerate(rows):
        if all_zero(doses, place, place + 1, width):
            continue
        dose = load(doses, place, width)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            store(out, columns[at], add_scaled(load(out, columns[at], width), values[at], dose))
