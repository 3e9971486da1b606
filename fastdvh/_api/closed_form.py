"""The paper's closed forms, on arrays."""

from collections.abc import Mapping
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import finite_vector
from fastdvh._core.errors import InputError
from fastdvh._core.typed_budgets import limits_from_budgets
from fastdvh._moments import closed_form as forms
from fastdvh._moments.closed_form import Envelope, Support
from fastdvh._moments.feasibility import require_feasible


def closed_form(
    tau: ArrayLike,
    mean: float,
    *,
    second_moment: float | None = None,
    shifted: Mapping[float, float] | None = None,
    support: str = "hausdorff",
) -> Envelope:
    """The tight `lower` and `upper` bounds on P(D ≥ τ) when D has exactly these moments.

    The arrays have the shape of `tau`. The paper bounds the CDF, which is 1 less these.

    Args:
        tau: The thresholds.
        mean: E D.
        second_moment: E D², if it is known.
        shifted: In its place, and on [0, 1] only, one or two shifted moments as ``{ψ: E |D − ψ|}``.
        support: Where D lies: "hausdorff" for [0, 1], "stieltjes" for [0, ∞), or "hamburger" for
            anywhere.

    >>> closed_form([0.5, 0.75], 0.405, second_moment=0.2143).upper.round(4).tolist()
    [0.7864, 0.297]
    >>> float(closed_form(3, 1, second_moment=2, support="hamburger").upper.round(4))
    0.2
    """
    if support not in get_args(Support):
        raise InputError(f"support must be one of {', '.join(get_args(Support))}: {support!r}")
    if not isinstance(shifted, Mapping | None):
        raise InputError("shifted must map each shift to its moment, as {0.35: 0.1825}")
    taus = finite_vector(np.asarray(tau, dtype=object).ravel(), "tau")
    if support == "hausdorff":
        budgets = {f"shift({at})": value for at, value in (shifted or {}).items()} | {"mean": mean}
        if second_moment is not None:
            budgets["moment(2)"] = second_moment
        given = finite_vector([*budgets.values(), *(shifted or ())], "the moments and shifts")
        if given.min() < 0 or given.max() > 1:
            raise InputError("on [0, 1], every moment and shift must lie between 0 and 1")
        limits = limits_from_budgets(budgets, 1.0, "equal")
        forms.require_closed_form(limits)
        require_feasible(limits, 1.0)
        found = forms.closed_form(limits, taus)
    elif shifted:
        raise InputError("shifted moments have a closed form only for support hausdorff")
    else:
        found = _unbounded(taus, mean, second_moment, cast(Support, support))
    return Envelope(*(side.reshape(np.shape(tau)) for side in found))


def _unbounded(taus: ArrayLike, mean: float, square: float | None, support: Support) -> Envelope:
    first, second = finite_vector([mean, square or 0.0], "the moments").tolist()
    if support == "stieltjes" and (first < 0 or (first == 0 and second > 0)):
        raise InputError(f"no distribution on [0, ∞) has these moments with the mean {first:g}")
    if square is None:
        return forms.mean_only(np.asarray(taus), first, support)
    if second < first**2 * (1 - 1e-13):
        raise InputError(
            f"no distribution has a second moment below the mean's square, {first**2:g}"
        )
    return forms.mean_and_square(np.asarray(taus), first, second, support)
