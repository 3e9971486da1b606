"""A reference DVH from typed points."""

from itertools import pairwise

from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.text import quoted
from fastdvh._core.words import Units


def reference_from_points(
    points: str, *, prescription: float | None = None, volume: float | None = None
) -> DVH:
    """The DVH that runs in straight lines from (0 Gy, 100%) through the typed points.

    Args:
        points: As ``"V20Gy<=50%, Dmax<=40Gy"``. One must close the curve, as Dmax does.
        prescription: The dose in Gy that doses in percent are of.
        volume: The structure's volume in cc, for volumes typed in cc.

    >>> reference_from_points("V20Gy<=50%, Dmax<=40Gy").mean_dose
    20.0
    """
    if not isinstance(points, str):
        raise InputError("`points` must be text, as 'V20Gy<=35%, Dmax<=50Gy'")
    placed = []
    for limit in parse_limits(points, "`points`", Units(prescription, volume), equal=True):
        if limit.point is None or limit.point.side != OVER:
            fault = "not a point on a DVH" if limit.point is None else "a lower limit"
            raise InputError(
                f"`points`: {quoted(limit.text)} is {fault}. Points are written "
                "as V20Gy<=35%, D2%<=45Gy or Dmax<=50Gy"
            )
        placed.append((limit.point.dose, min(max(limit.point.volume, 0.0), 1.0), limit.text))
    placed.sort(key=lambda point: (point[0], -point[1]))
    for (_, before, earlier), (_, after, later) in pairwise(placed):
        if after > before:
            raise InputError(
                f"`points`: {quoted(later)} allows more volume at a higher dose than "
                f"{quoted(earlier)}; a cumulative DVH never rises"
            )
    if placed[-1][1] > 0:
        raise InputError(
            "`points`: the curve never reaches zero volume. Add the maximum dose, as Dmax<=50Gy"
        )
    doses, volumes, _ = zip(*placed, strict=True)
    return DVH([0.0, *doses], [1.0, *volumes], unit="Gy")
