from itertools import combinations

import numpy as np
import pytest

import fastdvh
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY

MIDPOINTS = (np.arange(100) + 0.5) / 100


def area(reference, **limits):
    result = fastdvh.bound(reference, tau=MIDPOINTS * reference.max_dose, reading="upper", **limits)
    return np.mean([point.upper - point.reference for point in result.points])


def test_four_limits_beat_the_papers(cli, paper_reference):
    found = cli("select", "--reference", PAPER_REFERENCE, "--budget", 4, "--json").json
    chosen = {name: found[name] for name in ("moments", "shifts", "mean_tails", "cvars")}
    assert sum(map(len, chosen.values())) == 4
    assert found["excess_area"] <= 0.2215
    assert found["floor"] == pytest.approx(0.2115, abs=5e-4)
    assert area(paper_reference) == pytest.approx(0.233, abs=5e-4)
    assert area(paper_reference, **chosen) == pytest.approx(found["excess_area"])
    typed = area(paper_reference, limits=found["limits"])
    assert typed == pytest.approx(found["excess_area"], abs=2e-4)
    assert (np.diff([*found["areas"], found["floor"]]) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_it_beats_a_grid_and_stays_above_the_floor(seed):
    random = np.random.default_rng(seed)
    volumes = np.r_[1, np.sort(random.random(4))[::-1], 0]
    reference = fastdvh.DVH(np.sort(random.random(6)) * 60, volumes)
    found, taus = fastdvh.select(reference, 3), MIDPOINTS * reference.max_dose

    def markov(start):
        return np.minimum(reference.mean_tail(start) / np.maximum(taus - start, 1e-12), 1)

    curves = [np.minimum(markov(0), markov(at)) for at in np.arange(0, taus[-1], 0.5)]
    under = reference.volume_at(taus).mean()
    best = min(np.minimum(*pair).mean() for pair in combinations(curves, 2)) - under
    assert found.floor <= found.excess_area <= best + 1e-9
    assert found.floor == pytest.approx(np.min(curves, axis=0).mean() - under, abs=2e-3)


def test_a_weight_moves_the_limits_to_its_range(paper_reference):
    plain = fastdvh.select(paper_reference, 2)
    weighted = fastdvh.select(paper_reference, 2, weights=[(0.85, 1, 1000)])
    assert weighted.points[-1].upper < plain.points[-1].upper
    assert weighted.excess_area > plain.excess_area


def test_a_step_needs_no_third_limit():
    found = fastdvh.select(([20, 20], [1, 0]), 5, max_dose=40)
    assert len(found.limits) == 2
    assert found.excess_area == pytest.approx(0, abs=1e-9)


def test_a_matrix_brackets_the_chosen_set(cli):
    found = cli(
        "select", PAPER_TOY, "--reference", PAPER_REFERENCE, "--budget", 2, "--gap", 0.3, "--json"
    ).json
    assert (found["sweep"]["reading"], len(found["sweep"]["limits"])) == ("upper", 2)


@pytest.mark.parametrize("extra", [["--budget", 0], ["--weight", "1:0:2"], ["--weight", "0:1:0"]])
def test_bad_options_exit_2(cli, extra):
    run = cli("select", "--reference", PAPER_REFERENCE, "--budget", 2, *extra)
    assert (run.status, extra[0] in run.err) == (2, True)
