"""Certificate files of format versions 1 and 2, which hold the search's own multipliers.

There is one row for each node of each threshold's tree. Floors, which thresholds share, come first.
Each has a `row` and multipliers, and no `threshold`. Version 2 added `cuts` and `floors`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastdvh._proofs.certificate import Certificate, Floor, Node, QuantileSplit, VoxelSplit
from fastdvh._proofs.lagrangian import Multipliers

_MOST_CAP_ROUNDS = 1024
# The fields of Multipliers, in their order.
_VECTORS = {
    "levels": np.float64,
    "limits": np.float64,
    "organ": np.float32,
    "target": np.float32,
    "cuts": np.float64,
}


def read_earlier(path: Path) -> dict[int, Certificate]:
    """Each threshold's certificate."""
    certificates: dict[int, Certificate] = {}
    floors: list[Floor] = []
    with pa.ipc.open_file(pa.BufferReader(path.read_bytes())) as reader:
        for number in range(reader.num_record_batches):
            batch = reader.get_batch(number)
            batch.validate(full=True)
            if not batch["threshold"][0].is_valid:
                floors.append(Floor(int(batch["row"][0].as_py()), _leaf(batch, 0)))
                continue
            listed = batch["floors"][0].as_py() if "floors" in batch.schema.names else ()
            nodes = tuple(_node(batch, row) for row in range(batch.num_rows))
            rounds = min(max(int(batch["cap_rounds"][0].as_py()), 0), _MOST_CAP_ROUNDS)
            used = tuple(floors[at] for at in listed)
            certificates[batch["threshold"][0].as_py()] = Certificate(nodes, rounds, used)
    return certificates


def _node(batch: Any, row: int) -> Node:
    if batch["row"][row].is_valid:
        return VoxelSplit(int(batch["row"][row].as_py()))
    if batch["limit"][row].is_valid:
        return QuantileSplit(int(batch["limit"][row].as_py()), float(batch["at"][row].as_py()))
    return _leaf(batch, row)


def _leaf(batch: Any, row: int) -> Multipliers:
    stored = (name for name in _VECTORS if name in batch.schema.names)
    return Multipliers(
        *(batch[name][row].values.to_numpy().astype(_VECTORS[name]) for name in stored)
    )
