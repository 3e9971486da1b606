"""A better plan, by a weighted sum of convex quantities, that keeps every limit and point.

The lanes are pushed along a moving mean of the sum's gradient. It gives no bound.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.objective import Aim
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.sizes import FEW_LANES
from fastdvh._engine.engine import Engine
from fastdvh._engine.scoring import last_share
from fastdvh._engine.space import Space
from fastdvh._search.anchor import Points, demands_for, meets_points

# Each lane's reward for one typical voxel's whole dose, and its margin.
_LANES = ((0.04, 0.007), (0.04, 0.001), (0.04, 0.003), (0.012, 0.002))
_RETREATS = (1.0, 0.97, 0.85, 0.5)  # shares of the way, where a blend misses a point
_FORGETTING, _MOST_ROUNDS = 0.3, 60
_CHOOSING = 4  # rounds in which the points choose their voxels freely
_PATIENCE, _WORTHWHILE = 12, 1e-3  # rounds, and the normalised dose that a lane must promise


def improve(
    space: Space,
    problem: Problem,
    points: Points,
    aims: Sequence[Aim],
    start: Floats,
    expired: Callable[[], bool],
    *,
    chooses: bool,
) -> list[Floats]:
    """Ever better plans from `start`, which obeys. They are judged in single precision only.

    Unless it `chooses` the voxels that each point frees, they are those of `start`.
    """
    engine, total = Engine(space, problem, FEW_LANES, len(points)), sum(x.weight for x in aims)
    aims = [aim._replace(weight=aim.weight / total) for aim in aims]
    means = [aim for aim in aims if isinstance(aim.limit.quantity, Mean)]
    curved = [aim for aim in aims if aim not in means]
    linear = _gradient(problem, means, start)
    voxels = 1 / sum(x.weight * problem.blocks[x.structure].shares.mean() for x in aims)

    def value(plan: Floats) -> float:
        doses = problem.doses(plan, [aim.structure for aim in curved]) if curved else []
        own = (
            x.value(d, problem.blocks[x.structure].shares)
            for x, d in zip(curved, doses, strict=True)
        )
        return float(linear @ plan + sum(own))

    for lane, (_, margin) in enumerate(_LANES):
        engine.pose(lane, margin=margin, demands=demands_for(problem, points, margin))
        engine.restart(lane, start)
    found, values, dose = [start], [value(start)], np.concatenate(problem.doses(start))
    slopes = [_gradient(problem, curved, start)] * FEW_LANES
    engine.choose_voxels(None if chooses else np.tile(dose, (FEW_LANES, 1)))
    while len(values) <= _MOST_ROUNDS and not expired():
        for lane, (reward, _) in enumerate(_LANES):
            engine.push(lane, -reward * voxels * (linear + slopes[lane]))
        engine.advance(expired)
        origin, values = (found[-1], dose), [*values, values[-1]]
        plans, doses = engine.plans()
        if len(values) > _CHOOSING * chooses:
            engine.choose_voxels(doses)
        for lane, (plan, own) in enumerate(zip(plans, doses, strict=True)):
            slopes[lane] = slopes[lane] + _FORGETTING * (
                _gradient(problem, curved, plan) - slopes[lane]
            )
            most = last_share(origin[1], own, space.shares, engine.table, 1.0)
            for share in (most * retreat for retreat in _RETREATS if most > 0.01):
                blend = origin[1] + share * (own - origin[1])
                if meets_points(problem, points, engine.by_block(blend)):
                    blended = origin[0] + share * (plan - origin[0])
                    if (new := value(blended)) < values[-1]:
                        values[-1], dose = new, blend
                        found.append(blended)
                    break
        if len(values) > _PATIENCE and values[-1] - min(map(value, plans)) < _WORTHWHILE:
            break
    return found


def _gradient(problem: Problem, aims: Sequence[Aim], plan: Floats) -> Floats:
    if not aims:
        return np.zeros(plan.size)
    rows = [np.zeros(block.shares.size) for block in problem.blocks]
    for aim, dose in zip(aims, problem.doses(plan, [x.structure for x in aims]), strict=True):
        shares = problem.blocks[aim.structure].shares
        rows[aim.structure] += shares * aim.slopes(dose, shares)
    return problem.column_sums(rows)
