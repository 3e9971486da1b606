"""The blocks that every model shares: the plan, its dose, the other structures and tail limits."""

from collections.abc import Iterable

from fastdvh._core.forms import OVER, Tail
from fastdvh._core.moments import Moments, Pair
from fastdvh._core.problem import Problem
from fastdvh._formulations.convex import ConvexLimits
from fastdvh._formulations.excess import Excess, add_excess
from fastdvh._formulations.tangents import tangents_for
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables

_ORGAN = "s0_"  # Plain names, such as "mean", are left to the formulation.


class FormulationModel(Model):
    """A model that knows whether `add_dose` has written the limits into it."""

    has_limits = False


def add_dose(model: Model, problem: Problem) -> tuple[Variables, Variables]:
    """Add the weights and the organ's dose, with every limit that `problem.limits` leaves out.

    Those are a target's range, and under a protocol the limits of all its structures, the studied
    one included. A gEUD among them enters by its first tangents, which relaxes it.

    Args:
        model: The `Model` that `Formulation.build` was given.
        problem: The `Problem` that it was given.
    """
    limits = add_beside_moments(model, problem)
    return limits.weights, limits.doses[0]


def add_beside_moments(model: Model, problem: Problem) -> ConvexLimits:
    """`add_dose`, with all the variables that it adds."""
    own = problem.blocks[0].limits if problem.moments else ()
    capless = ((at, limit) for at, limit in enumerate(own) if limit.point is None)
    left_out = [(0, at) for at, limit in capless if Moments.can_state(limit)]
    tangents = tangents_for(problem, left_out)
    limits = ConvexLimits(model, problem, tangents, left_out=left_out, organ_prefix=_ORGAN)
    _add_tangents(model, limits)
    if isinstance(model, FormulationModel):
        model.has_limits = True
    return limits


def add_protocol(model: Model, problem: Problem, weights: Variables) -> None:
    """Hold a formulation's own weights to every limit.

    The limits get weights of their own, since easing for tiny entries needs finite bounds.
    """
    tangents, name = tangents_for(problem), f"{_ORGAN}weight"
    limits = ConvexLimits(model, problem, tangents, doses=(), organ_prefix=_ORGAN, weight_name=name)
    _add_tangents(model, limits)
    model.constrain(name, limits.weights == weights)


def _add_tangents(model: Model, limits: ConvexLimits) -> None:
    for curved in limits.curves:
        model.constrain(f"{curved.name}_tangent", curved.rows())


def add_tail_limits(model: Model, problem: Problem, dose: Variables) -> None:
    """Add the problem's mean-tail and CVaR limits, exactly.

    The other arguments are `add_dose`'s.

    Args:
        dose: The organ's dose, from `add_dose`.
    """
    add_tails(model, problem, dose, problem.limits.mean_tails)


def add_tails(
    model: Model, problem: Problem, dose: Variables, mean_tails: Iterable[Pair]
) -> list[Excess]:
    """Add these mean tails, and the problem's CVaRs."""
    if problem.moments is None:  # `add_dose` has added them.
        return []
    tails = {f"mean_tail{n}": Tail(OVER, *pair) for n, pair in enumerate(mean_tails)}
    for number, (level, budget) in enumerate(problem.limits.cvars):
        tails[f"cvar{number}"] = Tail(OVER, budget, share=1 - level)
    shares, cap = problem.shares, problem.limits.cap
    return [add_excess(model, name, dose, shares, tail, cap) for name, tail in tails.items()]
