from benchmarks.peers.given import BINS, TAU, from_solver
from fastdvh._formulations.binned import Frequency
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.writing import WrittenModel


def assemble(given, threads=None):
    written = WrittenModel(Frequency(), given.problem, ModelOptions(bins=BINS))
    return written.completed(TAU).assemble(threads=threads)


def load(given, solver="highs"):
    model = LoadedModel(given.problem, ModelOptions("frequency", BINS, solver=solver))
    model.move(TAU)
    return model


def read_back(model):
    solver = model._solver
    arrays = from_solver(solver._highs if hasattr(solver, "_highs") else solver._model)
    return arrays._replace(cost=arrays.cost / solver._scale)
