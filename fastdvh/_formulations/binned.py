"""The paper's three formulations. They differ in which histogram the moment limits bind."""

from abc import abstractmethod

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.paper import Reading
from fastdvh._formulations.base import Formulation, Layout, Start
from fastdvh._formulations.bins import Bins, Histogram, add_frequency, add_histogram
from fastdvh._formulations.dose import add_beside_moments, add_tails
from fastdvh._formulations.options import ModelOptions
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables

# A bin that costs this many budgets is as good as closed, and a lower cost only relaxes.
_MAX_COST = 1e7


class _Binned(Formulation):
    readings: tuple[Reading, ...] = ("dominated", "upper")

    def build(self, model: Model, problem: Problem, options: ModelOptions) -> Layout:
        bins = Bins.of(problem, options)
        beside = add_beside_moments(model, problem)
        weights, dose = beside.weights, beside.doses[0]
        real = add_histogram(model, "", dose, problem.shares, bins)
        bound, spurious = self.bound_histogram(model, problem, real)
        add_moment_limits(model, problem, bins, bound)

        tails, by_voxel = problem.limits.mean_tails, options.tail_form != "frequency"
        for number, (at, budget) in enumerate(() if by_voxel else tails):
            tail = np.maximum(bins.low - at, 0) @ real.frequency
            model.constrain(f"mean_tail{number}_binned", tail <= budget)
        excesses = add_tails(model, problem, dose, tails if by_voxel else ())

        def at_threshold(model: Model, tau: float) -> None:
            model.maximise(real.frequency[int(bins.holding(tau)) :].sum())

        def start(plan: Floats, _tau: float) -> Start:
            given, shares = problem.dose(plan), problem.shares
            values: Start = [*beside.values(plan), *_histogram_values(real, given, shares)]
            above = problem.blocks[0].dominating(given)
            if spurious is not None:
                values += _histogram_values(spurious, above, shares)
            elif bound is not real.frequency:
                values.append((bound, _volumes(bins, above, shares)))
            return values + [pair for one in excesses for pair in one.values(given, shares)]

        return Layout(weights, at_threshold, start)

    @abstractmethod
    def bound_histogram(
        self, model: Model, problem: Problem, real: Histogram
    ) -> tuple[Variables, Histogram | None]:
        """The frequencies that the moment limits bind, and any second assignment behind them."""


class Geometry(_Binned):
    """(MIP Geometry): the real dose's own histogram has the moments."""

    name = "geometry"
    readings = ("relaxed", "upper")

    def bound_histogram(
        self, model: Model, problem: Problem, real: Histogram
    ) -> tuple[Variables, None]:
        return real.frequency, None


class Voxel(_Binned):
    """(MIP Voxel-Geometry): a spurious dose has the moments, and dominates voxel by voxel."""

    name = "voxel"

    def bound_histogram(
        self, model: Model, problem: Problem, real: Histogram
    ) -> tuple[Variables, Histogram]:
        above = model.variables("spurious_dose", real.dose.shape, upper=problem.limits.cap)
        spurious = add_histogram(model, "spurious_", above, problem.shares, real.bins)
        model.constrain("coupling", above >= real.dose)
        return spurious.frequency, spurious


class Frequency(_Binned):
    """(MIP Frequency-Geometry): a spurious histogram has the moments, and dominates as a DVH."""

    name = "frequency"

    def bound_histogram(
        self, model: Model, problem: Problem, real: Histogram
    ) -> tuple[Variables, None]:
        spurious = add_frequency(model, "spurious_frequency", real.bins)
        up_to = np.tri(spurious.size)
        model.constrain("coupling", up_to @ spurious <= up_to @ real.frequency)
        return spurious, None


def _histogram_values(histogram: Histogram, dose: Floats, shares: Floats) -> Start:
    return [
        (histogram.dose, dose),
        (histogram.binaries, histogram.values(dose)),
        (histogram.frequency, _volumes(histogram.bins, dose, shares)),
    ]


def _volumes(bins: Bins, dose: Floats, shares: Floats) -> Floats:
    return np.bincount(bins.holding(dose), shares, bins.low.size).astype(np.float64)


def add_moment_limits(model: Model, problem: Problem, bins: Bins, frequency: Variables) -> None:
    """The moment limits, with each bin charged the least that a dose in it can cost."""
    limits, low, high = problem.limits, bins.low, bins.high
    model.constrain("mean_at_most", low @ frequency <= limits.mean_high)
    model.constrain("mean_at_least", high @ frequency >= limits.mean_low)
    for number, (order, budget) in enumerate(limits.moments):
        costs = np.minimum(low**order / max(budget, 1e-300), _MAX_COST)
        model.constrain(f"moment{number}", costs @ frequency <= 1)
    for number, shift in enumerate(limits.shifts):
        if limits.reading == "upper":  # Only a known mean turns a tail into the paper's distance.
            costs, budget = np.maximum(low - shift.at, 0), shift.budget
        else:
            costs = np.abs(np.clip(shift.at, low, high) - shift.at)
            budget = limits.absolute_budget(shift)
        model.constrain(f"shift{number}", costs @ frequency <= budget)
    for number, (function, budget) in enumerate(limits.functions):
        costs = function.minimum(low, np.minimum(high, 1.0))
        scale = max(np.abs(costs).max(), abs(budget), 1e-300)
        model.constrain(f"function{number}", (costs / scale) @ frequency <= budget / scale)
