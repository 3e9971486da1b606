"""The reference dose-volume histogram, with its exact integrals."""

from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.errors import InputError


class DVH:
    """A cumulative, piecewise-linear dose-volume histogram.

    `dose` must not fall, and a repeated dose is a vertical drop. `volume` holds fractions that
    fall to 0. The curve is at 1 up to its first dose, and drops there to its first volume.
    `unit` is ``"Gy"``, or None for a normalised dose. By default a curve that ends at or below
    dose 1 is normalised. `total_volume` is the structure's volume in cc, if that is known.

    >>> DVH([0, 20, 40], [1, 0.5, 0]).mean_dose
    20.0
    """

    dose: Floats
    volume: Floats
    name: str | None
    unit: Literal["Gy"] | None
    total_volume: float | None

    def __init__(
        self,
        dose: ArrayLike,
        volume: ArrayLike,
        *,
        name: str | None = None,
        unit: Literal["Gy", "auto"] | None = "auto",
        total_volume: float | None = None,
    ) -> None:
        doses = finite_vector(dose, "the reference's doses")
        volumes = finite_vector(volume, "the reference's volumes")
        _check_curve(doses, volumes)
        if unit not in ("Gy", "auto", None):
            raise InputError(f"a DVH's unit must be 'Gy' or None, not {unit!r}")
        self.total_volume = None if total_volume is None else _checked_volume(total_volume)
        end = int(np.argmax(volumes == 0)) + 1
        doses, volumes = doses[:end], volumes[:end]
        if volumes[0] < 1:
            doses, volumes = np.r_[doses[0], doses], np.r_[1.0, volumes]
        if doses[0] > 0:
            doses, volumes = np.r_[0.0, doses], np.r_[1.0, volumes]
        doses.flags.writeable = volumes.flags.writeable = False
        self.dose, self.volume, self.name = doses, volumes, name
        self.unit = ("Gy" if doses[-1] > 1 else None) if unit == "auto" else unit

    def __repr__(self) -> str:
        return (
            f"DVH(name={self.name!r}, points={self.dose.size}, mean_dose={self.mean_dose:.4g}, "
            f"max_dose={self.max_dose:.4g}, unit={self.unit!r})"
        )

    @property
    def max_dose(self) -> float:
        """Where the curve reaches zero volume."""
        return float(self.dose[-1])

    @property
    def mean_dose(self) -> float:
        """E D."""
        return self.mean_tail(0.0)

    def volume_at(self, dose: ArrayLike) -> Floats:
        """The volume that gets `dose` or more: at a vertical drop, its top."""
        doses = np.asarray(dose, dtype=np.float64)
        right = np.clip(np.searchsorted(self.dose, doses), 1, self.dose.size - 1)
        width = self.dose[right] - self.dose[right - 1]
        along = (doses - self.dose[right - 1]) / np.where(width > 0, width, 1.0)
        inside = self.volume[right - 1] + along * (self.volume[right] - self.volume[right - 1])
        return np.where(doses <= 0, 1.0, np.where(doses > self.max_dose, 0.0, inside))

    def moment(self, order: float) -> float:
        """The raw moment E D^order, for a positive order."""
        return float(self._relative_moment(order) * self.max_dose**order)

    def geud(self, order: float) -> float:
        """The generalised equivalent uniform dose, (E D^order)^(1/order), in the dose's unit."""
        return float(self.max_dose * self._relative_moment(order) ** (1 / order))

    def mean_tail(self, dose: float) -> float:
        """E (D − dose)⁺, the area under the curve above `dose`."""
        low, high, mass = self._segments()
        start = np.clip(dose, low, high)
        above = np.divide(high - start, high - low, out=np.ones_like(low), where=high > low)
        return float(mass @ (above * np.maximum((start + high) / 2 - dose, 0.0)))

    def shifted_moment(self, dose: float) -> float:
        """E |D − dose|."""
        return 2 * self.mean_tail(dose) - self.mean_dose + dose

    def cvar(self, level: float) -> float:
        """The mean dose of the hottest 1 − `level` of the volume."""
        if not 0 <= level < 1:
            raise InputError(f"a CVaR level must be at least 0 and below 1, not {level:g}")
        share = 1 - level
        after = max(int(np.argmax(self.volume <= share)), 1)
        drop = self.volume[after - 1] - self.volume[after]
        along = (self.volume[after - 1] - share) / drop if drop > 0 else 0.0
        quantile = self.dose[after - 1] + along * (self.dose[after] - self.dose[after - 1])
        return float(quantile + self.mean_tail(quantile) / share)

    def _segments(self) -> tuple[Floats, Floats, Floats]:
        """Each segment's ends and the volume spread evenly between them."""
        return self.dose[:-1], self.dose[1:], -np.diff(self.volume)

    def _relative_moment(self, order: float) -> float:
        """E (D / max_dose)^order, which cannot overflow."""
        if not 0 < order < np.inf:
            raise InputError(f"a moment's order must be positive and finite, not {order:g}")
        low, high, mass = self._segments()
        if self.max_dose == 0:
            return 0.0
        # The mean of x^a over [low, high], written so that a thin segment does not cancel.
        width = np.divide(high - low, high, out=np.zeros_like(high), where=high > 0)
        with np.errstate(divide="ignore"):
            rise = -np.expm1((order + 1) * np.log1p(-width))
        factor = np.divide(rise, (order + 1) * width, out=np.ones_like(high), where=width > 0)
        return float(mass @ ((high / self.max_dose) ** order * factor))


def _checked_volume(volume: object) -> float:
    if not (isinstance(volume, Real) and 0 < float(volume) < np.inf):
        raise InputError(f"`total_volume` must be a positive volume in cc, not {volume!r}")
    return float(volume)


def _check_curve(dose: Floats, volume: Floats) -> None:
    if dose.size != volume.size:
        raise InputError(f"the reference has {dose.size} doses but {volume.size} volumes")
    if dose.size < 2:
        raise InputError("the reference needs at least two points")
    if dose.min() < 0:
        raise InputError(f"the reference has a negative dose, {dose.min():g}")
    if volume.min() < 0 or volume.max() > 1:
        raise InputError("the reference's volumes must be fractions between 0 and 1")
    if (falls := np.flatnonzero(np.diff(dose) < 0)).size:
        at = falls[0]
        raise InputError(
            f"the reference's doses are out of order: {dose[at + 1]:g} follows {dose[at]:g}"
        )
    if (rises := np.flatnonzero(np.diff(volume) > 0)).size:
        at = rises[0]
        raise InputError(
            f"the reference rises from volume {volume[at]:g} to {volume[at + 1]:g} at dose "
            f"{dose[at + 1]:g}; a cumulative DVH never rises"
        )
    if volume[-1] > 0:
        raise InputError(f"the reference stops at volume {volume[-1]:g}; it must reach 0")
