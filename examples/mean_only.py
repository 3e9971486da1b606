"""The smallest formulation of your own. docs/benchmarking.md profiles and scales it."""

from fastdvh.blocks import Formulation, Layout, add_dose, add_tail_limits


class MeanOnly(Formulation):
    name = "mean-only"
    readings = ("upper",)

    def build(self, model, problem, options):
        weights, dose = add_dose(model, problem)
        add_tail_limits(model, problem, dose)
        model.constrain("mean", problem.shares @ dose <= problem.limits.mean_high)
        hot = model.binaries("hot", dose.shape)

        def at_threshold(model, tau):
            model.constrain("reach", dose >= tau * hot)
            model.maximise(problem.shares @ hot)

        return Layout(weights, at_threshold)
