"""A kernel that runs as Python gives the bits that it gives compiled."""

import copy
import gc
import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from fastdvh._core import jit
from fastdvh._core.rows import Rows
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.matrix.by_rows import by_rows
from fastdvh._model import assembly
from fastdvh._model.terms import Picked
from fastdvh._proofs.caps import dose_caps
from fastdvh._proofs.clusters import Clusters
from tests.formulations.cases import problem_of
from tests.oracle import random_case
from tests.sweep.support import TOY, start

AT_EXIT = "import atexit, sys; atexit.register(lambda: print('numba' in sys.modules))\n"


@pytest.fixture
def before_numba(monkeypatch):
    """As in a process that has yet to load it."""
    monkeypatch.setattr(jit, "sys", SimpleNamespace(modules={}))
    monkeypatch.setattr(jit._Kernel, "interpreted_seconds", 0.0)


def bits(value):
    if isinstance(value, tuple):
        return list(map(bits, value))
    return type(value), np.asarray(value).tobytes()


def use_every_kernel(seed):
    problem = problem_of(random_case(seed, 12), merge=True)
    for solver in ("highs", "gurobi"):
        for formulation in ("threshold", "frequency"):
            LoadedModel(problem, ModelOptions(formulation, solver=solver)).move(0.6)
    dose_caps(problem, 4)
    rows = problem.blocks[0].rows
    Clusters.of(np.arange(rows.numbers.size) % 3, problem.shares).summed_rows(rows)
    Rows(rows.whole, np.r_[rows.numbers, rows.numbers]).equal_sets()
    rows.times(np.linspace(0.1, 0.9, rows.width))
    places = np.arange(rows.width, dtype=np.int32) * np.int32(rows.numbers.size)
    written = np.zeros(rows.width * rows.numbers.size, np.int32)
    Picked.of(rows, 0).scatter(0, places, written, np.zeros(written.size))
    columns = scipy.sparse.csc_array(rows.copy())
    by_rows(columns.indptr[:-1], columns.indptr[1:], columns.indices, columns.data, 12)


@pytest.mark.usefixtures("before_numba")
def test_every_kernel_gives_the_same_bits_both_ways(monkeypatch):
    pytest.importorskip("gurobipy")
    as_python, compared = jit._Kernel.__call__, set()

    def both_ways(self, *arguments):
        twins = copy.deepcopy(arguments)
        answer = self.compiled(*arguments)
        if jit._entries(arguments) < math.inf:
            assert bits((as_python(self, *twins), twins)) == bits((answer, arguments))
            compared.add(self.function.__name__)
        return answer

    monkeypatch.setattr(jit._Kernel, "__call__", both_ways)
    monkeypatch.setattr(jit, "_LOADING_SECONDS", math.inf)
    monkeypatch.setattr(jit, "_FEW_ENTRIES", math.inf)
    monkeypatch.setattr(assembly, "PATTERN_ENTRIES", 16)
    for seed in range(4):
        use_every_kernel(seed)
    functions = [one.function for one in gc.get_objects() if type(one) is jit._Kernel]
    assert compared == {x.__name__ for x in functions if x.__module__.startswith("fastdvh.")}


@pytest.mark.usefixtures("before_numba")
@pytest.mark.parametrize(
    ("values", "spent", "is_compiled"),
    [
        (np.ones(10), 0.0, False),
        (np.ones(10), 1.0, True),
        (np.ones(5000), 0.0, True),
        (np.ones(10, np.float32), 0.0, True),
    ],
)
def test_only_small_calls_on_doubles_run_as_python(values, spent, is_compiled):
    kernel = jit.kernel(lambda _: "Python")
    kernel.compiled, jit._Kernel.interpreted_seconds = lambda _: "compiled", spent
    assert (kernel((values, 1)) == "compiled") == is_compiled


def test_the_toy_is_swept_without_numba(toy_optima):
    code = f"{AT_EXIT}from fastdvh._core import jit; jit._LOADING_SECONDS = 1e9\n"
    code += "from fastdvh._cli.app import main; main()"
    flags = "--reference", TOY[1], "--gap", 0, "--json"
    document, is_loaded = start("sweep", TOY[0], *flags, code=code).communicate()[0].splitlines()
    assert [point["proven"] for point in json.loads(document)["points"]] == toy_optima
    assert is_loaded == "False"


def test_a_model_is_never_timed_as_python(monkeypatch):
    from fastdvh._profiling.warm_up import warm_up

    monkeypatch.setattr(jit._Kernel, "interpreted_seconds", 0.0)
    warm_up(problem_of(random_case(1, 8)), "highs", 0.6, solves=False)
    assert jit._Kernel.interpreted_seconds > jit._LOADING_SECONDS
