"""The solvers by name. Each is imported when it is first used."""

from importlib import import_module
from importlib.util import find_spec

from fastdvh._core.errors import InputError
from fastdvh._model.builder import Model
from fastdvh._model.capacity import check_capacity
from fastdvh._model.sparse_model import Frame
from fastdvh._solvers.base import COPIES_TO_LOAD, Solver

# Each name's class, the package that it needs, and what to install.
SOLVERS = {
    "highs": ("HighsSolver", "highspy", "highspy"),
    "gurobi": ("GurobiSolver", "gurobipy", "'fastdvh[gurobi]'"),
}


def check_solver(name: str) -> None:
    """Raise InputError for an unknown solver or a missing package."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise InputError(f"`solver` must be one of {', '.join(SOLVERS)}: {name!r}")
    _, package, requirement = SOLVERS[name]
    if find_spec(package) is None:
        raise InputError(f"`solver` {name} needs the package {package}: pip install {requirement}")


def solver_class(name: str) -> type[Solver]:
    """The class of a solver, imported."""
    check_solver(name)
    found: type[Solver] = getattr(import_module(f"fastdvh._solvers.{name}"), SOLVERS[name][0])
    return found


def load(
    model: Model | Frame,
    solver: str = "highs",
    *,
    objective_scale: float = 1.0,
    tolerance: float | None = None,
) -> Solver:
    """A solver that holds the model, or the arrays that its class assembled from one.

    >>> model = Model()
    >>> x = model.variables("x", 3, upper=1)
    >>> budget = model.constrain("budget", [1, 2, 4] @ x <= 4)
    >>> model.maximise(x.sum())
    >>> solution = load(model).solve(seconds=10)
    >>> solution.status, solution[x].tolist(), float(solution.dual(budget))
    ('optimal', [1.0, 1.0, 0.25], 0.25)
    """
    kind = solver_class(solver)
    if isinstance(model, Model):
        check_capacity(model.size, COPIES_TO_LOAD)
        model = kind.assemble(model)
    return kind(model, objective_scale=objective_scale, tolerance=tolerance)
