"""Dose bins, and the three ways to assign voxels to them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._formulations.options import ModelOptions
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Bins:
    """Closed dose intervals. Each starts a tolerance early, since a voxel counts from there."""

    low: Floats
    high: Floats
    assignment: str

    @classmethod
    def of(cls, problem: Problem, options: ModelOptions) -> Self:
        """The bins that the options ask for."""
        edges = np.arange(options.bins + 1) / options.bins
        if options.relative_edges is not None:
            edges = np.union1d(options.relative_edges, [0.0, 1.0])
        low = np.maximum(edges[:-1] - (TOLERANCE + _ROUNDING), 0.0)
        return cls(low, np.append(edges[1:-1], problem.limits.cap), options.assignment)

    def holding(self, dose: Floats | float) -> Ints:
        """The highest bin that holds each dose. Off the grid, that is the grid point below."""
        return np.asarray(np.maximum(np.searchsorted(self.low, dose, side="right") - 1, 0))


class Histogram(NamedTuple):
    """The volume of a dose in each bin, and the binaries behind it."""

    dose: Variables
    bins: Bins
    frequency: Variables
    binaries: Variables

    def values(self, dose: Floats) -> Bools:
        """The binaries' values at a dose."""
        held, numbers = self.bins.holding(dose)[:, None], np.arange(self.binaries.shape[1])
        return np.asarray(
            held > numbers if self.bins.assignment == "incremental" else held == numbers
        )


def add_frequency(model: Model, name: str, bins: Bins) -> Variables:
    """Add a volume fraction per bin."""
    frequency = model.variables(name, bins.low.size, upper=1.0)
    model.constrain(f"{name}_total", frequency.sum() == 1)
    return frequency


def add_histogram(
    model: Model, prefix: str, dose: Variables, shares: Floats, bins: Bins
) -> Histogram:
    """Put every voxel in a bin that holds its dose, and add up the volume in each."""
    frequency = add_frequency(model, f"{prefix}frequency", bins)
    low, high, numbers = bins.low, bins.high, np.arange(bins.low.size)
    sizes = shares / shares.max()  # Equal volumes give the paper's coefficients, 1 and |H|.
    total = sizes.sum()

    if bins.assignment == "incremental":
        past = model.binaries(f"{prefix}past_edge", (dose.size, low.size - 1))
        model.constrain(f"{prefix}edge_order", past[:, 1:] <= past[:, :-1])
        model.constrain(f"{prefix}bin_low", dose >= past @ np.diff(low))
        model.constrain(f"{prefix}bin_high", dose <= high[0] + past @ np.diff(high))
        beyond = (numbers > numbers[:-1, None]) @ frequency
        model.constrain(f"{prefix}bin_volume", sizes @ past == total * beyond)
        return Histogram(dose, bins, frequency, past)

    inside = model.binaries(f"{prefix}in_bin", (dose.size, low.size))
    if bins.assignment == "aggregated":
        model.constrain(f"{prefix}bin_low", dose >= inside @ low)
        model.constrain(f"{prefix}bin_high", dose <= inside @ high)
    else:
        cap = high[-1]
        model.constrain(f"{prefix}bin_low", dose[:, None] >= low * inside)
        model.constrain(f"{prefix}bin_high", dose[:, None] <= cap - (cap - high) * inside)
    model.constrain(f"{prefix}one_bin", inside.sum(axis=1) == 1)
    model.constrain(f"{prefix}bin_volume", sizes @ inside == total * frequency)
    return Histogram(dose, bins, frequency, inside)
