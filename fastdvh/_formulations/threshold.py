"""The exact formulation: no bins, and one binary per distinct row that a beamlet reaches."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER
from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Formulation, Layout, Start
from fastdvh._formulations.convex import ConvexLimits
from fastdvh._formulations.excess import Excess
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.tangents import Tangents, tangents_for
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables


@dataclass(frozen=True, kw_only=True)
class ThresholdLayout(Layout):
    """With the parts that tangents and cuts need."""

    held: Variables
    dose: Variables
    tangents: list[Tangents]
    excesses: list[tuple[int, Excess]]


class Threshold(Formulation):
    """Maximise the volume of the voxels that are held at τ or beyond: above it, or else below."""

    name = "threshold"
    readings = ("dominated", "relaxed", "upper")
    merges_rows = True
    exact = True

    def build(self, model: Model, problem: Problem, options: ModelOptions) -> ThresholdLayout:
        shares, reached, side = problem.shares, np.flatnonzero(problem.reached), problem.side
        tangents = tangents_for(problem)
        limits = ConvexLimits(model, problem, tangents)
        held = model.binaries("hot" if side == OVER else "cold", reached.size)
        # One expression per row of the organ: its binary, or 0 if it has none.
        starts = np.concatenate([[0], np.cumsum(problem.reached)])
        picker = (np.ones(reached.size), np.arange(reached.size), starts)
        is_held = scipy.sparse.csr_array(picker, shape=(shares.size, reached.size)) @ held

        # These rows stay loaded, and each threshold gives them their terms in `held`.
        lenient = problem.voxel_ranges[0][side != OVER][reached]
        reach = model.constrain("reach", side * limits.doses[0][reached] >= side * lenient)
        floors = [
            (model.constrain(f"{one.variables.name}_held", one.variables[reached] >= 0), one)
            for block, one in limits.excesses
            if block == 0
        ]
        first_tangents = [model.constrain(f"{c.name}_tangent", c.rows()) for c in limits.curves]
        owners = [is_held[lines.voxels] if not lines.item[0] else None for lines in tangents]
        volume = shares[reached] @ held

        def at_threshold(model: Model, tau: float) -> None:
            way = side * (tau - lenient)  # A solver would drop a short one, which only relaxes.
            model.add_terms(reach, np.where(way > 1e-8, -way, 0.0) * held)
            # A held voxel uses at least what a dose of τ does. That is implied for whole binaries,
            # and lifts the relaxation to the geometry-free bound.
            for rows, excess in floors:
                if (least := excess.least(tau, side)) > 1e-5:
                    model.add_terms(rows, -least * held)
            for curved, rows, own in zip(limits.curves, first_tangents, owners, strict=True):
                lines, first, lifts = curved.lines, rows.size, curved.lines.lifts(tau, side)
                if own is not None:
                    model.add_terms(rows, -lifts[:first] * own)
                if lifts.size > first:
                    lift = 0.0 if own is None else lifts[first:] * is_held[lines.voxels[first:]]
                    model.constrain(f"{curved.name}_cut", curved.rows(first, lift))
            unreached = shares[~problem.reached].sum() if side * tau <= 0 else 0.0
            model.maximise(volume + unreached)

        def start(plan: Floats, tau: float) -> Start:
            return [*limits.values(plan), (held, side * (problem.dose(plan)[reached] - tau) >= 0)]

        return ThresholdLayout(
            limits.weights,
            at_threshold,
            start,
            held=held,
            dose=limits.doses[0],
            tangents=tangents,
            excesses=limits.excesses,
        )
