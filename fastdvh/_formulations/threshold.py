"""The exact formulation: no bins, and one binary per distinct row that a beamlet reaches."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats
from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Formulation, Layout, Start
from fastdvh._formulations.convex import ConvexLimits, tangents_for
from fastdvh._formulations.dose import add_dose
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.tangents import Tangents
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables


@dataclass(frozen=True, kw_only=True)
class ThresholdLayout(Layout):
    """With the parts that the tangent loop needs."""

    hot: Variables
    tangents: list[Tangents]


class Threshold(Formulation):
    """Maximise the volume of the voxels that are held at τ or above."""

    name = "threshold"
    readings = ("dominated", "relaxed", "upper")
    merges_rows = True
    exact = True

    def build(self, model: Model, problem: Problem, options: ModelOptions) -> ThresholdLayout:
        shares, reached = problem.shares, np.flatnonzero(problem.reached)
        weights, dose = add_dose(model, problem)
        limits = ConvexLimits(model, problem, dose, tangents_for(problem))
        hot = model.binaries("hot", reached.size)
        # One expression per row of the organ: its binary, or 0 if it has none.
        starts = np.concatenate([[0], np.cumsum(problem.reached)])
        picker = (np.ones(reached.size), np.arange(reached.size), starts)
        is_hot = scipy.sparse.csr_array(picker, shape=(shares.size, reached.size)) @ hot

        # These rows stay loaded, and each threshold gives them their terms in `hot`.
        reach = model.constrain("reach", dose[reached] >= 0)
        floors = [
            (model.constrain(f"{excess.name}_hot", excess[reached] >= 0), start, limit)
            for excess, start, limit in (*limits.shifts, *limits.mean_tails, *limits.cvars)
        ]
        first_tangents = [
            (
                model.constrain(f"moment{number}_tangent", limits.tangent_rows(number)),
                is_hot[lines.voxels],
            )
            for number, lines in enumerate(limits.tangents)
        ]
        volume = shares[reached] @ hot

        def at_threshold(model: Model, tau: float) -> None:
            if tau > 1e-8:  # A solver would drop less, and that only relaxes.
                model.add_terms(reach, -tau * hot)
            # A hot voxel uses at least what a dose of τ does. That is implied for whole binaries,
            # and lifts the relaxation to the geometry-free bound.
            for rows, start, limit in floors:
                least = tau - (limit.budget if isinstance(start, Variables) else limit.at)
                if least > 1e-5:
                    model.add_terms(rows, -least * hot)
            for number, (rows, owners) in enumerate(first_tangents):
                lines, first = limits.tangents[number], rows.size
                lifts = lines.lifts(tau)
                model.add_terms(rows, -lifts[:first] * owners)
                if lifts.size > first:
                    lift = lifts[first:] * is_hot[lines.voxels[first:]]
                    model.constrain(f"moment{number}_cut", limits.tangent_rows(number, first, lift))
            unreached = shares[~problem.reached].sum() if tau <= 0 else 0.0
            model.maximise(volume + unreached)

        def start(plan: Floats, tau: float) -> Start:
            given = problem.dose(plan)
            return [
                (weights, plan),
                (dose, given),
                (hot, given[reached] >= tau),
                *limits.values(given),
            ]

        return ThresholdLayout(weights, at_threshold, start, hot=hot, tangents=limits.tangents)
