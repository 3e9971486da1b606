"""The rows that a step must multiply.

A row that is far from its block's only limits, a floor or a cap, has no multiplier, so leaving it
out changes no step. It joins once some lane brings it near.
"""

from collections.abc import Collection

import numpy as np

from fastdvh._core.arrays import Bools, Ints, Singles
from fastdvh._engine.limit_table import LimitTable
from fastdvh._engine.products import LaneMatrix, lane_array
from fastdvh._engine.space import Space

_JOINS, _LEAVES = 0.1, 0.3  # distances from a limit
_FEW_ENTRIES = 300_000  # Choosing among a block's rows costs more than multiplying this many.


class WorkingSet:
    """`rows` are numbered through all blocks. `doses` has each lane's, as of the last `survey`."""

    def __init__(self, space: Space, table: LimitTable, lanes: int, threads: int) -> None:
        self._space, self._table, self._shape = space, table, (lanes, threads)
        self._sizes = np.diff(table.row_starts)
        small = np.array([space.wide or rows.entries <= _FEW_ENTRIES for rows in space.blocks])
        self._whole: Bools = small | (np.diff(table.limit_starts) > 0)
        self._surveyed = ~self._redundant()
        self.rows: Ints = np.flatnonzero(np.repeat(self._whole, self._sizes))
        self.matrix = self._matrix(self.rows)
        self.doses = np.zeros((lanes, space.shares.size), dtype=np.float32)

    @property
    def is_everything(self) -> bool:
        """Whether no row can be left out."""
        return bool(self._whole.all())

    def survey(self, weights: Singles) -> int:
        """Bring `doses` up to date, and return the entries that it read."""
        due = self._surveyed.copy()
        due[self.rows] = True
        rows = np.flatnonzero(due)
        matrix = self.matrix if rows.size == self.rows.size else self._matrix(rows)
        self.doses[:, rows] = matrix.times(weights, lane_array(rows.size, len(self.doses))).T
        return matrix.entries

    def renew(self, pressing: Bools, wanted: Collection[int]) -> Ints | None:
        """Keep the `pressing` rows, and take in the near ones and all of the `wanted` blocks.

        Return the rows as they were, if they have changed.
        """
        spans = self._table.spans
        lows = np.repeat(np.where(spans["low_give"], spans["low"], -np.inf), self._sizes)
        highs = np.repeat(spans["high"], self._sizes)
        room = np.minimum(self.doses.min(axis=0) - lows, highs - self.doses.max(axis=0))
        chosen = room < _JOINS
        chosen[self.rows] = pressing | (room[self.rows] < _LEAVES)
        whole = self._whole | np.isin(np.arange(self._whole.size), list(wanted))
        chosen = np.flatnonzero(chosen & self._surveyed | np.repeat(whole, self._sizes))
        if np.array_equal(chosen, self.rows):
            return None
        before, self.rows, self.matrix = self.rows, chosen, self._matrix(chosen)
        return before

    def _redundant(self) -> Bools:
        """The rows that have only a cap, and whose voxel another block caps at least as tightly."""
        blocks, spans = self._space.blocks, self._table.spans
        optional = ~self._whole & (spans["low_give"] == 0)
        caps, redundant = np.full(blocks[0].whole.shape[0], np.inf), {}
        for at in np.lexsort((self._sizes, spans["high"], optional)):
            redundant[at] = optional[at] & (caps[blocks[at].numbers] <= spans[at]["high"])
            np.minimum.at(caps, blocks[at].numbers, spans[at]["high"])
        return np.concatenate([redundant[at] for at in range(len(blocks))])

    def _matrix(self, rows: Ints) -> LaneMatrix:
        sets, starts = [], self._table.row_starts
        for number, own in enumerate(np.split(rows, rows.searchsorted(starts[1:-1]))):
            block = self._space.blocks[number]
            whole = own.size == block.numbers.size
            sets.append(
                (block, self._space.tiles(number)) if whole else (block[own - starts[number]], None)
            )
        return LaneMatrix(sets, *self._shape)
