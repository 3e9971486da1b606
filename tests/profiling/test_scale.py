import json
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

from fastdvh import DoseMatrix
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._profiling.phantom import phantom
from fastdvh._profiling.sampling import CaseSampler, sample
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._report.profiles.scale import ScaleResult

DATA = Path(__file__).parents[2] / "data"
CASE = DATA / "tg119_matrad.mat", "--protocol", DATA / "tg119.toml"


def test_a_study_on_the_phantom(cli, tmp_path):
    flags = "--voxels", "200,2e3", "--formulation", "voxel", "--time-limit", 0
    run = cli("scale", *flags, "--out", tmp_path, "--rows", tmp_path / "rows.parquet")
    assert run.status == 0, run.err
    assert "stand-in" in run.out
    rows = pyarrow.parquet.read_table(tmp_path / "rows.parquet").to_pydict()
    assert (rows["voxels"], rows["binaries"]) == ([200, 2000], [8000, 80_000])
    exponents = json.loads((tmp_path / "scale.json").read_text())["exponents"]
    assert exponents["voxel, big-m, highs"]["nonzeros"] == pytest.approx(1, abs=0.02)
    assert exponents["voxel, big-m, highs"]["solve_seconds"] is None
    assert (tmp_path / "scale.png").read_bytes().startswith(b"\x89PNG")


def test_a_sample_of_every_voxel_is_the_matrix(cli):
    flags = "--reference", PAPER_REFERENCE, "--formulation", "threshold", "--voxels", 100
    document = cli("scale", PAPER_TOY, *flags, "--json").json
    assert (document["source"], document["stand_in_reference"]) == ("sample", False)
    assert document["runs"][0]["bound"] == pytest.approx(0.42)


def test_samples_are_nested_and_keep_their_volumes():
    numbers = np.arange(1.0, 51)
    whole = DoseMatrix(numbers[:, None], volumes=numbers)
    small, large = sample(whole, 5, seed=1), sample(whole, 20, seed=1)
    assert set(small.volumes) < set(large.volumes)
    assert large.csr.data.tolist() == large.volumes.tolist()
    assert set(sample(whole, 5, seed=2).volumes) != set(small.volumes)


def numbered_case():
    """Each voxel's one dose is its number. The body holds all, and the lens has only two."""
    whole = DoseMatrix(np.arange(1.0, 1001)[:, None], volumes=np.arange(1.0, 1001))
    body = Structure("Body", whole)
    sets = {"Organ": np.arange(100, 300), "PTV": np.arange(250, 650), "Lens": np.array([7, 8])}
    own = [Structure(name, whole._part(rows, name)) for name, rows in sets.items()]
    return Protocol((*own, body, own[0].part("Part", np.arange(199, 0, -4))))


def test_a_cases_samples_are_nested_and_even_and_keep_what_structures_share():
    whole = numbered_case()
    sampler, before = CaseSampler(whole, seed=0), set()
    assert sampler.voxels == 1000
    for count in (sampler.fewest, 10, 100, 500, 1000):
        sampled = sampler.sample(count).structures
        organ, _, _, body, part = (one.matrix.csr.data for one in sampled)
        assert before < set(body)
        assert len(before := set(body)) == count
        assert organ[sampled[-1].voxels].tolist() == part.tolist()
        for one, original in zip(sampled, whole.structures, strict=True):
            assert set(one.matrix.volumes) == set(original.matrix.volumes) & before
            assert one.matrix.voxels == pytest.approx(original.matrix.voxels * count / 1000, abs=3)
    other = CaseSampler(whole, seed=1).sample(100).structures[3]
    assert set(other.matrix.volumes) != set(sampler.sample(100).structures[3].matrix.volumes)


def test_a_study_of_a_case_under_its_protocol(cli, tmp_path):
    flags = "--structure", "Core", "--voxels", 300, "--tau", 35, "--time-limit", 60
    document = cli("scale", *CASE, *flags, "--gap", 1, "--json", "--out", tmp_path).json
    (row,) = document["runs"]
    assert (document["source"], document["stand_in_reference"]) == ("case", False)
    assert (row["formulation"], row["voxels"], row["reading"]) == ("threshold", 300, "upper")
    assert row["binaries"] == row["structure_voxels"] < 30
    assert row["best_bound"] <= min(row["bound"], 29 / 35)
    assert row["root_bound"] <= 29 / 35 + 1e-5
    assert (tmp_path / "scale.png").exists()


def test_a_solve_cut_short_is_not_fitted():
    runs = [(10, "optimal", 0.03), (100, "optimal", 3.0), (1000, "time_limit", 5.0)]
    rows = tuple(
        ProfileRow("own", None, "highs", "upper", n, 0.5, 7 * n, 1, 1, 1, status, solve_seconds=s)
        for n, status, s in runs
    )
    exponents = ScaleResult(rows, "phantom", 0, True).exponents["own, highs"]
    assert (exponents["solve_seconds"], exponents["rows"]) == pytest.approx((2, 1))


@pytest.mark.parametrize("beamlets", [1, 45, 500, 2000])
@pytest.mark.parametrize("voxels", [1, 2, 7, 300])
def test_the_phantom_has_the_size_asked_for_and_follows_its_seed(voxels, beamlets):
    made = phantom(voxels, beamlets=beamlets, seed=3).csr
    assert made.shape == (voxels, max(beamlets, 5))
    assert (made != phantom(voxels, beamlets=beamlets, seed=3).csr).nnz == 0
    assert (made != phantom(voxels, beamlets=beamlets, seed=4).csr).nnz > 0


def test_finer_phantoms_are_one_organ_with_spread_beamlets():
    coarse, fine = (phantom(voxels).csr for voxels in (2000, 20_000))
    np.testing.assert_allclose(
        coarse.mean(axis=0), fine.mean(axis=0), atol=0.15 * fine.mean(0).max()
    )
    assert 40 < fine.nnz / 20_000 < 125  # TG-119's body has 68 entries a row.
    assert fine.data.max() / fine.data.min() > 500
    # An open field gives the centre about five beams' worth of dose at a depth of 13 cm.
    assert np.median(fine.sum(axis=1)) == pytest.approx(5 * np.exp(-0.0046 * 130), rel=0.15)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--voxels", "0"], "whole numbers"),
        (["--voxels", "2.5"], "whole numbers"),
        (["--voxels", "1e13"], "GB of memory"),
        (["--beamlets", "0"], "--beamlets"),
        (["--seed", "-1"], "--seed"),
        ([PAPER_TOY, "--voxels", "101"], "more than the matrix's 100"),
        ([PAPER_TOY, "--beamlets", "9"], "sizes the phantom"),
        (["--target", PAPER_TOY, "--target-dose", "1:2"], "needs the organ's matrix"),
        (CASE[1:], "needs a case to sample"),
        (CASE, "name the --structure"),
        ([*CASE, "--structure", "Core", "--voxels", "1"], "too few"),
        ([*CASE, "--structure", "Core", "--voxels", "1e7"], "more than the protocol's"),
    ],
)
def test_bad_input_is_named(cli, flags, message):
    run = cli("scale", *flags)
    assert run.status == 2
    assert message in run.err
