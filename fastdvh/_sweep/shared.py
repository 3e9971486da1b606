"""One read-only copy of an object's arrays, mapped by several processes.

The memory has no name on disk, so it goes with the last process, however that ends. On Linux,
an array that is mapped from a file, as a store's are, is not copied: the others map that file too.
"""

import mmap
import os
import pickle
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import cloudpickle
import numpy as np

_ALIGNMENT, _WORTH_MAPPING = 64, 2**20


class Handle(NamedTuple):
    """What a child needs to rebuild the object."""

    place: int | str  # an inherited descriptor, or on Windows the mapping's name
    size: int
    spans: list[tuple[int | None, int, int]]  # each array's own file's descriptor, start and end
    skeleton: bytes

    def load(self) -> Any:
        """The object, its arrays being copy-on-write views of the shared memory."""
        if sys.platform == "win32":
            mapped = mmap.mmap(-1, self.size, tagname=str(self.place))
        else:
            mapped = mmap.mmap(int(self.place), self.size, access=mmap.ACCESS_COPY)
        views: dict[int | None, memoryview] = {None: memoryview(mapped)}
        for file in {file for file, *_ in self.spans if file is not None}:
            views[file] = memoryview(mmap.mmap(file, 0, access=mmap.ACCESS_READ))
        buffers = [views[file][start:end] for file, start, end in self.spans]
        return pickle.loads(self.skeleton, buffers=buffers)


class SharedObject:
    """The parent's side."""

    def __init__(self, value: object) -> None:
        buffers: list[pickle.PickleBuffer] = []
        skeleton = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        self._files: dict[str, BinaryIO] = {}
        spans, size = list[tuple[int | None, int, int]](), _ALIGNMENT
        for raw in (buffer.raw() for buffer in buffers):
            spans.append(self._in_a_file(raw) or (None, size, size + raw.nbytes))
            if spans[-1][0] is None:
                size += raw.nbytes + _ALIGNMENT - raw.nbytes % _ALIGNMENT
        self.descriptors = tuple(file.fileno() for file in self._files.values())
        if sys.platform == "win32":
            place: int | str = f"fastdvh-{uuid.uuid4().hex}"
            self._memory = mmap.mmap(-1, size, tagname=str(place))
        else:
            self._memory = _nameless_file()
            self._memory.truncate(size)
            place = self._memory.fileno()
            self.descriptors += (place,)
        for buffer, (file, start, _) in zip(buffers, spans, strict=True):
            if file is None:
                self._memory.seek(start)
                self._memory.write(buffer.raw())
        self._memory.flush()
        self.handle = Handle(place, size, spans, skeleton)

    def close(self) -> None:
        """Let go of the memory."""
        for held in (self._memory, *self._files.values()):
            held.close()

    def _in_a_file(self, raw: memoryview) -> tuple[int, int, int] | None:
        """Where a mapped file has these bytes. They are compared, since it may have changed."""
        if not raw.readonly or raw.nbytes < _WORTH_MAPPING:
            return None
        own = np.frombuffer(raw, np.uint8)
        with suppress(OSError, ValueError):
            path, start = _mapped_from(own.ctypes.data)
            if path not in self._files:
                self._files[path] = Path(path).open("rb")  # noqa: SIM115
            stored = np.memmap(self._files[path], np.uint8, "r", start, own.size)
            pieces = (slice(at, at + _WORTH_MAPPING) for at in range(0, own.size, _WORTH_MAPPING))
            if all(np.array_equal(own[some], stored[some]) for some in pieces):
                return self._files[path].fileno(), start, start + own.size
        return None


def _mapped_from(address: int) -> tuple[str, int]:
    """The file that is mapped at an address, and the place in it. Else, OSError or ValueError."""
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, _, offset, _, _, *path = line.split(maxsplit=5)
        low, high = (int(end, 16) for end in span.split(b"-"))
        if low <= address < high and path and Path(name := os.fsdecode(path[0])).is_file():
            return name, int(offset, 16) + address - low
    raise ValueError("no file is mapped there")


def _nameless_file() -> Any:
    if hasattr(os, "memfd_create"):  # It needs no writable folder.
        return os.fdopen(os.memfd_create("fastdvh"), "w+b")
    return tempfile.TemporaryFile()
