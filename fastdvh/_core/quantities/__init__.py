"""The kinds of quantity that a limit or a criterion can name. To add one, list its class here."""

from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.cold_tail import ColdTail
from fastdvh._core.quantities.coldest_mean import ColdestMean
from fastdvh._core.quantities.dose_volume import DoseAt, SparedVolume, VolumeAt
from fastdvh._core.quantities.extremes import Maximum, Minimum
from fastdvh._core.quantities.geud import Geud
from fastdvh._core.quantities.hottest_mean import CVaR, HottestMean
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail

KINDS: tuple[type[Quantity], ...] = (
    VolumeAt,
    DoseAt,
    SparedVolume,
    Maximum,
    Minimum,
    Mean,
    Geud,
    MeanTail,
    CVaR,
    HottestMean,
    ColdestMean,
    ColdTail,
)
