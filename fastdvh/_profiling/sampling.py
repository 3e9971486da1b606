"""Nested random samples of the voxels of one organ, or of a whole case."""

from dataclasses import replace

import numpy as np

from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.overlap import Overlap
from fastdvh._core.protocol import Protocol


def sample(matrix: DoseMatrix, voxels: int, seed: int) -> DoseMatrix:
    """Some of a matrix's voxels. With one seed, a larger sample holds every smaller one."""
    rows = np.sort(np.random.default_rng(seed).permutation(matrix.voxels)[:voxels])
    return DoseMatrix(
        matrix.csr[rows], volumes=None if matrix.volumes is None else matrix.volumes[rows]
    )


class CaseSampler:
    """Samples of a protocol's voxels, in which each structure keeps about the same share.

    A voxel counts once, and stays in every structure that holds it. No structure is left empty.
    """

    def __init__(self, protocol: Protocol, seed: int) -> None:
        self._protocol = protocol
        self._places = Overlap([one.matrix._rows for one in protocol.structures]).places
        self.voxels = 1 + max(int(places.max()) for places in self._places)
        # Voxels in the same structures form a stratum, and each stratum is drawn at an even pace.
        strata = np.zeros(self.voxels, dtype=np.int64)
        for places in self._places:
            strata *= 2
            strata[places] += 1
            strata = np.unique(strata, return_inverse=True)[1]
        order = np.lexsort((np.random.default_rng(seed).random(self.voxels), strata))
        sizes, turns = np.bincount(strata), np.empty(self.voxels)
        within = np.arange(self.voxels) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        turns[order] = (within + 0.5) / np.repeat(sizes, sizes)
        for places in sorted(self._places, key=len):
            turns[places[turns[places].argmin()]] = 0.0
        self.fewest = int(np.count_nonzero(turns == 0))
        self._ranks = np.argsort(np.argsort(turns, kind="stable"))

    def sample(self, voxels: int) -> Protocol:
        """The protocol on so many voxels, from `fewest` to all."""
        structures = self._protocol.structures
        kept = {
            one.name: np.flatnonzero(self._ranks[places] < voxels)
            for one, places in zip(structures, self._places, strict=True)
        }
        sampled = []
        for one in structures:
            own = replace(one, matrix=one.matrix._part(kept[one.name], one.matrix.name))
            if one.parent is not None and one.voxels is not None:
                in_parent = np.searchsorted(kept[one.parent], one.voxels[kept[one.name]])
                own = replace(own, voxels=in_parent)
            sampled.append(own)
        return replace(self._protocol, structures=tuple(sampled))
