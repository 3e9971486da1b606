"""Rechecking a bound with no code of the methods: its distribution, and its dual function."""

import numpy as np
import pytest

READINGS = ["equal", "relaxed", "dominated", "upper"]
TAUS = np.arange(11) / 10


def column(result, name):
    return np.array([getattr(point, name) for point in result.points])


def cvar(doses, masses, level):
    return min(g + masses @ np.maximum(doses - g, 0) / (1 - level) for g in doses)


def check_distribution(proof, reference, chosen, reading):
    """It has the reference's budgets, as the reading reads them."""
    doses, masses = np.array(proof.doses), np.array(proof.masses)
    limited = np.array(proof.dominating) if reading == "dominated" else doses
    assert masses.min() >= 0
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    assert ((doses >= 0) & (doses <= limited) & (limited <= 1)).all()

    def within(value, budget, equal, slack=1e-6):
        assert value <= budget + slack
        assert value >= budget - slack or not equal

    equal = reading == "equal"
    within(masses @ limited, reference.mean_dose, reading != "upper")
    for order in chosen["moments"]:
        within((masses @ limited**order) ** (1 / order), reference.geud(order), equal)
    for at in chosen["shifts"]:
        within(masses @ np.maximum(limited - at, 0), reference.mean_tail(at), equal)
    for function in chosen.get("functions", ()):
        within(masses @ function(limited), function.expectation(reference), equal, 1e-4)
    for at in chosen["mean_tails"]:
        within(masses @ np.maximum(doses - at, 0), reference.mean_tail(at), False)
    for level in chosen["cvars"]:
        within(cvar(doses, masses, level), reference.cvar(level), False)


def check_dual(dual, tau, value, sign):
    """It clears the step on a fine grid, from above for sign 1, and its budgets give the value."""
    doses = np.r_[np.linspace(0, 1, 20_011), np.geomspace(1e-12, 1, 500), tau, tau * (1 - 1e-15)]
    assert (sign * (dual(doses) - (doses >= tau))).min() >= -1e-7
    total = sum(term["coefficient"] * term["budget"] for term in dual.terms)
    assert sign * (value - total) >= -1e-7
    assert abs(total - value) <= 1e-4


def check_proofs(result, reference, chosen, tolerance=2e-4):
    for point in result.points:
        for value, proof, sign in (
            (point.lower, point.lower_proof, -1),
            (point.upper, point.upper_proof, 1),
        ):
            check_distribution(proof, reference, chosen, result.reading)
            reached = np.sum(proof.masses, where=np.array(proof.doses) >= point.tau)
            assert reached == pytest.approx(value, abs=tolerance)
            if proof.dual is not None:
                check_dual(proof.dual, point.tau, value, sign)
