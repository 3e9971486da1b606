"""What a process pays only once, paid before any model is timed."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.jit import always_compile
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.normalising import build_problem
from fastdvh._core.problem import Problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions

_VOXELS, _BINS = 40, 64  # Enough for the kernels that repeat a pattern.
_SECONDS = 60.0  # Enough to compile. The solve itself takes milliseconds.


def warm_up(problem: Problem, solver: str, tau: float, *, solves: bool) -> None:
    """Load the kernels and the solver's library, which are no part of any figure."""
    always_compile()
    with suppress(InputError, SolverError):  # The run itself will report what matters.
        binned = ModelOptions("frequency", _BINS, solver=solver)
        LoadedModel(_few(problem, _VOXELS), binned).move(tau)
        if solves:
            LoadedModel(_few(problem, 3), ModelOptions(solver=solver)).solve(tau, seconds=_SECONDS)


def _few(problem: Problem, voxels: int) -> Problem:
    """Some voxels, those that get dose first, under limits that a plan can always meet."""
    kept = np.argsort(~problem.reached, kind="stable")[:voxels]
    shares = problem.shares[kept] / problem.shares[kept].sum()
    organ = DoseMatrix(problem.blocks[0].rows[kept].copy(), volumes=shares)
    limits = replace(problem.limits, reading="dominated", functions=())
    return build_problem(organ, limits, 1.0, merge=False)
