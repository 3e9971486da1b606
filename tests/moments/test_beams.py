import json

import numpy as np
import pytest

from fastdvh import DVH, DoseMatrix, InputError
from fastdvh._api.beam_bound import beam_bound
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from tests.moments.checks import TAUS, column

REFERENCE = DVH([0, 6, 25, 35, 50], [1, 0.94, 0.3, 0.1, 0])


@pytest.mark.parametrize("reading", ["relaxed", "dominated", "upper"])
@pytest.mark.parametrize("seed", range(12))
def test_it_equals_the_threshold_mip(seed, reading):
    random = np.random.default_rng(seed)
    rows = random.random((14, 1 if seed < 3 else 2)) * 4
    rows = rows.round() if seed % 2 else rows + 1.0 * (reading == "relaxed")
    organ = DoseMatrix(rows, volumes=random.integers(1, 4, 14) if seed % 3 else None)
    chosen = {"mean_tails": [35], "cvars": [0.8], "moments": [2, 8.5]} if seed % 4 == 0 else {}
    result = beam_bound(organ, REFERENCE, tau=50 * TAUS, reading=reading, **chosen)

    assert result.status == "solved" or reading == "relaxed"
    problem = build_problem(organ, limits_from_reference(REFERENCE, 50, reading, **chosen), 50)
    model = LoadedModel(problem, ModelOptions())
    for point in result.points:
        outcome = model.solve(point.tau / 50, seconds=60)
        assert outcome.status == {"solved": "optimal", "infeasible": "infeasible"}[result.status]
        assert point.attained == pytest.approx(outcome.bound, abs=1e-9)
        if point.weights is not None:
            volumes = np.ones(14) if organ.volumes is None else organ.volumes
            hot = rows @ point.weights >= point.tau - 50e-6
            assert volumes[hot].sum() / volumes.sum() == pytest.approx(point.attained)
            assert point.attained <= point.moment_only
            assert (
                problem.widened().broken_limit(problem.plan_from(np.array(point.weights))) is None
            )


def test_one_beam_is_scaled_until_a_moment_binds():
    beam = np.linspace(0, 1, 101) ** 2
    result = beam_bound(beam[:, None], REFERENCE, max_dose=80, moments=[2], reading="upper")
    weight = (REFERENCE.moment(2) / np.mean(beam**2)) ** 0.5
    assert result.points[0].weights == pytest.approx((weight,), rel=1e-5)
    scaled = [np.mean(weight * beam >= point.tau) for point in result.points]
    assert column(result, "attained") == pytest.approx(scaled)


def test_an_organ_that_no_beam_reaches_is_a_result(tmp_path):
    result = beam_bound(np.zeros((3, 2)), REFERENCE, tau=[0, 10])
    assert column(result, "attained").tolist() == [1, 0]
    held = beam_bound(np.zeros((3, 2)), REFERENCE, reading="relaxed")
    held.save(tmp_path)
    assert json.loads((tmp_path / "beams.json").read_text())["status"] == "infeasible"


@pytest.mark.parametrize(
    ("matrix", "reading", "cause"),
    [(np.eye(3), "upper", "use sweep"), (np.eye(2), "equal", "convex")],
)
def test_what_it_cannot_solve_is_refused(matrix, reading, cause):
    with pytest.raises(InputError, match=cause):
        beam_bound(matrix, REFERENCE, reading=reading)
