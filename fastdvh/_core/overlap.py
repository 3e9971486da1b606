"""Sets of rows that overlap, worked on so that each distinct row is read once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.rows import Rows

_REMEMBERED = 4  # A plan is judged and then counted, and many lines start from one plan.


class Overlap:
    """The union of some sets of rows. Sets of different matrices or columns are kept apart."""

    def __init__(self, sets: Sequence[Rows], remembered: int = _REMEMBERED) -> None:
        alike: dict[tuple[int, ...], list[int]] = {}
        for at, rows in enumerate(sets):
            alike.setdefault((id(rows.whole), id(rows.columns), id(rows.scales)), []).append(at)
        self.unions: list[Rows] = []
        places: dict[int, Ints] = {}
        for members in alike.values():
            first, before = sets[members[0]], sum(union.numbers.size for union in self.unions)
            used = np.zeros(first.whole.shape[0], dtype=bool)
            for at in members:
                used[sets[at].numbers] = True
            ranks = before + np.cumsum(used) - 1
            places |= {at: ranks[sets[at].numbers] for at in members}
            self.unions.append(replace(first, numbers=np.flatnonzero(used)))
        # For each set, where its rows are in the `unions`, laid end to end.
        self.places = [places[at] for at in range(len(sets))]
        self._sets, self._remembered, self._products = sets, remembered, dict[bytes, Floats]()

    def times(self, weights: Floats, chosen: Sequence[int] | None = None) -> list[Floats]:
        """Each set, or each `chosen` one, times a vector. A recent vector costs no pass."""
        key, known = np.asarray(weights, dtype=np.float64).tobytes(), self._products
        if (product := known.get(key)) is None:
            if chosen is not None:
                return Overlap([self._sets[at] for at in chosen]).times(weights)
            product = np.concatenate([union.times(weights) for union in self.unions])
        # Replaced and never changed, since threads share it.
        others = [pair for pair in known.items() if pair[0] != key]
        self._products = dict([*others, (key, product)][-self._remembered :])
        return [product[self.places[at]] for at in chosen or range(len(self._sets))]

    def transpose_times(self, row_weights: Sequence[Floats]) -> Floats:
        """The sum of every set's rows, each times its weight."""
        ends = np.cumsum([union.numbers.size for union in self.unions])
        summed = np.bincount(np.concatenate(self.places), np.concatenate(row_weights), ends[-1])
        pieces = zip(self.unions, np.split(summed.astype(np.float64), ends[:-1]), strict=True)
        return np.asarray(np.sum([union.transpose_times(own) for union, own in pieces], axis=0))
