"""One read-only copy of an object's arrays, mapped by several processes.

The memory has no name on disk, so it goes with the last process, however that ends.
"""

import mmap
import os
import pickle
import sys
import tempfile
import uuid
from typing import Any, NamedTuple

import cloudpickle

_ALIGNMENT = 64


class Handle(NamedTuple):
    """What a child needs to rebuild the object."""

    place: int | str  # an inherited descriptor, or on Windows the mapping's name
    size: int
    spans: list[tuple[int, int]]
    skeleton: bytes

    def load(self) -> Any:
        """The object, its arrays being copy-on-write views of the shared memory."""
        if sys.platform == "win32":
            mapped = mmap.mmap(-1, self.size, tagname=str(self.place))
        else:
            mapped = mmap.mmap(int(self.place), self.size, access=mmap.ACCESS_COPY)
        view = memoryview(mapped)
        return pickle.loads(self.skeleton, buffers=[view[start:end] for start, end in self.spans])


class SharedObject:
    """The parent's side."""

    def __init__(self, value: object) -> None:
        buffers: list[pickle.PickleBuffer] = []
        skeleton = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        spans, size = [], _ALIGNMENT
        for buffer in buffers:
            spans.append((size, size + buffer.raw().nbytes))
            size = spans[-1][1] + _ALIGNMENT - spans[-1][1] % _ALIGNMENT
        self.descriptors: tuple[int, ...] = ()
        if sys.platform == "win32":
            place: int | str = f"fastdvh-{uuid.uuid4().hex}"
            self._memory = mmap.mmap(-1, size, tagname=str(place))
        else:
            self._memory = _nameless_file()
            self._memory.truncate(size)
            place = self._memory.fileno()
            self.descriptors = (place,)
        for buffer, (start, _) in zip(buffers, spans, strict=True):
            self._memory.seek(start)
            self._memory.write(buffer.raw())
        self._memory.flush()
        self.handle = Handle(place, size, spans, skeleton)

    def close(self) -> None:
        """Let go of the memory."""
        self._memory.close()


def _nameless_file() -> Any:
    if hasattr(os, "memfd_create"):  # It needs no writable folder.
        return os.fdopen(os.memfd_create("fastdvh"), "w+b")
    return tempfile.TemporaryFile()
