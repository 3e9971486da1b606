"""Finding a plan: by a solver where the model is small, and else by the engine."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from threading import Event
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, OutOfTimeError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import LARGEST_AIDING_MODEL, LARGEST_QUICK_MODEL
from fastdvh._core.status import Status
from fastdvh._planning.request import Outcome, Proof, Request
from fastdvh._planning.solving import MEAN, solve_exactly
from fastdvh._proofs.branching import Branched, tightest
from fastdvh._proofs.lagrangian import Multipliers
from fastdvh._proofs.restating import BARE_LEAF
from fastdvh._sweep.interrupts import polite_interrupt

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

Result = TypeVar("Result")
_POLL = 0.2
_BRIEF_ROUNDS = 80  # No proof ends a search for points that cannot be met, so this does.


def interruptible(work: Callable[[], Result], stop: Event) -> Result:
    """Do the work in a thread, since a solver would hold back Ctrl-C.

    That only sets `stop`, so the work hands in what it has. A second Ctrl-C raises.
    """
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(copy_context().run, work)
        try:
            with polite_interrupt(stop.set):
                while not wait([future], _POLL).done:  # On Windows, only a timed wait is broken.
                    pass
        except BaseException:
            stop.set()
            raise
        return future.result()


def is_small(request: Request) -> bool:
    """Whether a solver is quicker than the engine."""
    return request.protocol.entries <= LARGEST_QUICK_MODEL or not request.problem.columns.size


def best_plan(request: Request, solver: str, deadline: Deadline, gap: float) -> Outcome:
    """A plan whose first structure has a mean dose within `gap` of the least."""
    if is_small(request):
        return solve_exactly(request, solver, deadline, gap)
    if gap:
        fast = _descend(request, deadline, gap)
        if fast.status != "stalled" or request.problem.entries > LARGEST_AIDING_MODEL:
            return fast
        return _better(request, solve_exactly(request, solver, deadline, gap), fast)
    # Only a solver finds the optimum itself. Should its time run out, there is still a plan.
    beside = replace(deadline, stop=Event())
    with ThreadPoolExecutor(1) as pool:
        fallback = pool.submit(copy_context().run, _descend, request, beside, 1e-4, after=2.0)
        try:
            exact = solve_exactly(request, solver, deadline, gap)
        finally:
            beside.stop.set()
        return _better(request, exact, fallback.result())


def any_plan(
    request: Request,
    solver: str,
    deadline: Deadline,
    space: "Space | None" = None,
    start: Floats | None = None,
) -> Outcome:
    """A plan, the proof that there is none, or neither. `space` is the problem's, if at hand.

    From a `start`, the engine gives up once it comes no nearer.
    """
    if is_small(request) and start is None:
        return solve_exactly(request, solver, deadline, 1.0)
    space, rounds = space or space_of(request.problem, deadline), 1 if request.points else 3
    return _first_plan(request, space, deadline, rounds * _BRIEF_ROUNDS, start)


def space_of(problem: Problem, deadline: Deadline) -> "Space | None":
    """The engine's factor, unless the time runs out."""
    from fastdvh._engine.space import Space

    try:
        return Space(problem, deadline.expired)
    except OutOfTimeError:
        return None


def _first_plan(
    request: Request,
    space: "Space | None",
    deadline: Deadline,
    rounds: float,
    start: Floats | None = None,
) -> Outcome:
    from fastdvh._search.anchor import AnchorSearch

    if space is None:
        return Outcome("time_limit")
    search = AnchorSearch(space, request.problem, request.points)
    if start is not None:
        search.start_from(request.problem.plan_from(start))

    def is_over() -> bool:
        is_lost = search.rounds >= rounds or (start is not None and search.is_stuck)
        return deadline.expired() or is_lost or search.plan is not None

    search.advance(is_over)
    if search.refutation is not None:
        return Outcome(
            "infeasible", None, partial(_refuted, request, search.refutation), search.loads()
        )
    status: Status = "time_limit" if deadline.expired() else "stalled"
    return Outcome(
        status, None if search.plan is None else request.problem.user_weights(search.plan)
    )


def _refuted(request: Request, leaf: Multipliers) -> Proof | None:
    certificate = request.restater.linear(leaf, (0, OVER), 0.0)
    return Proof(certificate) if request.plans.rules_out(None, certificate) else None


def _bounded(request: Request, leaf: Multipliers | None) -> Proof | None:
    """With no multipliers, the bound is the mean of the voxels' floors."""
    plans, certificate = request.plans, checker.Certificate([BARE_LEAF])
    if leaf is not None:
        certificate = request.restater.linear(leaf, (0, UNDER), -1.0, 1.0, 0.0)
    room = checker.System(plans, plans.read(0, MEAN, plans.unit).denied()).value(certificate.nodes)
    proven = tightest(plans, 0, MEAN, Branched(certificate, room), plans.unit)
    return None if proven is None else Proof(proven[1], proven[0])


def _descend(request: Request, deadline: Deadline, gap: float, after: float = 0.0) -> Outcome:
    if deadline.stop.wait(min(after, deadline.seconds / 10)):
        return Outcome("time_limit")
    from fastdvh._search.descent import Descent

    # The bound leaves the points out, so with them the gap may never close.
    gives_up = bool(request.points) or request.problem.entries <= LARGEST_AIDING_MODEL
    space = space_of(request.problem, deadline)
    first = _first_plan(request, space, deadline, 2 * _BRIEF_ROUNDS if gives_up else np.inf)
    if space is None or first.weights is None:
        return first
    problem = request.problem
    descent = Descent(space, problem, (0, UNDER), problem.plan_from(first.weights), request.points)
    while True:
        ended = deadline.expired() or (gives_up and descent.stalled)
        if ended or descent.gap <= gap:
            weights = problem.user_weights(descent.best())
            found = Outcome("gap_reached", weights, partial(_bounded, request, descent.leaf))
            if descent.gap <= gap:  # It is now that of a judged plan.
                return found
            if ended:
                return found._replace(status="time_limit" if deadline.expired() else "stalled")
        descent.advance(deadline.expired)


def _better(request: Request, exact: Outcome, fast: Outcome) -> Outcome:
    if exact.status not in ("time_limit", "stalled", "undecided"):
        return exact
    if fast.status == "infeasible":
        return fast
    first, found = request.protocol.structures[0], (exact.weights, fast.weights)
    plans = (weights for weights in found if weights is not None)
    best = min(plans, key=lambda weights: first.shares @ first.dose(weights), default=None)

    def prove() -> Proof | None:
        proofs = filter(None, (exact.prove(), fast.prove()))
        return max(proofs, key=lambda proof: proof.bound, default=None)

    status = "stalled" if exact.status == "undecided" and best is not None else exact.status
    return Outcome(status, best, prove, solver_bound=exact.solver_bound)
