"""Dose matrices of any size: one organ and one set of photon beams, sampled ever more finely.

It is a pencil-beam sketch for timing, and no dose engine. Lengths are in millimetres.
"""

import math

import numpy as np
import scipy.sparse
from scipy.special import erf

from fastdvh._core.arrays import Floats, Ints, Singles
from fastdvh._core.matrix import DoseMatrix

BEAMS = 5
_FIELD = 100.0
_BODY_RADIUS = 130.0  # a cylinder along z, with the isocentre on its axis
_ORGAN_CENTRE = np.array([28.0, -12.0, 0.0])  # so that part of it lies outside some fields
_ORGAN_RADII = np.array([36.0, 26.0, 48.0])
_ATTENUATION = 0.0046
_BUILD_UP = 4.0
_PENUMBRA, _PENUMBRA_PER_DEPTH = 2.5, 0.012
_SCATTER_WIDTH, _SCATTER_SHARE = 11.0, 0.12
_REACH = 20.0  # A beamlet gives nothing this far from its axis.
_CUT_OFF = 1e-3  # of a beamlet's dose at the isocentre
_CHUNK_ENTRIES = 1 << 20


def phantom(voxels: int, *, beamlets: int = 500, seed: int = 0) -> DoseMatrix:
    """An ellipsoid organ under five coplanar beams, with about this many beamlets in all."""
    rng = np.random.default_rng(seed)
    side = _bixels_per_side(beamlets)
    angles = 2 * np.pi * (rng.random() + np.arange(BEAMS)) / BEAMS
    points = _organ_points(voxels, rng)
    peak = _profile(np.zeros(1), np.full(1, _BODY_RADIUS), _FIELD / side)[0] ** 2
    floor = _CUT_OFF * peak * math.exp(-_ATTENUATION * _BODY_RADIUS)
    chunk = max(_CHUNK_ENTRIES // (BEAMS * _window(side) ** 2), 1)
    lengths, columns, doses = [np.zeros(1, dtype=np.int64)], [], []
    for first in range(0, voxels, chunk):
        beams = [_beam(points[first : first + chunk], angle, side) for angle in angles]
        dose = np.hstack([dose for _, dose in beams])
        column = np.hstack([at + beam * side**2 for beam, (at, _) in enumerate(beams)])
        kept = dose >= floor
        lengths.append(kept.sum(axis=1))
        columns.append(column[kept])
        doses.append(dose[kept])
    starts = np.cumsum(np.concatenate(lengths))
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    arrays = np.concatenate(doses), np.concatenate(columns), starts
    return DoseMatrix(
        scipy.sparse.csr_array(arrays, shape=(voxels, BEAMS * side**2)), name="phantom"
    )


def phantom_bytes(voxels: int, beamlets: int) -> int:
    """The most memory that making a phantom takes."""
    return voxels * (16 * BEAMS * _window(_bixels_per_side(beamlets)) ** 2 + 100)


def _bixels_per_side(beamlets: int) -> int:
    return max(round(math.sqrt(beamlets / BEAMS)), 1)


def _window(side: int) -> int:
    """How many bixels along one side of a beam can reach a point."""
    return min(2 * math.ceil(_REACH * side / _FIELD) + 1, side)


def _organ_points(voxels: int, rng: np.random.Generator) -> Floats:
    """The innermost points of a shifted grid, in the grid's order, as an organ's voxels are."""
    spacing = (4 / 3 * np.pi * _ORGAN_RADII.prod() / voxels) ** (1 / 3)
    reach = np.ceil(_ORGAN_RADII / spacing) + 1
    axes = [(np.arange(-n, n + 1) + rng.random() - 0.5) * spacing for n in reach]
    x, y, z = ((axis / radius) ** 2 for axis, radius in zip(axes, _ORGAN_RADII, strict=True))
    distance = x[:, None, None] + y[:, None] + z
    inner = np.sort(np.argpartition(distance.ravel(), voxels - 1)[:voxels])
    at = np.unravel_index(inner, distance.shape)
    offsets: Floats = np.column_stack([axis[i] for axis, i in zip(axes, at, strict=True)])
    return np.asarray(offsets + _ORGAN_CENTRE)


def _beam(points: Floats, angle: float, side: int) -> tuple[Ints, Singles]:
    """For each point, the bixels of one beam near it and their doses."""
    along = points[:, 0] * math.cos(angle) + points[:, 1] * math.sin(angle)
    across = points[:, 1] * math.cos(angle) - points[:, 0] * math.sin(angle)
    depth = np.maximum(along + np.sqrt(np.maximum(_BODY_RADIUS**2 - across**2, 0)), 0)
    width, window = _FIELD / side, _window(side)

    def near(position: Floats) -> tuple[Ints, Singles]:
        first = np.clip((position + _FIELD / 2) // width - window // 2, 0, side - window)
        bixels = (first[:, None] + np.arange(window)).astype(np.int32)
        offsets = position[:, None] - ((bixels + 0.5) * width - _FIELD / 2)
        return bixels, _profile(offsets, depth[:, None], width).astype(np.float32)

    (rows, down), (columns, sideways) = near(points[:, 2]), near(across)
    down *= (-np.expm1(-depth / _BUILD_UP) * np.exp(-_ATTENUATION * depth))[:, None]
    bixels = rows[:, :, None] * side + columns[:, None]
    doses = down[:, :, None] * sideways[:, None]
    return bixels.reshape(len(points), -1), doses.reshape(len(points), -1)


def _profile(offset: Floats, depth: Floats, width: float) -> Floats:
    """A bixel's opening, blurred by a penumbra that grows with depth and by wide scatter."""

    def blurred(sigma: Floats | float) -> Floats:
        scale = math.sqrt(2) * sigma
        return np.asarray(erf((offset + width / 2) / scale) - erf((offset - width / 2) / scale)) / 2

    primary = blurred(_PENUMBRA + _PENUMBRA_PER_DEPTH * depth)
    return (1 - _SCATTER_SHARE) * primary + _SCATTER_SHARE * blurred(_SCATTER_WIDTH)
