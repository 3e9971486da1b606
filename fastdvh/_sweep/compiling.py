"""Compiling the workers' kernels before they start, so that no task's time goes on that."""

from dataclasses import replace

import numpy as np

from fastdvh._core.goals import Goals
from fastdvh._core.grammar import parse_limits
from fastdvh._core.jit import awaits_compiling
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.normalising import normalise
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.sizes import FEW_LANES
from fastdvh._core.statement import Typed
from fastdvh._core.words import Units
from fastdvh._formulations.options import ModelOptions
from fastdvh._sweep.job import Job
from fastdvh._sweep.work.cuts import Cutting, Effort
from fastdvh._sweep.work.plans import Anchoring, Searching
from fastdvh._sweep.work.proofs import Clustering
from fastdvh._sweep.work.solving import Polishing, Solving
from fastdvh._sweep.worker import Worker

_BRIEF, _AMPLE = 0.02, 10.0


def compile_kernels() -> None:
    """Run each kind of task on a toy, unless an earlier run has left its kernels in the cache."""
    from fastdvh._engine.engine import Engine
    from fastdvh._proofs import caps
    from fastdvh._search.cutting import Chain

    if not awaits_compiling(caps._tighten):  # Only sweeps use it, and it is compiled last.
        return
    random, one = np.random.default_rng(0), np.ones(1)
    organ, target = (
        tuple(parse_limits(text, "", Units(normalised=True)))
        for text in ("Dmean<=0.5, gEUD(3)<=0.6, Dmax<=1", "Dmin>=0.01, Dmax<=1")
    )
    for kind in (np.float32, np.float64):
        dense, sparse = random.random((12, 6), kind), np.eye(8, 6, dtype=kind)[:6]
        structures = (
            Structure("a", DoseMatrix(dense), organ),
            Structure("b", DoseMatrix(sparse), target),
        )
        problem = normalise(protocol := Protocol(structures), 1.0)
        job = Job(problem, Goals.of(0.6 * one), ModelOptions(), True, 0, 1, 0)
        worker = Worker(replace(job, typed=Typed.of(protocol, 1.0, problem)))
        weights = problem.user_weights(problem.weight_limits / 4)
        Engine(worker.job.space(), problem, FEW_LANES).advance(bool)
        for task in (
            Solving.task(0, _BRIEF, Solving.run, None, 1.0),
            Polishing.task(0, _BRIEF, Polishing.run, problem.weight_limits / 4, 0.1),
            Clustering.task(0, _BRIEF, Clustering.run, 4, 0.0),
            Searching.task(None, _BRIEF, Searching.run, one, one, -one, {}, None),
            Anchoring.task(None, _BRIEF, Anchoring.run),
            Cutting.task(0, _AMPLE, Cutting.run, Chain(), weights, Effort((1,))),
        ):
            worker.perform(task)
        caps.dose_caps(problem, 1)


if __name__ == "__main__":
    compile_kernels()
