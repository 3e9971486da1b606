"""The checker's system as the search for cuts extends it, rank by rank."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import diags_array

from fastdvh import _checker as checker
from fastdvh._core.arrays import Ints
from fastdvh._core.clock import count_work

_MOST_TANGENTS = 32  # in a working set
_NONE = np.zeros(0, np.int64)


class Ranks(NamedTuple):
    """A system after its `nodes`. The rest are numbers of slacks."""

    system: checker.System
    nodes: tuple[checker.Node, ...] = ()
    tangents: Ints = _NONE
    last: Ints = _NONE  # the newest rank, which implies the earlier ones
    before: Ints = _NONE  # the rank that it was made from

    @property
    def wide(self) -> Ints:
        """The budgets, the newest tangents and the newest rank: what further cuts may use."""
        budgets = np.array([span.stop - 1 for span in self.system.spans.values()], np.int64)
        return np.concatenate([budgets, self.tangents[-_MOST_TANGENTS:], self.last])

    def plus(self, nodes: Sequence[checker.Node]) -> Self:
        """With these too. Cuts are dense, so those that nothing will use again become 0 ≥ 0."""
        grown = self
        for node in nodes:
            old, is_rank = grown.system, node.kind == "cuts"
            system = (_blanked(old, grown.before) if is_rank else old).extended([node])
            added = np.arange(old.h.size, system.h.size)
            grown = grown._replace(system=system, nodes=(*grown.nodes, node))
            if is_rank:
                grown = grown._replace(last=added, before=grown.last)
            elif node.kind == "tangent":
                grown = grown._replace(tangents=np.r_[grown.tangents, added])
            count_work(
                3e-3
                + 3e-8 * system.G.nnz
                + 3e-7 * is_rank * added.size * system.plans.matrix.shape[1]
            )
        return grown


def _blanked(system: checker.System, slacks: Ints) -> checker.System:
    blanked, kept = copy.copy(system), 1.0 - np.isin(np.arange(system.h.size), slacks)
    blanked.G, blanked.h = diags_array(kept, format="csr") @ system.G, kept * system.h
    return blanked
