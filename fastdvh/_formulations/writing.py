"""Running a formulation's own code, with its mistakes reported as bad input."""

from fastdvh._core.errors import InputError
from fastdvh._core.judge import covered
from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Formulation, Layout
from fastdvh._formulations.dose import FormulationModel, add_protocol
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import own_code
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables


class WrittenModel:
    """The blocks that do not depend on the threshold, on the widened problem. Nothing is built."""

    def __init__(self, formulation: Formulation, problem: Problem, options: ModelOptions) -> None:
        formulation._check(problem.blocks[0].limits, problem.side)
        self.name, self.model, self._side = formulation.name, FormulationModel(), problem.side
        self.model.maximises, widened = True, problem.widened()
        with own_code(self.name):
            self.layout = formulation.build(self.model, widened, options)
        weights = self.layout.weights if isinstance(self.layout, Layout) else None
        if not isinstance(weights, Variables) or weights.shape != problem.columns.shape:
            raise InputError(
                f"formulation {self.name}: build must return a Layout with a weight per column"
            )
        if not (formulation.exact or self.model.has_limits or problem.moments):
            add_protocol(self.model, widened, weights)

    def extension(self, tau: float) -> Model:
        """The blocks that depend on the threshold."""
        return self._at(self.model.extension(), tau)

    def completed(self, tau: float) -> Model:
        """The whole model at one threshold. After this, it serves no other."""
        return self._at(self.model, tau)

    def _at(self, model: Model, tau: float) -> Model:
        with own_code(self.name):
            self.layout.at_threshold(model, max(covered(tau, self._side), 0.0))
        stated = [part for part in (self.model, model) if part.objective is not None]
        if not stated or not all(part.maximises for part in stated):
            raise InputError(f"formulation {self.name} must maximise the volume at or above τ")
        return model
