"""An LP over a plan's slacks, by Douglas-Rachford splitting, with a step size in each lane."""

from collections.abc import Callable

import numpy as np

from fastdvh._core.arrays import Floats, Reals, Singles
from fastdvh._engine.plan_space import PlanSpace

_RELAXATION = 1.7
_FORGETTING = 0.03  # Multipliers circle round their limit, so a moving mean proves more.


class PlanLanes:
    """It maximises `gains` × the variables, with each slack between 0 and its entry of `tops`."""

    def __init__(
        self, space: PlanSpace, start: Reals, tops: Floats, gains: Reals, multipliers: Reals
    ) -> None:
        """`start` has some plan's slacks. The `gains` and `multipliers` have a column a lane."""
        self._space, self._gains = space, gains.astype(np.float32)
        self.tops = tops.astype(np.float32)[:, None]
        self.image = np.repeat(start.astype(np.float32)[:, None], gains.shape[1], axis=1)
        self.point = self.image - multipliers.astype(np.float32)
        self.mean_multipliers, self._steps = np.zeros_like(self.point), 0

    def advance(self, steps: int, expired: Callable[[], bool]) -> None:
        """Take so many steps, or fewer if the time runs out."""
        for _ in range(steps):
            self._steps += 1
            inside, rate = self.inside(), max(_FORGETTING, 3 / (self._steps + 2))
            self.mean_multipliers += rate * (inside - self.point - self.mean_multipliers)
            self.step(inside)
            if expired():
                return

    def inside(self) -> Singles:
        """The nearest slacks that are within their ranges."""
        return np.clip(self.point, 0, self.tops)

    def step(self, inside: Singles, relaxation: float = _RELAXATION) -> None:
        """Reflect in `inside`, and project that onto the slacks of plans."""
        move = inside + inside
        move -= self.point
        move -= self.image
        move[: len(self._gains)] += self._gains
        self._space.project(move)
        self.image += move
        self.point += np.float32(relaxation) * (self.image - inside)
