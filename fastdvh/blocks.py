"""The block API, for writing a formulation of your own.

Subclass `Formulation`, write its blocks into a `Model`, and name the file with ``--formulation``
or pass the class as `formulation`. This one limits only the mean dose:

>>> class MeanOnly(Formulation):
...     readings = ("upper",)
...
...     def build(self, model, problem, options):
...         weights, dose = add_dose(model, problem)
...         hot = model.binaries("hot", dose.shape)
...         model.constrain("mean", problem.shares @ dose <= problem.limits.mean_high)
...
...         def at_threshold(model, tau):
...             model.constrain("reach", dose >= tau * hot)
...             model.maximise(problem.shares @ hot)
...
...         return Layout(weights, at_threshold)
>>> import fastdvh
>>> organ, reference = [[1.0], [0.5]], ([0, 40], [1, 0])
>>> fastdvh.profile(organ, reference, formulations=[MeanOnly], tau=25).rows[0].bound
0.5
"""

from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Formulation, Layout
from fastdvh._formulations.dose import add_dose, add_tail_limits
from fastdvh._formulations.options import ModelOptions
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import Variables

__all__ = [
    "Expression",
    "Formulation",
    "Layout",
    "Model",
    "ModelOptions",
    "Problem",
    "Variables",
    "add_dose",
    "add_tail_limits",
]
