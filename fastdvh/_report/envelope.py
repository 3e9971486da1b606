"""The DVH that a structure's own limits allow."""

from collections.abc import Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import forms_of, most_beyond
from fastdvh._core.forms import OVER
from fastdvh._core.limits import Limit


def envelope(limits: Sequence[Limit], taus: Floats) -> Floats:
    """The largest volume at or above each dose that the limits allow, whatever the geometry."""
    volumes = most_beyond(forms_of(limits), OVER, taus)
    for point in (limit.point for limit in limits if limit.side == OVER):
        if point is not None:
            binds = taus >= point.dose if point.closed else taus > point.dose
            volumes = np.where(binds, np.minimum(volumes, point.volume), volumes)
    return volumes
