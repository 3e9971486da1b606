from itertools import product

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog, minimize

import fastdvh
from fastdvh import InputError, Organ
from fastdvh._proofs import programme


def case(seed, voxels=7):
    random = np.random.default_rng(seed)
    return random.random((voxels, 6)) ** 3, 0.5 + random.random((3, 6))


@pytest.mark.parametrize("seed", range(12))
def test_the_mip_equals_brute_force(seed):
    organ, target = case(seed)
    volumes = np.ones(7) if seed % 2 else np.arange(3.0, 10)
    shares, matrix = volumes / volumes.sum(), fastdvh.DoseMatrix(organ, volumes=volumes)
    free = organ @ fastdvh.plan(matrix, target=target, target_dose=(45, 60)).weights
    low, high = np.round(np.sort(free)[[3, 5]] * 0.95, 2)
    rows, ends = np.r_[organ, target, -target], np.r_[[60] * 3, [-45] * 3]
    # Each voxel stays below the low dose, below the high one, or only below the cap.
    levels = np.array(list(product(range(3), repeat=7)))
    levels = levels[((levels > 0) @ shares <= 0.43) & ((levels > 1) @ shares < 0.15)]
    widest = [one for one in levels if (levels >= one).all(axis=1).sum() == 1]
    caps = np.array([low, high, 80])[widest]
    solved = (linprog(shares @ organ, rows, np.r_[cap, ends]) for cap in caps)
    means = [found.fun for found in solved if found.success]
    limits = f"V{low}Gy<=43%, D15%<={high}Gy, Dmax<=80Gy"
    result = fastdvh.plan(matrix, target=target, target_dose=(45, 60), limits=limits)
    assert result.status == ("optimal" if means else "infeasible")
    if means:
        assert result.objective == pytest.approx(min(means), abs=5e-3)
        assert shares @ (organ @ result.weights >= low) <= 0.43


@pytest.mark.parametrize("route", ["tangents", "cuts"])
@pytest.mark.parametrize("kind", ["gEUD(6)", "CVaR(0.8)", "tail(5Gy)", "Dmax"])
def test_convex_limits_match_a_second_solver(kind, route, monkeypatch):
    monkeypatch.setattr(programme, "LARGE_ORGAN", 0 if route == "cuts" else 100)
    (organ, target), other = case(1), case(2, 10)[0]
    quantity = {
        "gEUD(6)": lambda dose: np.mean(dose**6) ** (1 / 6),
        "CVaR(0.8)": lambda dose: np.sort(dose)[-2:].mean(),
        "tail(5Gy)": lambda dose: np.maximum(dose - 5, 0).mean(),
        "Dmax": np.max,
    }[kind]
    common = {"target": target, "target_dose": (45, 60), "target_limits": "gEUD(-8)>=53Gy"}
    free = fastdvh.plan(organ, **common)
    budget = round(0.95 * quantity(other @ free.weights), 3)
    result = fastdvh.plan(organ, organs=[Organ(other, limits=f"{kind}<={budget}Gy")], **common)

    def room(w):
        treated = target @ w
        geud = np.mean(treated**-8.0) ** (-1 / 8)
        return np.r_[treated - 45, 60 - treated, geud - 53, budget - quantity(other @ w)]

    second = minimize(
        lambda w: organ.mean(0) @ w,
        free.weights + 1,
        method="SLSQP",
        bounds=[(0, None)] * 6,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert room(result.weights).min() >= 0
    assert result.objective > free.objective
    assert result.objective == pytest.approx(second.fun, abs=2e-3)


def test_an_infeasible_request_names_the_fewest_limits(cli, tmp_path):
    for name, rows in {"a": [[1, 0]], "b": [[0, 1]], "t": [[1, 1]]}.items():
        scipy.sparse.save_npz(
            tmp_path / f"{name}.npz", scipy.sparse.csr_array(np.array(rows, float))
        )
    command = ["plan", tmp_path / "a.npz", "--target", tmp_path / "t.npz", "--target-dose", "50:60"]
    command += ["--limit", "gEUD(2)<=40Gy, Dmean<=20Gy, Dmax<=45Gy", "--json", "--out", tmp_path]
    result = cli(*command, "--organ", f"{tmp_path / 'b.npz'}: Dmax<=35Gy, CVaR(0.5)<=25Gy").json
    assert (result["status"], result["objective"], result["weights"]) == ("infeasible", None, None)
    assert result["conflict"] == [
        "Target from 50 to 60 Gy",
        "Organ Dmean<=20Gy",
        "b CVaR(0.5)<=25Gy",
    ]
    assert result["conflict_is_smallest"]
    assert "cannot hold together" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_request_with_no_room_still_gets_its_plan():
    result = fastdvh.plan([[1.0]], target=[[2.0]], target_dose=(50, 50), limits="gEUD(3)<=25Gy")
    assert (result.status, result.objective) == ("optimal", pytest.approx(25))


def test_a_voxel_may_not_sit_on_a_dose_volume_point():
    result = fastdvh.plan([[1.0]], target=[[2.0]], target_dose=(50, 60), limits="V25Gy<=50%")
    # Only an exact tie rules a plan out, and no certificate shows one.
    assert (result.status, result.solver_view, result.weights) == ("undecided", "infeasible", None)
    result = fastdvh.plan([[1.0]], target=[[2.0]], target_dose=(50, 60), limits="V24.9Gy<=50%")
    assert result.status == "infeasible"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"target": [[1, 1]]}, "one set of beams"),
        ({"target": [[0]]}, "no beamlet reaches"),
        ({"target_dose": (60, 50)}, "LO ≤ HI"),
        ({"target_limits": "gEUD(8)>=40Gy"}, r"gEUD\(-10\)>=48Gy"),
        ({"dose_volume": [10]}, "reference"),
    ],
)
def test_bad_requests_name_the_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        fastdvh.plan([[1]], **{"target": [[1]], "target_dose": (50, 60)} | change)


def test_tg119_beats_the_reference_plan(large_data):
    core, target = (
        scipy.sparse.load_npz(large_data(f"tg119/photon_5mm_{n}.npz")) for n in ("core", "target")
    )
    reference = fastdvh.read_reference(large_data("tg119/photon_5mm_core_dvh.csv"))
    result = fastdvh.plan(core, reference, max_dose=50, target=target, target_dose=(36, 55))
    dose, treated = core @ result.weights, target @ result.weights
    assert result.objective == pytest.approx(dose.mean())
    assert dose.mean() < 18.49
    assert 36 <= treated.min() <= treated.max() <= 55
    assert dose.max() <= 50
    assert np.mean(dose**2) <= reference.moment(2)
    assert all(np.maximum(dose - at, 0).mean() <= reference.mean_tail(at) for at in (17.5, 25))
    envelope = fastdvh.bound(reference, max_dose=50, reading="upper", tau=np.arange(1, 51))
    assert all(np.mean(dose >= point.tau) <= point.upper for point in envelope.points)
