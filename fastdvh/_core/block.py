"""One structure's rows and limits, in normalised dose."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.forms import ANY_DOSE, OVER, UNDER, Form
from fastdvh._core.judge import bound_dose, broken, dominating_level
from fastdvh._core.limits import Limit, dominating_mean
from fastdvh._core.rows import Rows

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Block:
    """Rows whose dose must obey some limits."""

    name: str
    rows: Rows  # in the one matrix that all blocks share
    shares: Floats  # each row's volume; they sum to 1
    volume_step: float  # every DVH value is a multiple of this; 0 if there is no such step
    limits: tuple[Limit, ...]
    reach: Floats  # each row's dose with every weight at its limit
    raised_to: float = 0.0  # under `dominated`, the mean of the dose that the moments bind
    parent: str | None = None
    parent_rows: Ints | None = None  # for each row, the equal row of the parent
    voxel_rows: Ints | None = None  # each of the structure's voxels' row, if some have merged
    slack: float = 0.0  # how far `widened` has eased the limits

    @property
    def matrix(self) -> Sparse:
        """A copy of its rows with no stored zeros, made on first use."""
        return self.rows.csr

    @property
    def reached(self) -> Bools:
        """Which rows some beamlet reaches."""
        return self.reach > 0

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        """The convex limits."""
        return forms_of(self.limits)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest dose that its bounds allow."""
        return span_of(self.forms)

    @cached_property
    def voxel_range(self) -> tuple[Floats, Floats]:
        """Each row's floor and cap: from the weights' limits, and from each limit by itself."""
        low, high = self.span
        caps = np.minimum(self.reach, farthest(self.forms, OVER, self.shares, low))
        caps = np.minimum(caps * (1 + _ROUNDING), high)
        floors = farthest(self.forms, UNDER, self.shares, float(caps.max()))
        return np.maximum(floors - _ROUNDING * (1 + caps.max()), low), caps

    def dose(self, plan: Floats) -> Floats:
        """Its dose, in double precision."""
        return self.rows.times(plan)

    def dominating(self, dose: Floats) -> Floats:
        """The dose that the moments bind: under ``dominated``, the best one above `dose`."""
        if not self.raised_to:
            return dose
        return np.maximum(dose, dominating_level(dose, self.shares, self.raised_to))

    def excess(self, limit: Limit, dose: Floats) -> float:
        """By how much a dose passes one limit."""
        return limit.excess(bound_dose(limit, dose, self.shares, self.raised_to), self.shares)

    def broken(self, dose: Floats) -> Iterator[Limit]:
        """The limits that a dose passes. Widen the block to allow a tolerance."""
        return broken(self.limits, dose, self.shares, self.raised_to)

    def widened(self, tolerance: float) -> Self:
        """The block with every limit eased."""
        limits = tuple(limit.widened(tolerance) for limit in self.limits)
        raised_to = self.raised_to and max(self.raised_to - tolerance, 0.0)
        return replace(self, limits=limits, raised_to=raised_to, slack=self.slack + tolerance)

    def under(self, limits: Iterable[Limit]) -> Self:
        """The block under other limits, which have been eased as far as its own."""
        limits = tuple(limits)
        return replace(self, limits=limits, raised_to=dominating_mean(limits, self.slack))


def forms_of(limits: Iterable[Limit]) -> tuple[Form, ...]:
    """The forms of those limits that are convex."""
    return tuple(limit.form for limit in limits if limit.form is not None)


def span_of(forms: Iterable[Form]) -> tuple[float, float]:
    """The lowest and the highest dose that the bounds among these forms allow."""
    return _common([form.span for form in forms])


def mean_span_of(forms: Iterable[Form]) -> tuple[float, float]:
    """The lowest and the highest mean dose that these forms state."""
    return _common([form.mean_span for form in forms])


def _common(spans: list[tuple[float, float]]) -> tuple[float, float]:
    lows, highs = zip(ANY_DOSE, *spans, strict=True)
    return max(lows), min(highs)


def farthest(forms: Iterable[Form], side: int, shares: Floats, rest: float) -> Floats:
    """The farthest dose on one side that each share of the volume can get, the rest at `rest`."""
    doses = [side * form.farthest(shares, rest) for form in forms if form.side == side]
    return np.asarray(side * np.min([np.full(shares.shape, np.inf), *doses], axis=0))


def most_beyond(forms: Iterable[Form], side: int, doses: Floats) -> Floats:
    """The largest volume at or beyond each dose that every form by itself allows.

    It is exact if no form opposes the other side, bounds apart.
    """
    forms = tuple(forms)
    rest = span_of(forms)[side == UNDER]
    volumes = [form.most_at(doses, rest) for form in forms if form.side == side]
    return np.asarray(np.min([np.ones_like(doses), *volumes], axis=0))
