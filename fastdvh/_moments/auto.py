"""The tight bounds for any limits under any reading."""

from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.moments import Moments
from fastdvh._moments import convex
from fastdvh._moments.closed_form import mean_and_shifts
from fastdvh._moments.cvar_search import maximise_under
from fastdvh._moments.proof import Atoms, Proof, Side, constant_dual
from fastdvh._moments.system import as_dvh_bound, objective_of

_TIE = 1e-6


def tight_proofs(
    limits: Moments, taus: Floats, side: Side, reference: DVH | None = None
) -> list[Proof]:
    """One side's bound at each τ, for feasible limits with no slack.

    `reference`, normalised, is where the budgets came from. It only helps at extreme ones.
    """
    if (pinned := pinned_proofs(limits, taus, side, reference)) is not None:
        return pinned
    if limits.reading == "dominated" and limits.functions:
        return _dominated(limits, taus, side, reference)
    simple = (convex.upper_proofs if side == "upper" else convex.lower_proofs)(limits, taus)
    if limits.reading != "equal" and not limits.functions:
        return simple
    general = [_general(limits, tau, side, reference) for tau in taus.tolist()]
    return sharpened(limits, taus, side, general)


def pinned_proofs(
    limits: Moments, taus: Floats, side: Side, reference: DVH | None
) -> list[Proof] | None:
    """The bounds where only one distribution obeys the limits, which no solver would see."""
    held = limits.reading in ("equal", "relaxed")
    if limits.mean == 0 or (held and convex.is_point_mass(limits)):
        step = (convex.upper_proofs if side == "upper" else convex.lower_proofs)(limits, taus)
        exact = (taus <= limits.mean).tolist()
        return [replace(proof, value=float(hot)) for proof, hot in zip(step, exact, strict=True)]
    atoms = _only_distribution(limits, reference) if limits.reading == "equal" else None
    return None if atoms is None else [Proof(min(atoms.volume_at(tau), 1.0), atoms) for tau in taus]


def sharpened(limits: Moments, taus: Floats, side: Side, proofs: list[Proof]) -> list[Proof]:
    """`proofs`, or a bound from fewer limits where that is better, as at an atom pinned at τ."""
    simple = (convex.upper_proofs if side == "upper" else convex.lower_proofs)(limits, taus)
    if limits.reading == "equal" and side == "lower":
        steps = mean_and_shifts(taus, limits.mean, limits.shifts).lower.tolist()
        simple = [
            Proof(step) if step > max(one.value, other.value) + 1e-3 else one
            for step, one, other in zip(steps, simple, proofs, strict=True)
        ]
    sign = 1.0 if side == "upper" else -1.0
    best = []
    for tau, proof, other in zip(taus.tolist(), proofs, simple, strict=True):
        gain = sign * (proof.value - other.value)
        if gain > 0:
            atoms, gap = proof.atoms, max(proof.gap - gain, 0.0)
            if atoms is not None and gain > proof.gap + _TIE:
                # The LP's tolerance let the pinned atom slip below τ.
                pinned = np.abs(atoms.doses - tau) < _TIE
                atoms = atoms._replace(doses=np.where(pinned, tau, atoms.doses))
            proof = Proof(other.value, atoms, other.dual, gap)
        best.append(proof)
    return best


def _general(limits: Moments, tau: float, side: Side, reference: DVH | None) -> Proof:
    found = maximise_under(limits, objective_of(side, tau), reference)
    value, dual = as_dvh_bound(side, found.bound, found.dual)
    if found.atoms is None:
        return Proof(value, None, dual, gap=value if side == "upper" else 1 - value)
    excess = value - found.atoms.volume_at(tau)
    return Proof(value, found.atoms, dual, gap=max(excess if side == "upper" else -excess, 0.0))


def _dominated(limits: Moments, taus: Floats, side: Side, reference: DVH | None) -> list[Proof]:
    """d is τ on some of e's hot part and 0 elsewhere, so e's limits and d's cap v separately."""
    of_e = replace(limits, reading="relaxed", mean_tails=(), cvars=())
    if side == "lower":
        some = tight_proofs(of_e, np.zeros(1), "upper", reference)[0].atoms
        none = some and Atoms(np.zeros_like(some.doses), some.masses, some.doses)
        return [Proof(float(tau == 0), none, constant_dual(float(tau == 0))) for tau in taus]
    proofs = []
    for tau, moments, tails in zip(
        taus.tolist(),
        tight_proofs(of_e, taus, side, reference),
        convex.upper_proofs(limits, taus),
        strict=True,
    ):
        binding = min(moments, tails, key=lambda proof: proof.value)
        atoms = moments.atoms and _under(moments.atoms, tau, binding.value)
        gap = max(moments.gap - (moments.value - binding.value), 0.0)
        proofs.append(Proof(binding.value, atoms, binding.dual, gap))
    return proofs


def _under(dominating: Atoms, tau: float, volume: float) -> Atoms:
    """The dose that is τ on `volume` of the part where `dominating` reaches τ, and 0 elsewhere."""
    doses, masses = dominating.doses, dominating.masses
    hot = masses * (doses >= tau) * min(volume / max(dominating.volume_at(tau), 1e-300), 1.0)
    split = np.r_[masses - hot, hot]
    kept = split > 0
    return Atoms(np.repeat([0.0, tau], doses.size)[kept], split[kept], np.tile(doses, 2)[kept])


def _only_distribution(limits: Moments, reference: DVH | None) -> Atoms | None:
    """Powers are a Chebyshev system: n equal moments pin any distribution with n zeros or fewer.

    An atom inside the range counts as two zeros, and one at an end as one.
    """
    if any(budget >= limits.mean for _, budget in limits.moments):
        return Atoms(np.array([0.0, 1.0]), np.array([1 - limits.mean, limits.mean]))
    if reference is None:
        return None
    masses = -np.diff(reference.volume)
    if np.diff(reference.dose)[masses > 0].any():
        return None
    doses, atom = np.unique(reference.dose[1:][masses > 0], return_inverse=True)
    zeros = 2 * doses.size - np.isin(doses, (0.0, 1.0)).sum()
    if zeros > 1 + len(limits.moments):
        return None
    return Atoms(doses, np.bincount(atom, masses[masses > 0]).astype(np.float64))
