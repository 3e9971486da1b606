"""Every operation on expressions must do what NumPy does to their values."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from fastdvh import InputError
from fastdvh._core import cpus
from fastdvh._core.rows import Rows
from fastdvh._model import assembly
from fastdvh._model.builder import Model, assemble_by_columns
from fastdvh._model.expressions import rows_times
from fastdvh._model.sparse_model import element_names

FORMULAS = [
    "x",
    "g",
    "2 * x - 3 + g",
    "1 - x / 4",
    "a * x + x",
    "x - x",
    "b * z - x[:, None]",
    "a[:, None] * z + y + g",
    "c * z + c",
    "z[:, 1:] - z[:, :-1]",
    "(c * z)[::-1, ::2]",
    "(a[:, None] * z + b)[-1]",
    "z[:, -1] + z[0, 0]",
    "z[:, :1] + z",
    "z.sum(0) - y",
    "z.sum(1) + x",
    "(c * z + 1).sum()",
    "(x[:, None] + z).sum(1)",
    "a @ z",
    "z @ b",
    "a @ x - g",
    "c @ y",
    "c @ (y + 2) + z @ b",
    "s @ y - x",
    "s @ y[::-1]",
    "s @ (b * y + g + 1)",
    "a * (s @ y)",
    "0 * (s @ y)",
    "-(s @ y)[:, None] + z",
    "(s @ y).sum()",
    "a @ (s @ y)",
    "(s.astype('f4') @ y)[::2]",
    "s.T @ x",
    "x[a > 0] * 2",
    "x[[0, 0, -1]] + x[[-1, 0, 0]]",
    "z[[0, -1], [-1, 0]]",
    "(z[a > 0] * b).sum(0)",
    "x[:0].sum() + g",
    "picked - x",
    "-2 * picked + y.sum()",
    "a * picked",
    "picked[::2]",
    "picked[:, None] + z",
    "a @ picked",
]


def matrix_of(model):
    rows = model.rows
    shape = model.size.rows, model.size.columns
    return scipy.sparse.csr_array((rows.values, rows.columns, rows.starts), shape=shape)


@pytest.mark.parametrize("tile", [3, 1 << 18])
@given(n=st.integers(1, 40), m=st.integers(1, 5), seed=st.integers(0, 99))
def test_rows_have_the_values_that_numpy_gives(tile, n, m, seed):
    rng = np.random.default_rng(seed)
    a, b, c = (rng.integers(-2, 3, shape).astype(float) for shape in (n, m, (n, m)))
    numbers = {"a": a, "b": b, "c": c, "s": scipy.sparse.csr_array(rng.integers(-1, 2, (n, m)))}
    model = Model()
    shapes = {"x": (n,), "z": (n, m), "g": (), "y": (m,)}
    symbols = {name: model.variables(name, shape) for name, shape in shapes.items()}
    point = rng.normal(size=model.size.columns)
    values = {name: point[variables.indices] for name, variables in symbols.items()}
    # Rows of a matrix with stored zeros, of whose columns only some count.
    whole = scipy.sparse.csr_array(rng.integers(1, 4, (7, m + 2)), dtype=("f4", "f8")[seed % 2])
    whole.data -= 1
    rows, columns = rng.integers(0, 7, n), np.sort(rng.permutation(m + 2)[:m])
    scales = rng.random(m)
    symbols["picked"] = rows_times(Rows(whole, rows, columns, scales), symbols["y"].first)
    values["picked"] = whole.toarray()[rows][:, columns] @ (scales * values["y"])
    blocks = [
        model.constrain(f"f{number}", eval(formula, numbers | symbols) <= 0)
        for number, formula in enumerate(FORMULAS)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "TILE_ENTRIES", tile)
        patch.setattr(assembly, "PATTERN_ENTRIES", tile * 3)
        built = model.assemble(threads=1 + seed % 3)
    matrix = matrix_of(built)
    activity = matrix @ point - built.rows.upper
    for formula, rows in zip(FORMULAS, blocks, strict=True):
        wanted = eval(formula, numbers | values)
        assert rows.shape == np.shape(wanted), formula
        np.testing.assert_allclose(activity[rows.indices], wanted, atol=1e-12, err_msg=formula)
    assert built.size.nonzeros == np.count_nonzero(matrix.toarray())  # No zeros, no duplicates.
    assert built.size.nbytes == sum(array.nbytes for array in built.arrays())
    by_columns = assemble_by_columns(model)
    stored = by_columns.matrix.values, by_columns.matrix.rows, by_columns.matrix.starts
    assert by_columns.matrix.values.size == built.size.nonzeros
    assert (scipy.sparse.csc_array(stored, shape=matrix.shape) != matrix).nnz == 0
    np.testing.assert_array_equal(by_columns.row_lower, built.rows.lower)
    np.testing.assert_array_equal(by_columns.row_upper, built.rows.upper)


def test_bounds_costs_and_names():
    model = Model()
    x = model.variables("x", 2, lower=[-1, 0], upper=5)
    z = model.binaries("z", (1, 2))
    g = model.variables("g", lower=-np.inf)
    model.constrain("range", (x + 1).between([0, 1], 7))
    model.constrain("same", g == z.sum())
    model.maximise([3, 4] @ x - g + x[0] + 2)
    built = model.assemble()
    assert built.lower.tolist() == [-1, 0, 0, 0, -np.inf]
    assert built.upper.tolist() == [5, 5, 1, 1, np.inf]
    assert built.integer.tolist() == [False, False, True, True, False]
    assert (built.cost.tolist(), built.offset, built.maximise) == ([4, 4, 0, 0, -1], 2, True)
    assert (built.rows.lower.tolist(), built.rows.upper.tolist()) == ([-1, 0, 0], [6, 6, 0])
    assert element_names(built.variables) == ["x(0)", "x(1)", "z(0,0)", "z(0,1)", "g"]
    assert element_names(built.constraints) == ["range(0)", "range(1)", "same"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, x: m.constrain("c", x * np.nan <= 1), "NaN or infinite coefficient"),
        (lambda m, x: m.constrain("c", scipy.sparse.eye(3) * np.inf @ x <= 1), "infinite coeff"),
        (lambda m, x: m.constrain("c", x <= np.nan), "bound that is NaN"),
        (lambda m, x: m.constrain("c", x), "not a constraint"),
        (lambda m, x: m.constrain("c", 0 <= x <= 1), "between"),
        (lambda m, x: m.constrain("c", Model().variables("y", 9) <= 1), "another model"),
        (lambda m, x: m.constrain("a b", x <= 1), "name"),
        (lambda m, x: m.variables("x", 1), "already has"),
        (lambda m, x: m.variables("y", 2, upper=[1, 2, 3]), "do not fit"),
        (lambda m, x: m.variables("y", (1, 2, 3)), "two axes"),
        (lambda m, x: m.minimise(x), "single expression"),
        (lambda m, x: m.add_terms(m.constrain("c", x <= 1), 2 * x), "c already has"),
        (lambda m, x: m.add_terms(m.constrain("c", x[0] <= 1), x[1:]), r"shape \(\)"),
        (lambda m, x: m.add_terms(m.constrain("c", x[0] <= 1), x[1] + 1), "no constant"),
        (lambda m, x: m.add_terms(m.constrain("c", x[0] <= 1), x[1] * np.nan), "NaN"),
        (lambda m, x: m.add_terms(x, x), "`rows` must be"),
        (lambda m, x: (e := m.extension()).add_terms(e.constrain("c", x <= 1), x), "`rows` must"),
        (lambda m, x: x * x, "linear"),
        (lambda m, x: x + np.ones(2), "do not broadcast"),
        (lambda m, x: np.ones((2, 2)) @ x, "cannot multiply"),
    ],
)
def test_mistakes_are_named(mistake, message):
    model = Model()
    with pytest.raises(InputError, match=message):
        mistake(model, model.variables("x", 3))


def test_a_model_past_the_index_range_is_refused_before_allocation():
    model = Model()
    z = model.binaries("z", (60_000, 20_000))
    model.constrain("pairs", z[:, 1:] <= z[:, :-1])
    with pytest.raises(InputError, match=r"2,399,880,000 non-zeros, past the solvers' index range"):
        model.assemble()


def test_a_model_past_the_memory_is_refused_with_its_size(monkeypatch):
    assert cpus.usable_memory() > 0
    monkeypatch.setattr(cpus, "usable_memory", lambda: 10**9)
    model = Model()
    model.constrain("caps", model.variables("x", 10**8) <= 1)
    with pytest.raises(InputError, match=r"100,000,000 rows.*5\.7 GB of memory, but 1 GB is free"):
        model.assemble()
