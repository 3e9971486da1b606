"""Finding a plan: by a solver where the model is small, and else by the engine."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import replace
from threading import Event
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fastdvh._core.clock import OutOfTimeError
from fastdvh._core.forms import UNDER
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import LARGEST_AIDING_MODEL, LARGEST_QUICK_MODEL
from fastdvh._core.status import Status
from fastdvh._planning.request import Deadline, Outcome, Request
from fastdvh._planning.solving import solve_exactly

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

Result = TypeVar("Result")
_POLL = 0.2
_BRIEF_ROUNDS = 80  # No proof ends a search for points that cannot be met, so this does.


def interruptible(work: Callable[[], Result], stop: Event) -> Result:
    """Do the work in a thread, since a solver would hold back Ctrl-C. That sets `stop`."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(copy_context().run, work)
        try:
            while not wait([future], _POLL).done:  # On Windows, only a timed wait can be broken.
                pass
        finally:
            stop.set()
        return future.result()


def is_small(request: Request) -> bool:
    """Whether a solver is quicker than the engine."""
    return request.problem.entries <= LARGEST_QUICK_MODEL


def best_plan(request: Request, solver: str, deadline: Deadline, gap: float) -> Outcome:
    """A plan whose first structure has a mean dose within `gap` of the least."""
    if is_small(request):
        return solve_exactly(request, solver, deadline, gap)
    if gap:
        fast = _descend(request, deadline, gap)
        if fast.status != "stalled" or request.problem.entries > LARGEST_AIDING_MODEL:
            return fast
        return _better(request.problem, solve_exactly(request, solver, deadline, gap), fast)
    # Only a solver finds the optimum itself. Should its time run out, there is still a plan.
    beside = replace(deadline, stop=Event())
    with ThreadPoolExecutor(1) as pool:
        fallback = pool.submit(copy_context().run, _descend, request, beside, 1e-4, after=2.0)
        try:
            exact = solve_exactly(request, solver, deadline, gap)
        finally:
            beside.stop.set()
        return _better(request.problem, exact, fallback.result())


def any_plan(
    request: Request, solver: str, deadline: Deadline, space: "Space | None" = None
) -> Outcome:
    """A plan, the proof that there is none, or neither. `space` is the problem's, if at hand."""
    if is_small(request):
        return solve_exactly(request, solver, deadline, 1.0)
    space, rounds = space or space_of(request.problem, deadline), 1 if request.points else 3
    return _first_plan(request, space, deadline, rounds * _BRIEF_ROUNDS)


def space_of(problem: Problem, deadline: Deadline) -> "Space | None":
    """The engine's factor, unless the time runs out."""
    from fastdvh._engine.space import Space

    try:
        return Space(problem, deadline.expired)
    except OutOfTimeError:
        return None


def _first_plan(
    request: Request, space: "Space | None", deadline: Deadline, rounds: float
) -> Outcome:
    from fastdvh._search.anchor import AnchorSearch

    if space is None:
        return Outcome("time_limit")
    search = AnchorSearch(space, request.problem, request.points)
    search.advance(lambda: deadline.expired() or search.rounds >= rounds or search.plan is not None)
    if search.refutation is not None:
        return Outcome("infeasible", proof="lagrangian", loads=search.loads())
    status: Status = "time_limit" if deadline.expired() else "stalled"
    return Outcome(status, search.plan, 0.0, "lagrangian")


def _descend(request: Request, deadline: Deadline, gap: float, after: float = 0.0) -> Outcome:
    if deadline.stop.wait(min(after, deadline.seconds / 10)):
        return Outcome("time_limit")
    from fastdvh._search.descent import Descent

    # The bound leaves the points out, so with them the gap may never close.
    gives_up = bool(request.points) or request.problem.entries <= LARGEST_AIDING_MODEL
    space = space_of(request.problem, deadline)
    first = _first_plan(request, space, deadline, 2 * _BRIEF_ROUNDS if gives_up else np.inf)
    if space is None or first.plan is None:
        return first
    descent = Descent(space, request.problem, (0, UNDER), first.plan, request.points)
    while True:
        ended = deadline.expired() or (gives_up and descent.stalled)
        if ended or descent.gap <= gap:
            found = Outcome("gap_reached", descent.best(), max(-descent.bound, 0.0), "lagrangian")
            if descent.gap <= gap:  # It is now that of a judged plan.
                return found
            if ended:
                return found._replace(status="time_limit" if deadline.expired() else "stalled")
        descent.advance(deadline.expired)


def _better(problem: Problem, exact: Outcome, fast: Outcome) -> Outcome:
    if exact.status != "time_limit":
        return exact
    if fast.status == "infeasible":
        return fast
    plans = [plan for plan in (exact.plan, fast.plan) if plan is not None]
    best = min(plans, key=lambda plan: problem.shares @ problem.dose(plan), default=None)
    proven = max(exact, fast, key=lambda outcome: outcome.bound or 0.0)
    return proven._replace(status="time_limit", plan=best)
