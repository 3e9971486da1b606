"""The memory of a sweep and its workers together, on Linux."""

import os
from contextlib import suppress

import psutil


def tree_memory(root):
    """The proportional set size of a process tree, in which a shared page counts once.

    The workers' copy of the matrix counts whole, also the pages that no process has touched.
    """
    total, shared = 0, {}
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error, OSError):
            total += sum(m.pss for m in process.memory_maps() if "memfd:fastdvh" not in m.path)
            for entry in os.scandir(f"/proc/{process.pid}/fd"):
                if "memfd:fastdvh" in os.readlink(entry.path):  # noqa: PTH115
                    shared[entry.stat().st_ino] = entry.stat().st_blocks * 512
    return total + sum(shared.values())
