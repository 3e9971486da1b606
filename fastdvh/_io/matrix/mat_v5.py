"""MATLAB files up to v7: tagged elements, each variable perhaps compressed.

scipy.io.loadmat trusts a file's tags and sizes: one damaged byte can crash the interpreter, and a
small file can make it allocate any amount. This reader checks each, and skips what is not used.
"""

import math
import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._io.guards import MAX_INFLATION, MAX_STRUCTURES, check_count, check_stored
from fastdvh._io.matrix.mat_values import (
    EMPTY,
    Cell,
    Compressed,
    Dense,
    Struct,
    Text,
    Value,
    refuse_complex,
)

_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_UTF8, _UTF16, _UTF32 = 16, 17, 18
_MATRIX, _ZIPPED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _SINGLE, _UINT64 = 1, 2, 4, 5, 7, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_MOST_MEMBERS = 1_000_000
_HEADER_BYTES, _PEEK_BYTES, _STEP_BYTES = 128, 1024, 2**16


class _Element(NamedTuple):
    kind: int
    data: memoryview
    order: str

    def array(self) -> Any:
        if self.kind not in _NUMBERS:
            raise _damaged()
        return np.frombuffer(self.data, self.order + _NUMBERS[self.kind])

    def children(self) -> Iterator["_Element"]:
        return _elements(self.data, self.order)


def variables(path: Path) -> dict[str, Value]:
    """A file's variables by name."""
    with path.open("rb") as file:
        data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]))
    if order is None:
        raise _damaged()
    found: dict[str, Value] = {}
    for element in _elements(data[_HEADER_BYTES:], order):
        head, whole = element, partial(_itself, element)
        if element.kind == _ZIPPED:
            start = zlib.decompressobj().decompress(element.data[:_STEP_BYTES], _PEEK_BYTES)
            head = _Element(_MATRIX, memoryview(start)[8:], order)
            whole = partial(_inflated, element, struct.unpack_from(f"{order}II", start)[1] + 8)
        name, value = _value(head, cache(whole))
        if name:
            found[name] = value
        check_count(len(found), MAX_STRUCTURES, "variables")
    return found


def _damaged() -> InputError:
    return InputError("the MATLAB file is truncated or damaged")


def _itself(element: _Element) -> _Element:
    return element


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise _damaged()
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start = at + 8
            end = start + size + (0 if kind == _ZIPPED else -size % 8)
        if not kind or start + size > min(end, len(data)):
            raise _damaged()
        yield _Element(kind, data[start : start + size], order)
        at = end


def _inflated(element: _Element, size: int) -> _Element:
    check_stored(size, len(element.data) * MAX_INFLATION)
    stream, data, end = zlib.decompressobj(), np.empty(size + 8, np.uint8).data, 0
    for at in range(0, len(element.data), _STEP_BYTES):
        part = stream.decompress(element.data[at : at + _STEP_BYTES])
        start, end = end, end + len(part)
        if end > len(data):
            raise _damaged()
        data[start:end] = part
    if not stream.eof:  # Its checksum is at the end.
        raise _damaged()
    return next(_elements(data[:end], element.order))


def _nested(element: _Element) -> Value:
    return _value(element, lambda: element)[1]


def _value(head: _Element, whole: Callable[[], _Element]) -> tuple[str, Value]:
    """A matrix element's name and value. `head` is at least its start."""
    if head.kind != _MATRIX:
        raise _damaged()
    if not head.data:
        return "", EMPTY
    header = head.children()
    flags = int(next(header).array()[0])
    kind = flags & 0xFF
    if kind > _UINT64:  # A function or an object, with a layout of its own.
        return "", Value((1, 1))
    shape = tuple(map(int, next(header).array()[:32]))
    name = bytes(next(header).data).decode("latin-1")
    if min(shape) < 0:
        raise _damaged()

    @cache
    def body() -> list[_Element]:
        members = list(islice(whole().children(), 3, _MOST_MEMBERS + 4))
        check_count(len(members), _MOST_MEMBERS, "members in one cell or struct")
        return members

    if kind == _CELL:
        return name, Cell(shape, lambda at: _nested(body()[at]))
    if kind == _STRUCT:
        return name, Struct(shape, lambda field, at: _field(body(), field, at))
    if kind == _CHAR:
        return name, Text(shape, lambda: _text(body()[0]))
    if kind < _SPARSE:
        return name, Value(shape)
    if flags & _COMPLEX:
        return name, Dense(shape, refuse_complex)
    if kind == _SPARSE:
        return name, Compressed(shape, lambda: _sparse_parts(body(), bool(flags & _LOGICAL)))
    return name, Dense(shape, lambda: _dense(body()[0], shape, kind))


def _field(body: list[_Element], name: str, at: int) -> Value:
    width, packed = int(body[0].array()[0]), bytes(body[1].data)
    names = [
        packed[start : start + width].split(b"\0")[0] for start in range(0, len(packed), width)
    ]
    if name.encode() not in names:
        return EMPTY
    return _nested(body[2 + at * len(names) + names.index(name.encode())])


def _text(element: _Element) -> str:
    ending = "le" if element.order == "<" else "be"
    wide = {_UTF16: f"utf-16-{ending}", 4: f"utf-16-{ending}", _UTF32: f"utf-32-{ending}"}
    codec = "utf-8" if element.kind == _UTF8 else wide.get(element.kind, "latin-1")
    return bytes(element.data).decode(codec, errors="replace")


def _sparse_parts(body: list[_Element], logical: bool) -> tuple[Any, Any, Any]:
    rows, starts = body[0].array(), body[1].array()
    # MATLAB tags a logical matrix's bytes as doubles.
    return starts, rows, np.ones(rows.size) if logical else body[2].array()


def _dense(element: _Element, shape: tuple[int, ...], kind: int) -> Any:
    stored = element.array()
    if stored.size != math.prod(shape):
        raise _damaged()
    # Whole numbers are stored in the smallest type that holds them.
    return (stored.astype(np.float32, copy=False) if kind == _SINGLE else stored).reshape(
        shape[::-1]
    )
