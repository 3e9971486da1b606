"""(SDP Bound), derived afresh from (Bound Dual) and solved by Clarabel.

On each piece between the shifts and τ, the dual function less the step is a polynomial that must
not be negative. In t ∈ [−1, 1] that means it is s₀(t) + (1 − t²) s₁(t), with s₀ and s₁ sums of
squares (Lukács). Their Gram matrices are in the Chebyshev basis, and the two sides are matched at
Chebyshev nodes, so no binomial coefficient appears.
"""

from dataclasses import replace
from itertools import pairwise

import clarabel
import numpy as np
import scipy.sparse
from numpy.polynomial.chebyshev import chebpts1, chebvander

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limits
from fastdvh._moments import convex
from fastdvh._moments.auto import pinned_proofs, sharpened
from fastdvh._moments.proof import Proof, Side
from fastdvh._moments.system import Objective, System, as_dvh_bound, objective_of
from fastdvh._moments.terms import own, terms_of

MAX_DEGREE = 30
_MOST_GROWTH = 1e3  # of the weight across one piece


def sdp_proofs(
    limits: Limits, taus: Floats, side: Side, reference: DVH | None = None
) -> list[Proof]:
    """One side's bound at each τ. The solver's answer is checked, so each is valid."""
    degree = _degree(limits)
    if (pinned := pinned_proofs(limits, taus, side, reference)) is not None:
        return [replace(proof, atoms=None) for proof in pinned]
    if limits.reading == "dominated" and side == "lower":
        return [replace(proof, atoms=None) for proof in convex.lower_proofs(limits, taus)]
    # Under `dominated` the tail limits cap the volume by themselves, which `sharpened` applies.
    solved = replace(limits, mean_tails=()) if limits.reading == "dominated" else limits
    proofs = []
    for tau in taus.tolist():
        system, objective = System(terms_of(solved), tau, np.empty(0)), objective_of(side, tau)
        multipliers, estimate = _solve(system, objective, degree)
        bound, lifted = system.certify(multipliers, objective)
        value, dual = as_dvh_bound(side, bound, system.dual(lifted))
        proofs.append(Proof(value, None, dual, gap=max(min(bound, 1.0) - estimate, 0.0)))
    return sharpened(limits, taus, side, proofs)


def _degree(limits: Limits) -> int:
    functions = [own(function) for function, _ in limits.functions]
    orders = [1, *(at for at, _ in limits.moments)]
    orders += [piece.degree() for function in functions for piece in function.numerators]
    if limits.cvars:
        cause = "a CVaR limit, which is not linear in the distribution"
    elif any(piece.degree() for function in functions for piece in function.denominators):
        cause = "a rational function"
    elif odd := [order for order in orders if order % 1 or order > MAX_DEGREE]:
        cause = f"order {odd[0]:g}: it takes whole orders up to {MAX_DEGREE}"
    else:
        return int(max(orders))
    raise InputError(f"--method sdp cannot take {cause}. --method auto can")


def _solve(system: System, objective: Objective, degree: int) -> tuple[Floats, float]:
    """The terms' multipliers, and the solver's estimate from below of the optimum."""
    half = (degree + 1) // 2
    nodes = chebpts1(2 * half + 1)
    squares = np.c_[_gram_rows(nodes, half), (1 - nodes**2)[:, None] * _gram_rows(nodes, half - 1)]
    edges = _pieces(system)
    values, steps = [], []
    for low, high in pairwise(edges):
        columns, weights = system.columns(low + (high - low) * (nodes + 1) / 2)
        values.append((columns * weights).T / weights.max())
        steps.append(np.full(nodes.size, objective(low) / weights.max()))
    top, weight = system.columns(np.ones(1))  # The dose 1 is a piece of its own if τ is there.
    signs = np.eye(len(system.terms))[~system.equalities]
    grams = scipy.sparse.block_diag([squares] * len(values))
    matrix = scipy.sparse.block_array(
        [
            [scipy.sparse.coo_array(np.vstack(values)), -grams],
            [scipy.sparse.coo_array(-np.vstack([top.T, signs])), None],
            [None, -scipy.sparse.eye_array(grams.shape[1])],
        ],
        format="csc",
    )
    free = np.zeros(grams.shape[1])
    sides = np.r_[*steps, -objective(np.ones(1)) / weight, np.zeros(len(signs)), free]
    cones = [clarabel.ZeroConeT(grams.shape[0]), clarabel.NonnegativeConeT(1 + len(signs))]
    cones += [clarabel.PSDTriangleConeT(size) for _ in values for size in (half + 1, half)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    no_square = scipy.sparse.csc_array((matrix.shape[1], matrix.shape[1]))
    costs = np.r_[system.targets, free]
    solution = clarabel.DefaultSolver(no_square, costs, matrix, sides, cones, settings).solve()
    multipliers = np.nan_to_num(solution.x[: len(system.terms)], posinf=0, neginf=0) @ system.mix
    converged = str(solution.status) in ("Solved", "AlmostSolved")
    return multipliers, solution.obj_val_dual if converged else 0.0


def _pieces(system: System) -> Floats:
    """The breaks, and more cuts where a moment with a tiny budget climbs steeply."""
    weights = system.columns(system.doses)[1]
    bands = np.floor(np.log(weights) / np.log(_MOST_GROWTH))
    cuts = system.doses[1:][np.diff(bands) > 0]
    return np.union1d(system.breaks, cuts[np.abs(cuts[:, None] - system.breaks).min(axis=1) > 1e-9])


def _gram_rows(nodes: Floats, degree: int) -> Floats:
    """What each entry of a Gram matrix adds at each node, in Clarabel's scaled triangle."""
    basis = chebvander(nodes, degree)
    first, second = np.tril_indices(degree + 1)
    return np.asarray(basis[:, first] * basis[:, second] * np.where(first == second, 1, np.sqrt(2)))
