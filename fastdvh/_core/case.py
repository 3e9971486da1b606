"""A patient's structures, and where their matrices came from."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastdvh._core.arrays import Ints
from fastdvh._core.matrix import DoseMatrix, View


@dataclass(frozen=True)
class Source:
    """A dose matrix, and how to read it again if it came from a file."""

    matrix: DoseMatrix
    path: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)  # of `read_matrix`
    seconds: float = 0.0  # that reading it took

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of its shape, entries and volumes, whatever file format held them."""
        matrix, view = self.matrix, self.matrix._view
        sizes = np.r_[matrix.voxels, matrix.beamlets, view.starts]
        digest = hashlib.sha256(sizes.astype("<i8").data)
        for part, kind in enumerate(("<i4", "<f8")):
            for piece in view.pieces():
                digest.update(np.ascontiguousarray(piece[part], kind).data)
        # A case is the same with its side file or without, and as results from before it was read.
        is_aside = view.places.side_volumes and matrix.volume_unit
        volumes = np.empty(0) if matrix.volumes is None or is_aside else matrix.volumes
        digest.update(np.array(volumes, "<f8").data)
        return digest.hexdigest()


@dataclass(frozen=True)
class Case:
    """Those of a patient's structures that a protocol names, as views of one matrix."""

    structures: dict[str, Source]

    @cached_property
    def whole(self) -> DoseMatrix:
        """Each voxel once, with the beams. The places are its ``_view.places``."""
        first = next(iter(self.structures.values())).matrix
        whole, _, _, places = first._view
        view = View(whole, np.arange(whole.shape[0]), whole.dtype, places)
        return DoseMatrix(view, beams=first.beams)

    def rows(self, name: str) -> Ints:
        """A structure's rows in the whole."""
        return self.structures[name].matrix._view.numbers
