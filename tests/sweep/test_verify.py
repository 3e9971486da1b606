"""``fastdvh verify`` passes an honest result, and fails each kind of tampering."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastdvh
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._store.saved import seal

STORED = Path(__file__).parent / "stored"


def tall_organ():
    """Voxels at very different depths, so that the geometry proves much."""
    random = np.random.default_rng(0)
    return random.random((300, 4)) ** 3 * np.geomspace(1, 0.1, 300)[:, None]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    np.save(folder / "tall.npy", tall_organ())
    fastdvh.sweep(shutil.copy(PAPER_TOY, folder), PAPER_REFERENCE, out=folder / "toy")
    fastdvh.sweep(
        folder / "tall.npy",
        PAPER_REFERENCE,
        tau=[0.3],
        gap=0.25,
        time_limit=300,
        out=folder / "tall",
    )
    return folder


@pytest.fixture
def saved(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "saved")


def tamper(folder, index, reseal=True, **changes):
    """Change one point. Resealing leaves only the mathematics to notice."""
    path = folder / "sweep.json"
    document = json.loads(path.read_text())
    point = document["points"][index]
    point.update({key: change(point[key]) for key, change in changes.items()})
    if reseal:
        document["sha256"] = seal(document)
    path.write_text(json.dumps(document))


def test_honest_results_pass_and_name_the_solvers_word(cli, saved):
    toy, tall = (cli("verify", saved / name, "--json").json for name in ("toy", "tall"))
    assert toy["passed"]
    assert 0.55 in toy["solver_only"]
    assert 0.5 not in toy["solver_only"]
    assert "rest on the solver's word alone" in cli("verify", saved / "toy").out
    assert (tall["passed"], tall["solver_only"]) == (True, [])
    assert tall["points"][0]["proof"] in ("lagrangian", "probing")
    document = json.loads((saved / "tall" / "sweep.json").read_text())
    assert document["options"]["gap"] == 0.25
    assert document["versions"]["fastdvh"] == fastdvh.__version__


def test_no_solver_is_loaded(saved):
    code = (
        "import sys, fastdvh; assert fastdvh.verify(sys.argv[1]).passed; "
        "assert not {'highspy', 'gurobipy', 'clarabel'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, saved / "tall"]).returncode == 0


@pytest.mark.parametrize(
    ("name", "changes", "fault"),
    [
        ("tall", {"weights": lambda w: [2 * x for x in w]}, "breaks a limit"),
        ("tall", {"weights": lambda w: [x / 2 for x in w]}, "the plan gives"),
        ("tall", {"weights": lambda w: [-1e-9, *w[1:]]}, "none negative"),
        ("tall", {"weights": lambda w: w[1:]}, "must have 4 weights"),
        ("tall", {"weights": lambda _: None}, "both be given"),
        ("tall", {"attained": lambda v: v + 0.004}, "the plan gives"),
        ("tall", {"proven": lambda v: v - 0.004}, "the proofs do not give"),
        ("tall", {"proven": lambda _: None}, "nothing shows"),
        ("tall", {"moment_only": lambda v: v - 0.01}, "geometry-free"),
        ("toy", {"proven": lambda v: v - 0.01}, "exceeds the proven"),
    ],
)
def test_the_mathematics_catches_tampering(cli, saved, name, changes, fault):
    tamper(saved / name, -1, **changes)
    run = cli("verify", saved / name)
    assert (run.status, fault in run.out) == (1, True), run


def test_the_checksum_catches_a_harmless_looking_weight(cli, saved):
    tamper(saved / "tall", 0, reseal=False, weights=lambda w: [x * (1 - 1e-12) for x in w])
    run = cli("verify", saved / "tall")
    assert (run.status, "checksum" in run.out) == (1, True)


def test_another_matrix_fails(cli, saved):
    matrix = tall_organ()
    matrix[7, 1] *= 1.0001
    np.save(saved / "other.npy", matrix)
    run = cli("verify", saved / "tall", "--matrix", saved / "other.npy")
    assert (run.status, "not the one" in run.out) == (1, True)
    np.save(saved / "tall.npy", matrix)
    assert cli("verify", saved / "tall").status == 1


def test_the_same_matrix_in_another_format_passes(saved):
    fastdvh.convert(saved / "tall.npy", saved / "tall.arrow")
    assert fastdvh.verify(saved / "tall", matrix=saved / "tall.arrow").passed


def test_a_folder_that_cannot_be_read_exits_2(cli, saved):
    for path in (saved / "tall").rglob("*.arrow"):
        path.write_bytes(path.read_bytes()[:200])
    (saved / "toy" / "sweep.json").write_text('{"format_version": 99}')
    for name, cause in [("tall", "damaged"), ("toy", "newer"), ("none", "cannot read")]:
        run = cli("verify", saved / name)
        assert (run.status, cause in run.err) == (2, True)


@pytest.mark.parametrize("name", ["lagrangian_v1", "probing_v1"])
def test_a_stored_version_still_verifies(name):
    checked = fastdvh.verify(STORED / name)
    assert (checked.faults, checked.solver_only) == ((), ())
    assert name.removesuffix("_v1") in {point.proof for point in checked.points}


def test_a_stored_version_still_resumes(tmp_path):
    folder = shutil.copytree(STORED / "lagrangian_v1", tmp_path / "resumed")
    stored = json.loads((folder / "sweep.json").read_text())["points"]
    (matrix,) = folder.glob("organ-*.arrow")
    result = fastdvh.sweep(
        matrix, PAPER_REFERENCE, tau=[0.3, 0.6], cvars=[0.8], time_limit=1e-3, out=folder
    )
    assert [(point.attained, point.proven) for point in result.points] == [
        (point["attained"], point["proven"]) for point in stored
    ]
