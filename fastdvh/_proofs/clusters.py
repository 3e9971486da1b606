"""Grouping rows that plans dose alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.jit import kernel
from fastdvh._core.rows import Chosen, Rows


@dataclass(frozen=True)
class Clusters:
    """A partition of weighted rows. Labels run from 0 with none left out."""

    labels: Ints
    shares: Floats

    @classmethod
    def of(cls, keys: Ints, shares: Floats) -> Self:
        """One cluster for each distinct small, non-negative key."""
        return cls((np.cumsum(np.bincount(keys) > 0) - 1)[keys], shares)

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.labels.max()) + 1

    def totals(self, values: Reals | float = 1.0) -> Floats:
        """Each cluster's sum of share × value."""
        return np.bincount(self.labels, weights=self.shares * values).astype(np.float64)

    def means(self, values: Reals) -> Floats:
        """Each cluster's mean value, by volume."""
        return self.totals(values) / self.totals()

    def summed_rows(self, rows: Rows) -> Floats:
        """Each cluster's sum of share × row, dense."""
        kept = rows.factors != 0
        sums, labels = np.zeros((self.count, kept.sum())), self.labels.astype(np.int64)
        _sum_rows(rows.arrays, rows.factors, np.cumsum(kept) - 1, labels, self.shares, sums)
        return sums

    def split(self, values: Reals, losses: Floats, most: int) -> Self:
        """Split, at its mean value, each of the `most` clusters that lose most, if it loses any."""
        chosen = np.zeros(losses.size, dtype=bool)
        chosen[np.argsort(-losses)[: max(most, 0)]] = True
        chosen &= losses > 1e-12
        upper = chosen[self.labels] & (values > self.means(values)[self.labels])
        return self.of(2 * self.labels + upper, self.shares)

    def grown(self, features: Reals, count: int) -> Self:
        """Split by one row of `features` after another, widest first, until there are `count`."""
        clusters = self
        for turn in range(4 * count.bit_length()):
            if clusters.count >= count:
                break
            values = features[turn % len(features)]
            spread = clusters.totals(np.abs(values - clusters.means(values)[clusters.labels]))
            most = min(count - clusters.count, clusters.count // 2 + 1)
            clusters = clusters.split(values, spread, most)
        return clusters


@kernel
def _sum_rows(
    chosen: Chosen, factors: Floats, places: Ints, labels: Ints, shares: Floats, sums: Floats
) -> None:
    starts, columns, values, rows = chosen
    for own, row in enumerate(rows):
        total = sums[labels[own]]
        for at in range(starts[row], starts[row + 1]):
            column = columns[at]
            if factors[column] != 0:
                total[places[column]] += shares[own] * (values[at] * factors[column])
