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
from fastdvh._core.moments import Moments
from fastdvh._moments import convex
from fastdvh._moments.auto import pinned_proofs, sharpened
from fastdvh._moments.proof import Proof, Side
from fastdvh._moments.system import Payoff, System, as_dvh_bound, objective_of
from fastdvh._moments.terms import own, terms_of

MAX_DEGREE = 30
# The most that the weight may change across one piece, and the solver's regularisation.
_ATTEMPTS = ((30.0, 1e-8), (30.0, 1e-7), (5.0, 1e-7), (1e3, 1e-7), (30.0, 1e-6))
_CONFIRMED = 2e-5


def sdp_proofs(
    limits: Moments, taus: Floats, side: Side, reference: DVH | None = None
) -> list[Proof]:
    """One side's bound at each τ. The solver's answer is checked, so each is valid."""
    degree = _degree(limits)
    if (pinned := pinned_proofs(limits, taus, side, reference)) is not None:
        return [replace(proof, atoms=None) for proof in pinned]
    if limits.reading == "dominated" and side == "lower":
        return [replace(proof, atoms=None) for proof in convex.lower_proofs(limits, taus)]
    # Under `dominated` the tail limits cap the volume by themselves, which `sharpened` applies.
    solved = replace(limits, mean_tails=()) if limits.reading == "dominated" else limits
    terms = terms_of(solved, reference)
    proofs = [_proof(System(terms, tau, np.empty(0)), side, tau, degree) for tau in taus.tolist()]
    # Otherwise only at an atom pinned at τ, so that the SDP stays a check on the other methods.
    return [
        sharper if solved != limits or sharper.dual is None else proof
        for proof, sharper in zip(proofs, sharpened(limits, taus, side, proofs), strict=True)
    ]


def _proof(system: System, side: Side, tau: float, degree: int) -> Proof:
    """A solve can stall, so try other settings until the check confirms its value."""
    objective = objective_of(side, tau)
    bound, dual, estimate = np.inf, None, 0.0
    for growth, damping in _ATTEMPTS:
        multipliers, reached = _solve(system, objective, degree, _pieces(system, growth), damping)
        proven, lifted = system.certify(multipliers, objective)
        if proven < bound:
            bound, dual = proven, system.dual(lifted)
        estimate = max(estimate, reached)
        if min(bound, 1.0) - estimate <= _CONFIRMED:
            break
    value, dual = as_dvh_bound(side, bound, dual)
    return Proof(value, None, dual, gap=abs(min(bound, 1.0) - min(estimate, 1.0)))


def _degree(limits: Moments) -> int:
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
    raise InputError(f"`method` sdp cannot take {cause}. `method` auto can")


def _solve(
    system: System, objective: Payoff, degree: int, edges: Floats, damping: float
) -> tuple[Floats, float]:
    """The terms' multipliers, and the solver's estimate from below of the optimum."""
    half = (degree + 1) // 2
    nodes = chebpts1(2 * half + 1)
    squares = np.c_[_gram_rows(nodes, half), (1 - nodes**2)[:, None] * _gram_rows(nodes, half - 1)]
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
    settings.verbose = settings.equilibrate_enable = False  # The rows are scaled already.
    settings.static_regularization_constant = damping
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    no_square = scipy.sparse.csc_array((matrix.shape[1], matrix.shape[1]))
    # A row that repeats others has only rounding error for a target, which must not be chased.
    costs = np.r_[np.where(np.abs(system.targets) > system.noise, system.targets, 0.0), free]
    solution = clarabel.DefaultSolver(no_square, costs, matrix, sides, cones, settings).solve()
    multipliers = np.nan_to_num(solution.x[: len(system.terms)], posinf=0, neginf=0) @ system.mix
    converged = str(solution.status) in ("Solved", "AlmostSolved")
    return multipliers, solution.obj_val_dual if converged else 0.0


def _pieces(system: System, growth: float) -> Floats:
    """The breaks, and more cuts where a moment with a tiny budget climbs steeply."""
    weights = system.columns(system.doses)[1]
    bands = np.floor(np.log(weights / weights.min()) / np.log(growth))
    cuts = system.doses[1:][np.diff(bands) != 0]
    return np.union1d(system.breaks, cuts[np.abs(cuts[:, None] - system.breaks).min(axis=1) > 1e-9])


def _gram_rows(nodes: Floats, degree: int) -> Floats:
    """What each entry of a Gram matrix adds at each node, in Clarabel's scaled triangle."""
    basis = chebvander(nodes, degree)
    first, second = np.tril_indices(degree + 1)
    return np.asarray(basis[:, first] * basis[:, second] * np.where(first == second, 1, np.sqrt(2)))
