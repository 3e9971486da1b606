"""Options, and a researcher's own formulation."""

import pickle
import textwrap
from pathlib import Path

import cloudpickle
import pytest

from fastdvh import InputError
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from tests.formulations.cases import loaded, optimum
from tests.oracle import brute_force, random_case

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_formulation.py"
MEAN_ONLY = """\
from fastdvh.blocks import *
class Mine(Formulation):
    readings = ("upper",)
    exact = True
    def build(self, model, problem, options):
        weights, dose = add_dose(model, problem)
        hot = model.binaries("hot", dose.shape)
        model.constrain("mean", problem.shares @ dose <= problem.limits.mean_high)
        def at_threshold(model, tau):
            model.constrain("reach", dose >= tau * hot)
            model.maximise(problem.shares @ hot)
        return Layout(weights, at_threshold)
"""


def own_file(folder, text):
    (path := folder / "mine.py").write_text(textwrap.dedent(text))
    return str(path)


@pytest.mark.parametrize("seed", range(6))
def test_the_example_is_a_valid_bound_and_exact_with_only_linear_limits(seed):
    case = random_case(seed, 6, reading="upper", unequal=True, tails=True, target=seed > 3)
    linear = case.but(moments=(), shifts=())
    models = [loaded(each, EXAMPLE, bins=8)[1] for each in (case, linear)]
    for tau in (0, 0.45, 0.7):
        assert (optimum(models[0], tau) or 0) >= (brute_force(case, 50 * tau) or 0) - 1e-12
        assert optimum(models[1], tau) == pytest.approx(brute_force(linear, 50 * tau), abs=1e-5)


def test_a_file_a_class_and_a_pickled_object_are_one_formulation(tmp_path):
    file = own_file(tmp_path, MEAN_ONLY)
    found = resolve(ModelOptions(file))
    assert (found.name, found.readings, found.exact) == ("Mine", ("upper",), False)
    case = random_case(0, reading="upper").but(moments=(), shifts=())
    sent = pickle.loads(cloudpickle.dumps(found))
    for formulation in (f"{file}:Mine", type(found), sent):
        assert optimum(loaded(case, formulation)[1], 0.8) == pytest.approx(brute_force(case, 40))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class Mine(Formulation):", "class Mine(:", "SyntaxError.*line 2"),
        ("(Formulation)", "", "defines no subclass"),
        ("class Mine", "import no_such_module\nclass Mine", "line 2: ModuleNotFoundError"),
        (
            "(weights, at_threshold)\n",
            "(weights, at_threshold)\nclass B(Mine): ...",
            "Mine, B: name",
        ),
        ('("upper",)', '"upper"', "readings are a tuple"),
        ("mean_high", "typo", "mine.py line 8: AttributeError"),
        ("tau * hot", "dose * hot", "mine.py line 10: a model is linear"),
        ("maximise", "minimise", "must maximise"),
        ("model.maximise", "", "must maximise"),
        ("return Layout", "Layout", "must return a Layout"),
    ],
)
def test_mistakes_in_the_file_are_named(tmp_path, old, new, message):
    file = own_file(tmp_path, MEAN_ONLY.replace(old, new))
    with pytest.raises(InputError, match=message):
        optimum(loaded(random_case(0, reading="upper"), file)[1], 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulation": "exact"}, "one of threshold, frequency, voxel, geometry"),
        ({"formulation": "absent.py"}, "no file absent.py"),
        ({"formulation": 3}, "a name, a file or"),
        ({"bins": 0}, "`bins`"),
        ({"bins": 2.5}, "`bins`"),
        ({"tail_form": "x"}, "`tail_form`"),
        ({"assignment": "x"}, "`assignment`"),
        ({"relative_edges": [10, 20]}, "fractions of the maximum dose"),
        ({"solver": "x"}, "`solver`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        resolve(ModelOptions(**options))


def test_the_formulation_in_the_docs_runs(tmp_path):
    page = (EXAMPLE.parents[1] / "docs" / "benchmarking.md").read_text(encoding="utf-8")
    file = own_file(tmp_path, page.split("```python\n")[1].split("```")[0])
    case = random_case(2, reading="upper", tails=True).but(moments=(), shifts=())
    assert optimum(loaded(case, file)[1], 0.7) == pytest.approx(brute_force(case, 35))
