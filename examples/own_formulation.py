"""A formulation of your own: doses rounded down to fixed levels, but an exact threshold.

Give this file to `sweep`, `profile`, `scale` or `export` as ``--formulation``. Under a protocol it
writes only the studied structure's part, and `add_dose` adds the rest.

A voxel takes the highest level that it reaches, and is charged each limit's value at that level.
That undercharges it, so the optimum is a valid upper bound under the `upper` reading.
"""

import numpy as np

from fastdvh.blocks import Formulation, Layout, add_dose, add_tail_limits


class Levels(Formulation):
    name = "levels"
    readings = ("upper",)
    merges_rows = True  # Voxels with equal rows have equal doses, so one can stand for all.

    def build(self, model, problem, options):
        limits, shares = problem.limits, problem.shares
        levels = np.linspace(0, limits.cap, options.bins + 1)

        weights, dose = add_dose(model, problem)
        add_tail_limits(model, problem, dose)
        model.constrain("mean", shares @ dose <= limits.mean_high)

        takes = model.binaries("takes", (dose.size, options.bins))
        model.constrain("one_level", takes.sum(axis=1) == 1)
        model.constrain("reaches_level", dose >= takes @ levels[:-1])
        model.constrain("below_next", dose <= takes @ levels[1:])

        volume = model.variables("volume", options.bins, upper=1)
        model.constrain("volume", shares @ takes == volume)
        for number, (order, budget) in enumerate(limits.moments):
            model.constrain(f"moment{number}", levels[:-1] ** order @ volume <= budget)
        for number, (shift, budget) in enumerate(limits.shifts):
            model.constrain(f"shift{number}", np.maximum(levels[:-1] - shift, 0) @ volume <= budget)

        hot = model.binaries("hot", dose.shape)

        def at_threshold(model, tau):
            model.constrain("reach", dose >= tau * hot)
            model.maximise(shares @ hot)

        return Layout(weights, at_threshold)
